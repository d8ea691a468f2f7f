"""Tables whose columns say what they hold, as those of R, SPSS, Stata, SAS and AnnData do."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from em_coordinator.reading.names import distinct_names, folded
from em_coordinator.reading.numbers import Notation, floats
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.table import (
    CellBatch,
    Column,
    FileTable,
    PendingBatch,
    Wanted,
    as_text,
    counted_from_one,
)
from em_shared.messages import WarningNote, quoted

TEXT, TIMES = "text", "dates or times"
_LARGEST_EXACT = 2.0**53  # up to here a double holds every whole number

Labels = Mapping[Any, str]  # by code, which is a number or a text
Cells = Mapping[int, pa.Array]  # numbers or text with nulls for holes, by the column's position
# Given positions and rows, it yields those columns' cells for consecutive runs of the rows.
Runs = Callable[[Sequence[int], range], Iterator[tuple[range, Cells]]]


@dataclass(frozen=True)
class Variable:
    name: str  # empty if it has none
    aside: str | None = None  # why it is no measurement, apart from any labels
    labels: Labels = field(default_factory=dict)  # not those of codes that stand for a hole


@dataclass(frozen=True)
class Calendar:
    """How a program counts dates."""

    origin: str  # in ISO 8601. Its last field, a month, a day or a millisecond, is one step.
    steps: int = 1  # that the stored number makes as it grows by `per`
    per: int = 1

    def texts(self, cells: pa.Array) -> pa.Array:
        with np.errstate(over="ignore"):
            steps = floats(cells) * self.steps / self.per
        holes = ~(np.abs(steps) < _LARGEST_EXACT)
        # A fraction of a second may be stored a little short.
        whole = np.floor(np.where(holes, 0, steps).round(3)).astype(np.int64)
        texts = pa.array(np.datetime_as_string(np.datetime64(self.origin) + whole), mask=holes)
        return pc.replace_substring_regex(texts, r"\.000$", "")


def table_of(
    variables: Sequence[Variable], n_rows: int, runs: Runs, options: ReadOptions
) -> FileTable:
    """A labelled column gives its labels as text, and its codes as numbers."""
    notation = Notation(options.decimal or ".", "" if options.decimal else ",")
    names = distinct_names([each.name for each in variables])
    columns = [
        Column(name, aside=_aside(each), unnamed=not each.name, notation=notation)
        for name, each in zip(names, variables, strict=True)
    ]
    fitted = {*map(folded, options.columns)}
    notes = [
        WarningNote(
            "The codes of {} are fitted as if they were measured, though they have labels: {}.",
            quoted(name),
            _example(each.labels),
        )
        for name, each in zip(names, variables, strict=True)
        if each.labels and folded(name) in fitted
    ]

    def batch(rows: range, cells: Cells, wanted: Wanted) -> CellBatch:
        numbers = {j: cells[j] if _is_text(cells[j]) else floats(cells[j]) for j in wanted.numbers}
        texts = {j: _labelled(cells[j], variables[j].labels) for j in wanted.texts}
        return CellBatch(counted_from_one(rows), numbers, texts)

    def batches(wanted: Wanted) -> Iterator[PendingBatch]:
        for rows, cells in runs(sorted({*wanted.numbers, *wanted.texts}), wanted.rows(n_rows)):
            yield PendingBatch(partial(batch, rows, cells, wanted), rows.stop / n_rows)

    return FileTable(columns, batches, notes=notes, n_rows=n_rows)


def spelt(cells: pa.Array) -> pa.Array:
    """As text. Arrow alone would write an identifier of eleven digits with an exponent."""
    if not pa.types.is_floating(cells.type):
        return as_text(cells)
    values = floats(cells)
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
        is_whole = (np.abs(values) <= _LARGEST_EXACT) & (values == np.floor(values))
    whole = pa.array(np.where(is_whole, values, 0).astype(np.int64), mask=~is_whole)
    return pc.if_else(np.isnan(values), None, pc.coalesce(as_text(whole), as_text(cells)))


def _is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type))


def _aside(variable: Variable) -> str | None:
    if variable.aside or not variable.labels:
        return variable.aside
    return f"labelled categories, such as {_example(variable.labels)}"


def _example(labels: Labels) -> str:
    code, label = next(iter(labels.items()))
    return f"{spelt(pa.array([code]))[0].as_py()} = {quoted(label)}"


def _labelled(cells: pa.Array, labels: Labels) -> pa.Array:
    """A code without a label stands for itself."""
    texts = spelt(cells)
    if not labels:
        return texts
    places = pc.index_in(texts, spelt(pa.array([*labels])))
    return pc.coalesce(pa.array([*labels.values()], pa.string()).take(places), texts)
