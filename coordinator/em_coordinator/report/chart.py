"""A chart as plain data, so that the page and matplotlib show the same numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from em_shared.arrays import Array

INK = "#222222"
GREY = "#8a8a8a"
PALE = "#d9d9d9"
# Okabe and Ito's six colours that show on white, then six of Paul Tol's. No twelve colours suit
# every eye, so the second six have square dots and every cluster also carries its number.
_COLOURS = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"),
    *("#332288", "#999933", "#882255", "#44AA99", "#663300", "#555555"),
)
_NAME_LENGTH = 28


def colour_of(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def is_square(index: int) -> bool:
    return index % 24 // 6 in (1, 2)  # A colour's second turn has the other shape.


def shortened(name: str) -> str:
    """A name that fits along an axis. The end stays, since similar names often differ there."""
    name = "".join(c if c.isprintable() else " " for c in name)
    return name if len(name) <= _NAME_LENGTH else f"{name[: _NAME_LENGTH - 9]}…{name[-8:]}"


@dataclass(frozen=True, eq=False)
class Dots:
    x: Array
    y: Array
    colour: str
    size: float = 7  # across, in CSS pixels
    opacity: float = 1
    square: bool = False
    label: str = ""


@dataclass(frozen=True, eq=False)
class Curve:
    x: Array
    y: Array
    colour: str
    width: float = 1.5
    dashed: bool = False
    label: str = ""


@dataclass(frozen=True, eq=False)
class Area:
    """A filled polygon."""

    x: Array
    y: Array
    colour: str
    label: str = ""


@dataclass(frozen=True)
class Badge:
    """A short text in a ring."""

    x: float
    y: float
    colour: str
    text: str


Mark = Dots | Curve | Area | Badge


@dataclass(frozen=True)
class Axis:
    label: str
    low: float
    high: float
    whole: bool = False  # only whole numbers make sense
    named: tuple[tuple[float, str], ...] | None = None  # in place of numbers
    turned: bool = False  # the names stand upright, so that many fit

    @staticmethod
    def around(label: str, values: Sequence[float] | Array, whole: bool = False) -> "Axis":
        low, high = float(np.min(values)), float(np.max(values))
        margin = 0.05 * (high - low) or max(0.5, 1e-6 * abs(low))
        return Axis(label, low - margin, high + margin, whole)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """Round values, with as many digits as tell them apart."""
        if self.named is not None:
            return list(self.named)
        least = max((self.high - self.low) / most, float(self.whole))
        power = math.floor(math.log10(least))
        step = next(m * 10.0**power for m in (1, 2, 5, 10) if m * 10.0**power >= least)
        power = math.floor(math.log10(step) + 1e-9)
        digits = math.floor(math.log10(max(abs(self.low), abs(self.high), step))) - power
        form = f",.{max(-power, 0)}f" if -5 <= power <= 5 else f".{digits + 1}g"
        steps = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [(i * step, format(i * step, form).replace("-", "−")) for i in steps]


@dataclass(frozen=True, eq=False)
class Chart:
    description: str  # for a reader who cannot see it
    x: Axis
    y: Axis
    marks: Sequence[Mark]  # from back to front
