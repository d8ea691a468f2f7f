"""checkpoint.npz: the journals of a running search, and what they belong to."""

import dataclasses
import hashlib
import json
import threading
import time
import zipfile
from collections.abc import Callable
from enum import Enum
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.npyio import NpzFile

from em_coordinator.fitting.fit import Journal
from em_coordinator.fitting.loop import State
from em_coordinator.fitting.search import Search
from em_coordinator.fitting.stopping import StopReason
from em_coordinator.results.atomic import atomic_file
from em_shared.errors import EmError, InputError
from em_shared.logs import get_logger
from em_shared.mixture import Mixture
from em_shared.steps.acceleration import Memory
from em_shared.steps.climb import Position
from em_shared.steps.jobs import Finish
from em_shared.sums import Sums

_log = get_logger(__name__)

FORMAT = 1
FILE_NAME = "checkpoint.npz"
_LEAST_INTERVAL_SECONDS = 1.0
_INTERVAL_PER_WRITE = 50  # so that writing takes at most 2% of the time
# The format stores these classes by name, with their fields by name.
_CLASSES = {
    kind.__name__: kind for kind in (Journal, Finish, State, Position, Memory, Mixture, Sums)
}
_AFRESH = "Leave out --resume to start afresh."


class Checkpoint:
    """Keeps journals in memory, and writes them out from time to time."""

    def __init__(self, folder: Path, data_digest: Callable[[], bytes], search: Search) -> None:
        self.path = folder / FILE_NAME
        self._data_digest, self._options = data_digest, _described(search)
        self._journals: dict[str, Journal] = {}
        self._due = time.monotonic() + _LEAST_INTERVAL_SECONDS
        self._lock = threading.Lock()

    def get(self, name: str) -> Journal | None:
        return self._journals.get(name)

    def put(self, name: str, journal: Journal) -> None:
        if journal.finishes or journal.climbs:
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

    def resume(self) -> None:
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
                    n: _unpacked(each, arrays) for n, each in index["journals"].items()
                }
        except InputError:
            raise
        except Exception as error:  # damage makes the readers raise a dozen classes
            raise InputError(
                f"The checkpoint {str(self.path)!r} is damaged ({error}). {_AFRESH}"
            ) from error
        _log.info(f"Resuming from {str(self.path)!r}.")

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)

    @cached_property
    def _data(self) -> str:
        return self._data_digest().hex()

    def _check(self, index: dict[str, Any]) -> None:
        if index["format"] != FORMAT:
            raise InputError(
                f"The checkpoint has format {index['format']}, and this version reads format "
                f"{FORMAT}. Upgrade multinode-em. {_AFRESH}"
            )
        if index["data"] != self._data:
            raise InputError(
                f"The checkpoint belongs to other data. Give the same rows and columns. {_AFRESH}"
            )
        stored = index["options"]
        if changed := [name for name, now in self._options.items() if stored.get(name) != now]:
            was = ", ".join(f"{name.replace('_', '-')} was {stored.get(name)}" for name in changed)
            raise InputError(
                f"The checkpoint was made with other options: {was}. Give those again. {_AFRESH}"
            )


def _described(search: Search) -> dict[str, str]:
    def text(value: Any) -> str:
        if isinstance(value, Mixture):
            value = np.concatenate([array.ravel() for array in value.arrays])
        if isinstance(value, np.ndarray):
            return hashlib.sha256(value.tobytes()).hexdigest()[:16]
        if isinstance(value, tuple | frozenset):
            return ",".join(sorted(map(text, value)))
        return str(value if isinstance(value, Enum) else getattr(value, "name", value))

    fields = vars(search) | vars(search.base)
    return {name: text(value) for name, value in fields.items() if name != "base"}


def _packed(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON for the value. Its arrays go into `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[name := f"a{len(arrays)}"] = value
        return {"array": name}
    if dataclasses.is_dataclass(value):
        fields = {
            f.name: _packed(getattr(value, f.name), arrays) for f in dataclasses.fields(value)
        }
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, StopReason):
        return {"reason": str(value)}
    return [_packed(each, arrays) for each in value] if isinstance(value, tuple) else value


def _unpacked(value: Any, arrays: Any) -> Any:
    match value:
        case {"array": name}:
            return arrays[name]
        case {"class": name, "fields": dict(fields)}:
            return _CLASSES[name](**{key: _unpacked(each, arrays) for key, each in fields.items()})
        case {"reason": name}:
            return StopReason(name)
        case list():
            return tuple(_unpacked(each, arrays) for each in value)
    return value
