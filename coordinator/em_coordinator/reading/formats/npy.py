"""NumPy's .npy files: a vector, a matrix, or a vector of records. Nothing is unpickled."""

from collections.abc import Iterator
from functools import partial
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from em_coordinator.reading.files import Source, damaged
from em_coordinator.reading.limits import check_width
from em_coordinator.reading.names import distinct_names
from em_coordinator.reading.table import (
    CellBatch,
    Column,
    FileTable,
    PendingBatch,
    Wanted,
    as_text,
    counted_from_one,
    row_runs,
)
from em_shared.errors import InputError

_NUMBERS = "fiub"
_Cells = dict[int, NDArray[Any]]


def open_npy(source: Source) -> FileTable:
    shape, by_column, dtype = _header(source)
    start = source.stream.tell()
    kinds = [dtype[name] for name in dtype.names or ()] or [dtype]
    if not 1 <= len(shape) <= (1 if dtype.names else 2) or any(
        kind.kind not in _NUMBERS + "USM" for kind in kinds
    ):
        raise InputError(
            f"{source.label} holds an array of shape {shape} and type {str(dtype)!r}. "
            "Save real numbers, with one row for each observation."
        )
    n, width = shape[0], shape[1] if len(shape) == 2 else 1
    check_width(width, source.label)
    columns = [
        Column(name, unnamed=not dtype.names)
        for name in distinct_names(dtype.names or [""] * width)
    ]

    def read(first: int, count: int) -> NDArray[Any]:
        data = source.read_at(start + first * dtype.itemsize, count * dtype.itemsize)
        if len(data) < count * dtype.itemsize:
            raise damaged(source.label, f"it should hold {n:,} rows")
        return np.frombuffer(data, dtype)

    def batches(wanted: Wanted) -> Iterator[PendingBatch]:
        needed = {*wanted.numbers, *wanted.texts}
        for rows in row_runs(wanted.rows(n), len(columns)):
            if dtype.names:
                block = read(rows.start, len(rows))
                cells = {j: block[dtype.names[j]] for j in needed}
            elif by_column:
                cells = {j: read(j * n + rows.start, len(rows)) for j in needed}
            else:
                block = read(rows.start * width, len(rows) * width)
                cells = {j: block[j::width] for j in needed}
            yield PendingBatch(partial(_batch, cells, rows, wanted), rows.stop / n)

    is_plain = dtype == np.float64 and not by_column and source.stream is source.stored
    return FileTable(columns, batches, n_rows=n, matrix_at=start if is_plain else None)


def _header(source: Source) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    source.stream.seek(0)
    try:
        if npy.read_magic(source.stream) == (1, 0):
            return npy.read_array_header_1_0(source.stream)
        return npy.read_array_header_2_0(source.stream)
    except (ValueError, TypeError, SyntaxError, TokenError) as error:
        raise damaged(source.label, error) from error


def _batch(cells: _Cells, rows: range, wanted: Wanted) -> CellBatch:
    numbers = {
        j: cells[j].astype(float)
        if cells[j].dtype.kind in _NUMBERS
        else as_text(cells[j].astype(str))
        for j in wanted.numbers
    }
    texts = {j: as_text(cells[j].astype(str)) for j in wanted.texts}
    return CellBatch(counted_from_one(rows), numbers, texts)
