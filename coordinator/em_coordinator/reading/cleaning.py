"""From a run of collected columns to rows that can be fitted, and an account of the others."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from em_coordinator.data.dataset import Marker, Missing
from em_coordinator.data.excerpt import Excerpt
from em_coordinator.data.samples import Samples
from em_coordinator.reading.classes import classes_of, united
from em_coordinator.reading.collecting import Collected
from em_coordinator.reading.column_choice import ColumnChoice
from em_coordinator.reading.markers import locate
from em_coordinator.reading.options import Transform
from em_coordinator.reading.reader import Reader
from em_coordinator.reading.samples import samples_by_column, samples_by_file
from em_coordinator.reading.table import row_runs
from em_shared.arrays import Array, Flags, Integers
from em_shared.errors import InputError
from em_shared.messages import Message, Setting


@dataclass(frozen=True)
class Account:
    """What became of some source rows. Accounts add."""

    n_source_rows: int
    # The rows left out: by a condition, at a detector's limit, with no value, and with some holes.
    dropped: tuple[int, ...]
    holes: int  # in the rows that are used
    holed: frozenset[str]  # columns
    classes: dict[str, tuple[str, ...]]  # names, by their option
    notes: tuple[str, ...]  # of the readers
    samples: Samples

    @property
    def n_rows(self) -> int:
        return self.n_source_rows - sum(self.dropped)

    def __add__(self, later: "Account") -> "Account":
        return Account(
            self.n_source_rows + later.n_source_rows,
            tuple(map(sum, zip(self.dropped, later.dropped, strict=True))),
            self.holes + later.holes,
            self.holed | later.holed,
            {role: united(names, later.classes[role]) for role, names in self.classes.items()},
            tuple(dict.fromkeys(self.notes + later.notes)),
            self.samples + later.samples,
        )


def clean(collected: Collected, columns: Sequence[str], reader: Reader) -> tuple[Excerpt, Account]:
    """It empties the collection. Rows and classes are numbered within the excerpt."""
    choice, n = collected.choice, collected.n_rows
    weights = _weights(collected)
    rows = _stacked(collected, columns)
    unwanted = np.zeros(n, bool)
    for failing in collected.unwanted:
        unwanted[failing] = True
    if unwanted.any():
        rows[unwanted] = 0  # Their holes are nobody's concern.
    holes, holed = _holes(collected, columns, rows, reader.options.missing)
    margin = np.zeros(n, bool)
    for column in columns:
        for rows_at_limit in collected.margins[column]:
            margin[rows_at_limit] = True
    used, dropped = np.ones(n, bool), []
    drops_holes = reader.options.missing == Missing.DROP
    for cause in unwanted, margin, holes == len(columns), (holes > 0) & drops_holes:
        dropped.append(int(np.count_nonzero(cause & used)))
        used &= ~cause
    positions = np.flatnonzero(used) if any(dropped) else None
    if positions is not None:
        rows = _compacted(rows, positions)
        weights = None if weights is None else weights[positions]
    for transform, among in _transforms(reader, choice, columns):
        _transform(rows, transform, among, collected, columns, positions)

    classes = {}
    for role, column in choice.roles.items():
        if role not in ("weights", "sample"):
            texts = collected.text(column)
            classes[role] = classes_of(texts if positions is None else texts.filter(used))
    codes = {role: each.codes for role, each in classes.items()}
    kept = {column: collected.text(column) for column in choice.kept}
    excerpt = Excerpt(rows, 0, weights, codes.get("labels"), range(n), positions, codes, kept)
    return excerpt, Account(
        n,
        tuple(dropped),
        int(holes[used].sum()),
        frozenset(column for column, has in zip(columns, holed, strict=True) if has),
        {role: each.names for role, each in classes.items()},
        tuple(dict.fromkeys(collected.notes)),
        samples_by_column(collected.text(choice.roles["sample"]), used)
        if "sample" in choice.roles
        else samples_by_file(collected.files, used),
    )


def _weights(collected: Collected) -> Array | None:
    if (column := collected.choice.roles.get("weights")) is None:
        return None
    weights = np.concatenate([np.empty(0), *collected.numbers[column].arrays])
    if not (valid := weights >= 0).all():
        row = int(valid.argmin())
        what = "missing" if np.isnan(weights[row]) else f"negative ({weights[row]:g})"
        raise InputError(
            f"In {collected.cell(row, column)}, the weight is {what}. "
            "Give each row a weight of 0 or more."
        )
    return weights


def _stacked(collected: Collected, columns: Sequence[str]) -> Array:
    """The rows. Each column's array is released once it is copied, so the two hardly overlap."""
    for unused in collected.numbers.keys() - set(columns):
        collected.numbers[unused].arrays.clear()
    rows = np.empty((collected.n_rows, len(columns)))
    stop = len(rows)
    while stop:
        arrays = [collected.numbers[column].arrays.pop() for column in columns]
        start = stop - len(arrays[0])
        np.stack(arrays, axis=1, out=rows[start:stop])
        stop = start
        pa.default_memory_pool().release_unused()
    return rows


def _holes(
    collected: Collected, columns: Sequence[str], rows: Array, missing: Missing
) -> tuple[NDArray[np.int16], Flags]:
    """(n,) how many each row has, and (p,) whether each column has any."""
    n, p = rows.shape
    holes, holed = np.zeros(n, np.int16), np.zeros(p, bool)
    for run in row_runs(range(n), p):
        if (absent := np.isnan(rows[run.start : run.stop])).any():
            holes[run.start : run.stop] = absent.sum(axis=1)
            holed |= absent.any(axis=0)
    if missing == Missing.ERROR and holes.any():
        row = int((holes > 0).argmax())
        cell = collected.cell(row, columns[int(np.isnan(rows[row]).argmax())])
        text = "In {}, the value is missing. Fill it in, or give {} or {}."
        raise InputError(Message(text, cell, *map(Setting.MISSING.at, ["use", "drop"])))
    return holes, holed


def _compacted(rows: Array, positions: Integers) -> Array:
    """Move the rows that stay to the front, without a second copy of the data."""
    for run in row_runs(range(len(positions)), rows.shape[1]):
        rows[run.start : run.stop] = rows[positions[run.start : run.stop]]
    return rows[: len(positions)]


def _transforms(
    reader: Reader, choice: ColumnChoice, columns: Sequence[str]
) -> list[tuple[Transform, list[int]]]:
    """Each transform, with the positions of the columns that it is for."""
    steps = reader.preprocessing
    own: dict[str, Transform | None] = dict.fromkeys(columns, steps.transform)
    for name, exception in steps.transforms.items():
        # A model may name a column that it does not fit, and that later files lack.
        with suppress(*[InputError] * reader.for_model):
            own[choice.columns[locate(name, Marker(), choice.columns, "the data")].name] = exception
    found = [own[column] for column in columns]
    return [
        (each, [j for j, other in enumerate(found) if other == each])
        for first, each in enumerate(found)
        if each is not None and found.index(each) == first
    ]


def _transform(
    rows: Array,
    transform: Transform,
    among: list[int],
    collected: Collected,
    columns: Sequence[str],
    positions: Integers | None,
) -> None:
    for run in row_runs(range(len(rows)), rows.shape[1]):
        cells = slice(run.start, run.stop), slice(None) if len(among) == len(columns) else among
        values = rows[cells]
        if (outside := values <= transform.floor).any():
            i, j = np.argwhere(outside)[0].tolist()
            row = run[i] if positions is None else int(positions[run[i]])
            text = (
                "In {}, {:g} has no logarithm. Fit with {transform} arcsinh or logicle, which take "
                "any value."
            )
            raise InputError(Message(text, collected.cell(row, columns[among[j]]), values[i, j]))
        rows[cells] = transform(values)
