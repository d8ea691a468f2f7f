"""checkpoint.npz: the journals of a running search, and what they belong to.

The stored names are written out at the end of this file, and nowhere else. They never change.
"""

import hashlib
import json
import threading
import time
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.npyio import NpzFile

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.rows import HeldRows
from em_coordinator.data.subsets import digest_of
from em_coordinator.fitting.fit import Journal
from em_coordinator.fitting.settings import Settings
from em_coordinator.results.atomic import atomic_file
from em_shared.errors import EmError, InputError
from em_shared.logs import get_logger
from em_shared.messages import Message, Setting, joined
from em_shared.mixture import WIDEST_EXPANDED, Mixture
from em_shared.steps.iterates import Finish, Iterate, Memory, State, StopReason
from em_shared.sums import Sums

_log = get_logger(__name__)

FORMAT = 1
FILE_NAME = "checkpoint.npz"
_LEAST_INTERVAL_SECONDS = 1.0
_INTERVAL_PER_WRITE = 50  # so that writing takes at most 2% of the time


class Checkpoint:
    """Keeps journals in memory, and writes them out from time to time."""

    def __init__(self, folder: Path, resume: bool = False) -> None:
        self.path, self._resumes = folder / FILE_NAME, resume
        self._journals: dict[str, Journal] = {}
        self._lock = threading.Lock()

    def begin(self, dataset: Dataset, settings: Settings) -> None:
        # A partition in memory is stored among the options, and any other as part of the data.
        partition = dataset.partition
        held = partition if isinstance(partition, HeldRows) else None
        self._rows = [dataset.rows] if held or partition is None else [dataset.rows, partition]
        self._options = _described(settings, held)
        if self._resumes:
            self._resume(settings)
        self._due = time.monotonic() + _LEAST_INTERVAL_SECONDS

    def get(self, name: str) -> Journal | None:
        return self._journals.get(name)

    def put(self, name: str, journal: Journal) -> None:
        if journal.finishes or journal.runs:
            self._journals[name] = journal
            if time.monotonic() > self._due:
                self.write()

    def write(self) -> None:
        """A failure is only a warning: the fit may well end before it is missed."""
        with self._lock:
            if not self._journals:
                return
            arrays: dict[str, Any] = {}
            header = {"format": FORMAT, "data": self._data, "options": self._options}
            began = time.monotonic()
            journals = {name: _packed(each, arrays) for name, each in list(self._journals.items())}
            text = json.dumps(header | {"journals": journals})
            try:
                with atomic_file(self.path) as staged:
                    np.savez(staged, index=np.frombuffer(text.encode(), np.uint8), **arrays)
                wait = max(
                    _LEAST_INTERVAL_SECONDS, _INTERVAL_PER_WRITE * (time.monotonic() - began)
                )
            except EmError as error:
                _log.warning(f"No checkpoint was written. {error}")
                wait = 60 * _LEAST_INTERVAL_SECONDS
            self._due = time.monotonic() + wait

    def _resume(self, settings: Settings) -> None:
        if not self.path.exists():
            _log.warning(
                f"There is no checkpoint in {str(self.path.parent)!r}, so the fit starts afresh."
            )
            return
        try:
            with self.path.open("rb") as file, NpzFile(file, allow_pickle=False) as arrays:
                # NumPy reads only what an array's header asks for, and may never reach its CRC.
                if (member := zipfile.ZipFile(file).testzip()) is not None:
                    raise zipfile.BadZipFile(f"{member} fails its checksum")
                index = json.loads(arrays["index"].tobytes())
                self._check(index)
                self._journals = {
                    n: _unpacked(each, arrays, settings) for n, each in index["journals"].items()
                }
        except InputError:
            raise
        except Exception as error:  # damage makes the readers raise a dozen classes
            raise _refusal("The checkpoint {!r} is damaged ({}).", str(self.path), error) from error
        _log.info(f"Resuming from {str(self.path)!r}.")

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)

    @cached_property
    def _data(self) -> str:
        return digest_of(*self._rows).hex()

    def _check(self, index: dict[str, Any]) -> None:
        if index["format"] != FORMAT:
            text = (
                "The checkpoint has format {}, and this version reads format {}. "
                "Upgrade multinode-em."
            )
            raise _refusal(text, index["format"], FORMAT)
        if index["data"] != self._data:
            raise _refusal("The checkpoint belongs to other data. Give the same rows and columns.")
        # An option that is newer than the checkpoint had its default there.
        stored = _described(Settings(), None) | index["options"]
        flags = {name: option.setting for name, option in _OPTIONS.items()}
        flags[_PARTITION] = Setting.INIT_LABELS
        if changed := [name for name, now in self._options.items() if stored[name] != now]:
            was = (Message("{} was {}", flags[name], stored[name]) for name in changed)
            text = "The checkpoint was made with other options: {}. Give those again."
            raise _refusal(text, joined(", ", was))


def _refusal(template: str, *values: object) -> InputError:
    return InputError(Message(template + " Leave out {resume} to start afresh.", *values))


class _Option(NamedTuple):
    setting: Setting
    value: Callable[[Settings], Any]


# What a resumed fit must share with the stored one, by its stored name.
_OPTIONS = {
    "components": _Option(Setting.COMPONENTS, lambda settings: settings.components),
    "families": _Option(Setting.FAMILY, lambda settings: [f.name for f in settings.families]),
    "covariances": _Option(Setting.COVARIANCE, lambda settings: settings.forms),
    "criterion": _Option(Setting.CRITERION, lambda settings: settings.criterion),
    "q": _Option(Setting.SKEW_RANK, lambda s: "auto" if s.q_rises else s.skew_ranks or None),
    "fixed": _Option(Setting.FIX, lambda settings: settings.fixed),
    "nu": _Option(Setting.NU, lambda settings: settings.nu),
    "init": _Option(Setting.INIT, lambda settings: settings.init),
    "starts": _Option(Setting.STARTS, lambda settings: settings.starts),
    "burn_in": _Option(Setting.BURN_IN, lambda settings: settings.burn_in),
    "seed": _Option(Setting.SEED, lambda settings: settings.seed),
    "max_iter": _Option(Setting.MAX_ITER, lambda settings: settings.max_iter),
    "tol": _Option(Setting.TOL, lambda settings: settings.tol),
    "stop": _Option(Setting.STOP, lambda settings: settings.stop),
    "accelerate": _Option(Setting.ACCELERATE, lambda settings: settings.accelerate),
    "points": _Option(Setting.POINTS, lambda settings: settings.points),
    "blocks": _Option(Setting.BLOCKS, lambda settings: settings.blocks),
    "split": _Option(Setting.SPLIT, lambda settings: settings.split),
    "ridge": _Option(Setting.RIDGE, lambda settings: settings.ridge or 0),
    "prior": _Option(Setting.PRIOR, lambda settings: settings.prior),
}
_PARTITION = "init_labels"


def _described(settings: Settings, partition: HeldRows | None) -> dict[str, str]:
    described = {name: _text(option.value(settings)) for name, option in _OPTIONS.items()}
    return described | {_PARTITION: _text(partition and partition.block.labels)}


def _text(value: Any) -> str:
    if isinstance(value, Mixture):
        value = np.concatenate(
            [
                array.ravel()
                for array in (value.expanded() if value.p <= WIDEST_EXPANDED else value).arrays
            ]
        )
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()[:16]
    if isinstance(value, tuple | list | frozenset):
        return ",".join(sorted(map(str, value)))
    return str(value)


def _same(*names: str) -> dict[str, str]:
    return {name: name for name in names}


# Each stored class: today's type, and the attribute for each stored field.
_CLASSES: dict[str, tuple[type, dict[str, str]]] = {
    "Journal": (Journal, {"finishes": "finishes", "climbs": "runs", "rehearsals": "subset_runs"}),
    "Finish": (Finish, _same("mixture", "sums", "failure", "e_steps")),
    "State": (
        State,
        {"position": "latest", "checks_left": "plain_steps_due"}
        | _same("trace", "points", "best", "best_log_likelihood", "since", "sigma_share")
        | _same("e_steps", "reason", "failure", "gained"),
    ),
    "Position": (Iterate, _same("mixture", "sums", "memory", "stride", "plain_steps")),
    "Memory": (Memory, _same("here", "pairs")),
    "Mixture": (Mixture, _same("weights", "mu", "sigma", "delta", "nu")),
    "Sums": (Sums, _same("log_likelihood", "variance", "counts", "tails", "moments")),
}
_STORED_NAMES = {kind: name for name, (kind, _) in _CLASSES.items()}


def _packed(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON for the value. Its arrays go into `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[name := f"a{len(arrays)}"] = value
        return {"array": name}
    if name := _STORED_NAMES.get(type(value), ""):
        attributes = _CLASSES[name][1]
        fields = {key: _packed(getattr(value, each), arrays) for key, each in attributes.items()}
        return {"class": name, "fields": fields}
    if isinstance(value, StopReason):
        return {"reason": str(value)}
    return [_packed(each, arrays) for each in value] if isinstance(value, tuple) else value


def _unpacked(value: Any, arrays: Any, settings: Settings) -> Any:
    match value:
        case {"array": name}:
            return arrays[name]
        case {"class": name, "fields": dict(fields)}:
            kind, attributes = _CLASSES[name]
            made = kind(
                **{attributes[k]: _unpacked(v, arrays, settings) for k, v in fields.items()}
            )
            if kind is State and made.sigma_share is None:  # stored before its first iteration
                first = State.first(made.latest, settings.accelerate, made.points, made.e_steps)
                return replace(made, sigma_share=first.sigma_share)
            return made
        case {"reason": name}:
            return StopReason(name)
        case list():
            return tuple(_unpacked(each, arrays, settings) for each in value)
    return value
