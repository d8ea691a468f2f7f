"""Tell a measurement from the other columns that hold numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from em_coordinator.reading.table import Column
from em_shared.arrays import Array

# What pandas, R and people call a row number.
_INDEX = re.compile(
    r"(?i)unnamed: \d+|__index_level_\d+__|\.\.\.1|index|idx|row[ ._]?(names?|number|no)?"
    r"|no\.?|nr\.?|obs|observation|case|sample|subject|patient|participant|#"
)
_IDENTIFIER = re.compile(r"(?i:(.*[ ._-])?id|id[ ._-].*)|.*[a-z]I[Dd]")
_DATE = re.compile(r"(?i)(.*[ ._-])?(date|datetime|timestamp)")
# Fewer measurements than this may count up by one by chance.
_SHORTEST_INDEX = 8
_MOST_CODES = 10
# A measurement falls as often as it rises. A clock falls only when it wraps round or starts again.
_RISES_TO_A_FALL = 9
_SHORTEST_CLOCK = 30


@dataclass(frozen=True)
class Evidence:
    """What a run of a column's values shows. Runs add."""

    low: float  # NaN if there is no value
    high: float
    whole: bool
    # These are looked for in whole numbers only, and within each file and run.
    count: int = 0
    counts_up: bool = False
    distinct: bool = False
    # From row to row, and only in a column that may be a clock.
    steps: int = 0
    rises: int = 0
    falls: int = 0

    @staticmethod
    def of(column: Column, pieces: Sequence[Array], starts: Sequence[int]) -> "Evidence":
        """Each file begins at a row in `starts`."""
        low = float(np.fmin.reduce([np.nan, *map(np.fmin.reduce, pieces)]))
        high = float(np.fmax.reduce([np.nan, *map(np.fmax.reduce, pieces)]))
        steps, rises, falls = _moves(pieces if column.may_be_clock else [])
        found = Evidence(low, high, False, steps=steps, rises=rises, falls=falls)
        if np.isinf([low, high]).any() or not all(_whole(x[:64]) and _whole(x) for x in pieces):
            return found
        values = np.concatenate([np.empty(0), *pieces])
        files = [part[~np.isnan(part)] for part in np.split(values, starts[1:])]
        counts_up = all((np.diff(part) == 1).all() for part in files)
        # An index stays one when its rows are filtered or shuffled.
        distinct = _INDEX.fullmatch(column.name) and all(len(np.unique(f)) == len(f) for f in files)
        count = sum(map(len, files))
        return replace(found, whole=True, count=count, counts_up=counts_up, distinct=bool(distinct))

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(
            float(np.fmin(self.low, other.low)),
            float(np.fmax(self.high, other.high)),
            self.whole and other.whole,
            self.count + other.count,
            self.counts_up and other.counts_up,
            self.distinct and other.distinct,
            self.steps + other.steps,
            self.rises + other.rises,
            self.falls + other.falls,
        )

    @property
    def keeps_rising(self) -> bool:
        return self.steps >= _SHORTEST_CLOCK and self.rises > _RISES_TO_A_FALL * self.falls

    def against(self, column: Column) -> str | None:
        """Why the column is not a measurement, if it is not."""
        if np.isnan(self.low):
            return "empty"
        if self.low == self.high:
            return "constant"
        if _DATE.fullmatch(column.name):
            return "dates or times"
        if not self.whole:
            return None
        if _IDENTIFIER.fullmatch(column.name):
            return "an identifier"
        is_index = self.counts_up and self.count >= _SHORTEST_INDEX
        return "a row index" if is_index or self.distinct else None


def looks_like_classes(values: Array) -> bool:
    """Whether many rows share a few whole numbers, as a class or a gate does."""
    if len(values) < 5 * _MOST_CODES or not _whole(values[:64]):
        return False
    sample = values[:: max(1, len(values) // 10_000)]
    return _whole(sample) and len(np.unique(sample)) <= _MOST_CODES


def _moves(pieces: Sequence[Array]) -> tuple[int, int, int]:
    """The steps from row to row, and how many of them go up and down."""
    return (
        sum(len(x[1:]) for x in pieces),
        sum(int(np.count_nonzero(x[1:] > x[:-1])) for x in pieces),
        sum(int(np.count_nonzero(x[1:] < x[:-1])) for x in pieces),
    )


def _whole(values: Array) -> bool:
    return not (values > np.floor(values)).any()
