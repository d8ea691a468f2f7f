"""Which columns hold measurements. Runs of rows are surveyed apart, and their surveys add."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from em_coordinator.reading.collecting import Collected, no_rows
from em_coordinator.reading.column_choice import ColumnChoice, nothing_to_fit
from em_coordinator.reading.markers import Sightings
from em_coordinator.reading.table import Column
from em_coordinator.reading.text.columns import text_reason
from em_shared.arrays import Array
from em_shared.errors import InputError
from em_shared.messages import Message, counted, quoted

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
    def of(column: Column, arrays: Sequence[Array], starts: Sequence[int]) -> "Evidence":
        """Each file begins at a row in `starts`."""
        low = float(np.fmin.reduce([np.nan, *map(np.fmin.reduce, arrays)]))
        high = float(np.fmax.reduce([np.nan, *map(np.fmax.reduce, arrays)]))
        steps, rises, falls = _moves(arrays if column.may_be_clock else [])
        found = Evidence(low, high, False, steps=steps, rises=rises, falls=falls)
        if np.isinf([low, high]).any() or not all(_whole(x[:64]) and _whole(x) for x in arrays):
            return found
        values = np.concatenate([np.empty(0), *arrays])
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


def _moves(arrays: Sequence[Array]) -> tuple[int, int, int]:
    """The steps from row to row, and how many of them go up and down."""
    return (
        sum(len(x[1:]) for x in arrays),
        sum(int(np.count_nonzero(x[1:] > x[:-1])) for x in arrays),
        sum(int(np.count_nonzero(x[1:] < x[:-1])) for x in arrays),
    )


def _whole(values: Array) -> bool:
    return not (values > np.floor(values)).any()


@dataclass(frozen=True)
class _Complaint:
    text: str
    finding: str  # a sentence that names the cell
    is_first_row: bool


@dataclass(frozen=True)
class _Findings:
    """Of one column."""

    excess_words: int  # over numbers
    fault: _Complaint | None  # the first
    evidence: Evidence | None  # None if the column is used whatever it holds
    sightings: Sightings

    def __add__(self, later: "_Findings") -> "_Findings":
        return _Findings(
            self.excess_words + later.excess_words,
            self.fault or later.fault,
            self.evidence and later.evidence and self.evidence + later.evidence,
            self.sightings | {k: v for k, v in later.sightings.items() if k not in self.sightings},
        )


@dataclass(frozen=True)
class Survey:
    choice: ColumnChoice
    n_rows: int
    findings: dict[str, _Findings]

    @staticmethod
    def of(collected: Collected) -> "Survey":
        choice, findings = collected.choice, {}
        judged = {} if choice.named else {c.name: c for c in choice.columns}
        for name, numbers in collected.numbers.items():
            fault = evidence = None
            if (found := numbers.fault) is not None:
                cell = collected.cell(found.row, name)
                finding = Message("In {}, {} {}.", cell, quoted(found.text), found.problem)
                fault = _Complaint(found.text, finding, collected.is_first_row(found.row))
            if name in judged and name in choice.candidates:
                evidence = Evidence.of(judged[name], numbers.arrays, collected.file_starts)
            seen = collected.sightings.get(name, {})
            findings[name] = _Findings(numbers.n_words - numbers.n_numbers, fault, evidence, seen)
        return Survey(choice, collected.n_rows, findings)

    def __add__(self, later: "Survey") -> "Survey":
        findings = {name: each + later.findings[name] for name, each in self.findings.items()}
        return Survey(self.choice, self.n_rows + later.n_rows, findings)

    def left_out(self) -> dict[str, str]:
        """With the reasons."""
        reasons = dict(self.choice.left_out)
        # Where every column rises, the rows are sorted or made up, and none stands out as a clock.
        evidence = (found.evidence for found in self.findings.values())
        all_rise = all(each.keeps_rising for each in evidence if each is not None)
        for column in self.choice.columns:
            found = self.findings.get(column.name)
            if found is None or found.evidence is None:
                continue
            reason = found.evidence.against(column)
            if found.evidence.keeps_rising and not all_rise:
                reason = reason or "a clock or a counter, as it keeps rising"
            if found.fault is not None:
                if found.excess_words > 0:
                    reason = text_reason(found.fault.text)
                elif reason in ("empty", "constant"):
                    reason = None  # the cells that could not be read may be what varies
            if reason is not None:
                reasons[column.name] = reason
        return reasons

    def likely_columns(self) -> list[str]:
        left_out = self.left_out()
        return [name for name in self.choice.candidates if name not in left_out]

    def columns(self) -> list[str]:
        """For a survey of all the rows. Raises InputError if the columns cannot be used."""
        if not self.n_rows:
            raise no_rows("the files")
        if not (columns := self.likely_columns()):
            raise nothing_to_fit(self.left_out(), f"the data's {counted(self.n_rows, 'row')}")
        remedies = dict.fromkeys(columns, Message("leave the column out with {exclude}"))
        if (weights := self.choice.roles.get("weights")) is not None:
            remedies[weights] = Message("choose another column for {weights}")
        for name, remedy in remedies.items():
            if fault := self.findings[name].fault:
                hint = " If the line holds the column names, give {header_row}."
                text = "{} Correct the cell, or {}." + hint * fault.is_first_row
                raise InputError(Message(text, fault.finding, remedy))
        return columns
