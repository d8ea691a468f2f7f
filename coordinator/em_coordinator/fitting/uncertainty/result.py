"""What `intervals` and `compare` find. A number that cannot be given is NaN."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from em_shared.errors import InputError
from em_shared.messages import Message, in_python

USUAL_LEVEL = 0.95
MOST_REPLICATES = 1_000_000
USUAL_REPLICATES = 99  # of a test: enough for a p-value of 0.01
_TEST_LEVEL = 0.05
FEWEST_TO_REJECT = round(1 / _TEST_LEVEL) - 1  # replicates

Tracker = Callable[[str, int, int], None]  # what is being counted, how many are done, and of all


def untracked(_what: str, _done: int, _total: int) -> None:
    """The Tracker of a caller who shows no progress."""


def check_request(level: float, bootstrap: int | None) -> None:
    if not 0 < level < 1:
        text = "{level} is {:g}. Give a number between 0 and 1, such as 0.95."
        raise InputError(Message(text, level))
    if bootstrap is not None and not 2 <= bootstrap <= MOST_REPLICATES:
        text = (
            "{bootstrap} is {}. Give from 2 to {:,} replicates, such as 999, or leave it out for "
            "the observed information."
        )
        raise InputError(Message(text, bootstrap, MOST_REPLICATES))


class Quantity(StrEnum):
    WEIGHT = "weight"
    MU = "mu"
    SIGMA = "sigma"
    DELTA = "delta"
    NU = "nu"
    MEAN = "mean"


@dataclass(frozen=True)
class Interval:
    component: int  # from 0
    quantity: Quantity
    row: str | None  # a column of the data
    column: str | int | None  # for sigma another one; for delta a skew direction, from 0
    estimate: float
    standard_error: float
    lower: float
    upper: float
    note: str  # why a number is missing, or how to read it; mostly empty

    def entries(self, for_python: bool) -> dict[str, Any]:
        """Under their public names. Python counts from 0, and the command from 1."""
        first = 0 if for_python else 1
        return {
            "component": self.component + first,
            "parameter": str(self.quantity),
            "row": self.row,
            "column": self.column + first if isinstance(self.column, int) else self.column,
            "estimate": self.estimate,
            "standard_error": self.standard_error,
            "lower": self.lower,
            "upper": self.upper,
            "note": in_python(self.note) if for_python else str(self.note),
        }


@dataclass(frozen=True)
class Intervals:
    rows: tuple[Interval, ...]  # in the order of the components
    level: float
    replicates: int | None = None  # None for the observed information
    failed: int = 0  # of the replicates
    warnings: tuple[str, ...] = ()  # about all the rows

    @property
    def is_empty(self) -> bool:
        return all(math.isnan(each.lower) for each in self.rows)

    def entries(self, for_python: bool) -> list[dict[str, Any]]:
        return [each.entries(for_python) for each in self.rows]


@dataclass(frozen=True)
class Comparison:
    """A number of components, and its test against the next. The fields are public names."""

    components: int
    log_likelihood: float = math.nan
    n_parameters: int | None = None
    bic: float = math.nan
    icl: float = math.nan
    entropy: float = math.nan  # -Σ τ log τ over rows and components, in nats
    against: int | None = None  # the number of components in the alternative
    statistic: float = math.nan  # twice the gain in ℓ
    p_value: float = math.nan
    replicates: int | None = None  # those that were fitted
    failed: int | None = None  # those that were not
    note: str = ""

    def entries(self, for_python: bool) -> dict[str, Any]:
        return vars(self) | {"note": in_python(self.note) if for_python else str(self.note)}


def verdict(lines: Sequence[Comparison]) -> str:
    """The tests are read upward, to the first that does not reject."""
    level = f"At the {_TEST_LEVEL:.0%} level"
    for each in lines[:-1]:
        if math.isnan(each.p_value):
            return f"The tests choose no g, as there is none of g = {each.components}."
        if (each.replicates or 0) < FEWEST_TO_REJECT:
            return f"{level}, so few replicates can reject nothing."
        if each.p_value > _TEST_LEVEL:
            return f"{level}, the first that is not rejected is g = {each.components}."
    return f"{level}, every g below {lines[-1].components} is rejected."
