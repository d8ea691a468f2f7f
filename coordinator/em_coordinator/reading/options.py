"""What the user says about how to read a file, and the part of it that a model repeats."""

import math
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, cast

import numpy as np

from em_coordinator.data.dataset import Missing
from em_shared.arrays import Array
from em_shared.errors import InputError
from em_shared.messages import Message

# Parameters in the order of `--transform`. Logicle's are those of Parks et al. (2006).
_DEFAULTS: dict[str, dict[str, float]] = {
    "arcsinh": {"cofactor": 150.0},
    "logicle": {"t": 262144.0, "w": 0.5, "m": 4.5, "a": 0.0},
    "log": {},
}
_USAGE = (
    "Give log, arcsinh[:cofactor] with a positive cofactor, or logicle[:T,W,M,A] with T > 0, "
    "0 < M ≤ 20, 0 ≤ W ≤ M/2 and -W ≤ A ≤ M - 2W."
)


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line option of the same name."""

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
    # These four overrule what is otherwise worked out from the file.
    decimal: str | None = None  # "." or ","
    separator: str | None = None  # one character, "tab" or "space"
    encoding: str | None = None
    header_row: int | None = None  # line of the column names, from 1; 0 when there is none
    data_set: int | None = None  # of an FCS file with several, from 1

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(Message("{decimal} is {!r}. Give '.' or ','.", self.decimal))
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
    drop_margins: bool
    compensate: bool
    transform: Transform | None
    data_set: int = 1

    @classmethod
    def of(cls, options: ReadOptions) -> "Preprocessing":
        transform = None if options.transform is None else Transform.parse(options.transform)
        return cls(options.drop_margins, options.compensate, transform, int(options.data_set or 1))

    def to_json(self) -> dict[str, Any] | None:
        """None if there is no step."""
        t = self.transform
        steps: dict[str, object] = {
            "drop_margins": self.drop_margins,
            "compensate": self.compensate,
            "transform": t and {"name": t.name, **t.parameters},
        }
        if self.data_set > 1:
            steps["data_set"] = self.data_set
        return steps if any(steps.values()) else None

    @classmethod
    def from_json(cls, stored: object) -> "Preprocessing":
        match stored:
            case None:
                return cls(False, False, None)
            case {"data_set": int(number), **others} if number >= 1 and number is not True:
                return replace(cls.from_json(others), data_set=number)
            case {"drop_margins": bool(drop), "compensate": bool(compensate), **rest}:
                steps = cls(drop, compensate, None)
                match rest:
                    case {"transform": None} if len(rest) == 1:
                        return steps
                    case {"transform": {"name": str(name), **parameters}} if len(rest) == 1:
                        transform = Transform(name, cast("dict[str, float]", parameters))
                        if transform.is_valid():
                            return replace(steps, transform=transform)
        raise InputError(
            f'The model\'s "preprocessing" is not valid: {repr(stored)[:200]}. '
            "Restore the file, or fit the model again."
        )
