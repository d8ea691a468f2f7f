"""What the user says about how to read a file, and the part of it that a model repeats."""

import math
from dataclasses import dataclass, field, replace
from itertools import compress
from numbers import Integral
from pathlib import Path
from typing import Any, cast

import numpy as np

from em_coordinator.data.dataset import Missing
from em_coordinator.reading.conditions import parse_condition
from em_coordinator.reading.side_tables import Spillover, read_panel, read_spillover
from em_shared.arrays import Array
from em_shared.errors import InputError
from em_shared.messages import Message, Setting

# Parameters in the order of `--transform`. Logicle's are those of Parks et al. (2006).
_DEFAULTS: dict[str, dict[str, float]] = {
    "arcsinh": {"cofactor": 150.0},
    "logicle": {"t": 262144.0, "w": 0.5, "m": 4.5, "a": 0.0},
    "log": {},
}
FIRST_STEPS = "drop_margins", "compensate", "transform"  # those that format 1 has
_NAMES = "layer", "embedding", "sample_column"
_USAGE = (
    "Give log, arcsinh[:cofactor] with a positive cofactor, or logicle[:T,W,M,A] with T > 0, "
    "0 < M ≤ 20, 0 ≤ W ≤ M/2 and -W ≤ A ≤ M - 2W."
)


@dataclass(frozen=True)
class ReadOptions:
    """The fields are the command-line options of the same names."""

    columns: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    truth: str | None = None
    labels: str | None = None
    init_labels: str | None = None
    weights: str | None = None
    sheet: str | None = None
    missing: Missing = Missing.USE
    transform: str | None = None
    compensate: bool = False
    drop_margins: bool = False
    spillover: str | Path | None = None
    where: tuple[str, ...] = ()
    linear: tuple[str, ...] = ()
    panel: str | Path | None = None
    samples: str | Path | None = None
    sample_column: str | None = None
    usual_sample_column: str | None = None  # a model's, which serves if the data has it
    align: bool = False
    layer: str | None = None  # of AnnData, in place of X
    embedding: str | None = None  # of AnnData: a key of obsm
    # These four overrule what is otherwise worked out from the file.
    decimal: str | None = None  # "." or ","
    separator: str | None = None  # one character, "tab" or "space"
    encoding: str | None = None
    header_row: int | None = None  # line of the column names, from 1; 0 when there is none
    data_set: int | None = None  # of an FCS file with several, from 1

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(Message("{decimal} is {!r}. Give '.' or ','.", self.decimal))
        if self.layer is not None and self.embedding is not None:
            raise InputError(Message("{layer} and {embedding} each name the values. Keep one."))
        if self.data_set is not None and not (
            isinstance(self.data_set, Integral) and self.data_set >= 1
        ):
            text = "{data_set} is {!r}. Give a whole number from 1 up."
            raise InputError(Message(text, self.data_set))
        if self.header_row is not None and self.header_row < 0:
            text = (
                "{header_row} is {}. Give the line of the column names, counted from 1, or 0 if "
                "there are no names."
            )
            raise InputError(Message(text, self.header_row))


@dataclass(frozen=True)
class Transform:
    name: str
    parameters: dict[str, float]

    @classmethod
    def parse(cls, text: str) -> "Transform":
        name, _, rest = text.strip().lower().partition(":")
        try:
            given = [float(number) for number in rest.split(",")] if rest else []
            values = given + list(_DEFAULTS[name].values())[len(given) :]
            transform = cls(name, dict(zip(_DEFAULTS[name], values, strict=True)))
            if transform.is_valid():
                return transform
        except (KeyError, ValueError):
            pass
        raise InputError(f"There is no transform {text!r}. {_USAGE}")

    def to_json(self) -> dict[str, Any]:
        return {"name": self.name, **self.parameters}

    @classmethod
    def from_json(cls, stored: Any) -> "Transform | None":
        """Raises ValueError if it is none."""
        match stored:
            case None:
                return None
            case {"name": str(name), **parameters}:
                if (transform := cls(name, cast("dict[str, float]", parameters))).is_valid():
                    return transform
        raise ValueError(stored)

    def is_valid(self) -> bool:
        if self.name not in _DEFAULTS or self.parameters.keys() != _DEFAULTS[self.name].keys():
            return False
        if not all(type(v) in (int, float) and abs(v) < 1e100 for v in self.parameters.values()):
            return False
        if self.name == "logicle":
            t, w, m, a = (self.parameters[key] for key in "twma")
            return t > 1e-100 and 0 < m <= 20 and 0 <= w <= m / 2 and -w <= a <= m - 2 * w
        return all(value > 1e-100 for value in self.parameters.values())

    @property
    def floor(self) -> float:
        """Values must lie above it."""
        return 0.0 if self.name == "log" else -math.inf

    def __call__(self, values: Array) -> Array:
        """NaN stays NaN."""
        if self.name == "log":
            return np.log10(values)
        if self.name == "arcsinh":
            return np.arcsinh(values / self.parameters["cofactor"])
        from flowutils.transforms import logicle

        # flowutils turns NaN into -1.
        holes = np.isnan(values)
        scaled = logicle(np.where(holes, 0, values).ravel(), None, **self.parameters)
        return np.where(holes, np.nan, scaled.reshape(values.shape))


@dataclass(frozen=True)
class Preprocessing:
    drop_margins: bool = False
    compensate: bool = False
    transform: Transform | None = None
    data_set: int = 1
    spillover: Spillover | None = None
    where: tuple[str, ...] = ()
    transforms: dict[str, Transform | None] = field(default_factory=dict)  # exceptions, by column
    markers: dict[str, str] = field(default_factory=dict)  # the panel's, by channel
    layer: str | None = None
    embedding: str | None = None
    sample_column: str | None = None
    fitted: tuple[str, ...] = ()  # the panel's channels; a model has them as its columns

    @classmethod
    def of(cls, options: ReadOptions) -> "Preprocessing":
        if options.compensate and options.spillover is not None:
            raise InputError(Message("{compensate} and {spillover} each give a matrix. Keep one."))
        for text in options.where:
            parse_condition(text)
        panel = [] if options.panel is None else read_panel(options.panel)
        transforms = {
            line.channel: None if is_linear else Transform.parse(line.transform)
            for line in panel
            for is_linear in [line.transform.lower() in ("linear", "none")]
            if line.transform and (line.is_fitted or options.columns)
        }
        return cls(
            options.drop_margins,
            options.compensate,
            None if options.transform is None else Transform.parse(options.transform),
            int(options.data_set or 1),
            None if options.spillover is None else read_spillover(options.spillover),
            options.where,
            transforms | dict.fromkeys(options.linear),
            {line.channel: line.marker for line in panel if line.marker},
            options.layer,
            options.embedding,
            options.sample_column,
            tuple(line.channel for line in panel if line.is_fitted),
        )

    def repeated(self, given: "Preprocessing") -> tuple["Preprocessing", list[Setting]]:
        """A model's steps for new files, and the settings that would change its scale, in vain.

        A matrix belongs to a day's instrument, so another may take its place. Conditions add up.
        """
        steps = replace(
            self,
            where=tuple(dict.fromkeys(self.where + given.where)),
            markers=self.markers | given.markers,
        )
        if given.spillover is not None or (given.compensate and self.spillover is not None):
            steps = replace(steps, compensate=given.compensate, spillover=given.spillover)
        others = (self.transforms.get(k, self.transform) != v for k, v in given.transforms.items())
        differs = {
            Setting.DROP_MARGINS: given.drop_margins and not self.drop_margins,
            Setting.COMPENSATE: given.compensate and not steps.compensate,
            Setting.TRANSFORM: given.transform not in (None, self.transform),
            Setting.PANEL if given.fitted else Setting.LINEAR: any(others),
        }
        return steps, [*compress(differs, differs.values())]

    def to_json(self) -> dict[str, Any] | None:
        """None if there is no step. The keys beyond FIRST_STEPS are there only if they are used."""
        matrix = self.spillover
        steps: dict[str, object] = {
            "drop_margins": self.drop_margins,
            "compensate": self.compensate,
            "transform": self.transform and self.transform.to_json(),
            "data_set": self.data_set > 1 and self.data_set,
            "spillover": matrix
            and {"channels": list(matrix.channels), "matrix": [*map(list, matrix.matrix)]},
            "where": list(self.where),
            "transforms": {name: each and each.to_json() for name, each in self.transforms.items()},
            "markers": self.markers,
            "layer": self.layer,
            "embedding": self.embedding,
            "sample_column": self.sample_column,
        }
        used = {key: value for key, value in steps.items() if value or key in FIRST_STEPS}
        return used if any(used.values()) else None

    @classmethod
    def from_json(cls, stored: Any) -> "Preprocessing":
        if stored is None:
            return cls()
        try:
            matrix = stored.get("spillover")
            layer, embedding, column = (str(stored[k]) if k in stored else None for k in _NAMES)
            steps = cls(
                stored["drop_margins"] is True,
                stored["compensate"] is True,
                Transform.from_json(stored["transform"]),
                int(stored.get("data_set", 1)),
                matrix
                and Spillover(
                    tuple(map(str, matrix["channels"])),
                    tuple(tuple(map(float, line)) for line in matrix["matrix"]),
                ),
                tuple(map(str, stored.get("where", ()))),
                {k: Transform.from_json(v) for k, v in stored.get("transforms", {}).items()},
                {channel: str(marker) for channel, marker in stored.get("markers", {}).items()},
                layer,
                embedding,
                column,
            )
            # Whatever was misspelt, or of another type, does not come back.
            again = steps.to_json() or dict(zip(FIRST_STEPS, (False, False, None), strict=True))
            is_same = {"data_set": 1} | again == {"data_set": 1} | stored
            if is_same and (steps.spillover is None or steps.spillover.is_valid):
                return steps
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
            pass
        raise InputError(
            f'The model\'s "preprocessing" is not valid: {repr(stored)[:200]}. '
            "Restore the file, or fit the model again."
        )
