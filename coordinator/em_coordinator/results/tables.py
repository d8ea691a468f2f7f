"""Write CSV files as a stream. Floats round-trip, and text never becomes a formula."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from em_coordinator.data.ahead import map_ahead
from em_coordinator.data.dataset import Dataset
from em_shared.arrays import Array

_CELLS_AT_ONCE = 1 << 18
_CONTROL = r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x{9f}]"
_FORMULA = r"^[\s\p{Z}]*[-=+@－＝＋＠]|^[\t\r]"
_SIGNED_NUMBER = r"^[-+][\d.,]+([eE][-+]?\d+)?$"


@dataclass(frozen=True, eq=False)
class Assigned:
    """The scores of the next m rows of a data set."""

    posterior: Array  # (m, g)
    log_density: Array  # (m,)
    extra: dict[str, Array] = field(default_factory=dict)  # (m,) each; the same in every chunk


def write_assignments(
    path: str | Path,
    dataset: Dataset,
    chunks: Iterable[Assigned],
    g: int,
    class_names: Sequence[str] | None = None,
) -> None:
    """One line for each source row. `class_names[k]` names component k, for as many as it has."""
    stream = iter(chunks)
    first = next(stream)
    names = ["row", "cluster", "log_density", *(f"p_{k + 1}" for k in range(g)), *first.extra]
    classes = None
    if class_names is not None:
        names.append("class")
        classes = pa.array([*class_names, *[None] * (g - len(class_names))], pa.string())
    for name in dataset.kept:
        while name in names:
            name += "_data"
        names.append(name)
    _write(path, names, _assignment_columns(dataset, chain([first], stream), classes))


def write_table(
    path: str | Path, names: Sequence[str], chunks: Iterable[Sequence[NDArray[Any]]]
) -> None:
    """Each chunk holds one (m,) array for each name. NaN is written as an empty cell."""
    _write(path, names, ([_column(values) for values in chunk] for chunk in chunks))


def _assignment_columns(
    dataset: Dataset, chunks: Iterable[Assigned], classes: pa.Array | None
) -> Iterator[list[pa.Array]]:
    n, positions = len(dataset.rows), dataset.source_rows
    done = start = 0  # rows of the data set, and source rows, that are written
    for chunk in chunks:
        end = done + len(chunk.log_density)
        stop = dataset.n_source_rows if end == n else end
        best = chunk.posterior.argmax(axis=1)
        scores = [best + 1, chunk.log_density, *chunk.posterior.T, *chunk.extra.values()]
        columns = [_column(values) for values in scores]
        if classes is not None:
            columns.append(classes.take(best))
        if positions is not None:
            stop = int(positions[end]) if end < n else stop
            origin = np.full(stop - start, -1)
            origin[positions[done:end] - start] = np.arange(end - done)
            spread = pa.array(origin, mask=origin < 0)
            columns = [column.take(spread) for column in columns]
        kept = [column[start:stop] for column in dataset.kept.values()]
        yield [pa.array(np.arange(start, stop) + 1), *columns, *kept]
        done, start = end, stop
    if done != n:
        raise ValueError(f"The chunks hold {done} rows, but the data set has {n}.")


def _column(values: NDArray[Any]) -> pa.Array:
    if values.dtype.kind == "f":
        return pa.array(values, mask=np.isnan(values))
    return pa.array(values)


def _write(path: str | Path, names: Sequence[str], chunks: Iterable[list[pa.Array]]) -> None:
    # Arrow would put every name in quotes.
    header = io.StringIO()
    csv.writer(header).writerow(_inert(pa.array(names, pa.string())).to_pylist())
    step = max(1, _CELLS_AT_ONCE // len(names))
    tables = (pa.table(columns, names=list(names)) for columns in chunks)
    pieces = (table.slice(start, step) for table in tables for start in range(0, len(table), step))
    with Path(path).open("wb") as file:
        file.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
        file.writelines(map_ahead(_lines, pieces))


def _lines(table: pa.Table) -> pa.Buffer:
    columns = [_inert(c) if pa.types.is_string(c.type) else c for c in table.columns]
    sink = pa.BufferOutputStream()
    options = arrow_csv.WriteOptions(include_header=False)
    arrow_csv.write_csv(pa.table(columns, names=table.column_names), sink, options)
    return sink.getvalue()


def _inert(texts: pa.Array) -> pa.Array:
    """Text that neither a terminal nor a spreadsheet acts on; an apostrophe marks it as text."""
    texts = pc.replace_substring_regex(texts, _CONTROL, "\ufffd")
    formula = pc.and_not(
        pc.match_substring_regex(texts, _FORMULA), pc.match_substring_regex(texts, _SIGNED_NUMBER)
    )
    return pc.if_else(formula, pc.binary_join_element_wise("'", texts, ""), texts)
