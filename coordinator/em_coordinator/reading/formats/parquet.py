"""Parquet files."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import accumulate

import pyarrow as pa
from pyarrow import parquet

from em_coordinator.reading.files import Source, damaged
from em_coordinator.reading.limits import check_width
from em_coordinator.reading.names import distinct_names
from em_coordinator.reading.numbers import Notation, floats
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.table import (
    CELLS_IN_A_BATCH,
    CellBatch,
    Column,
    FileTable,
    PendingBatch,
    Wanted,
    as_text,
    counted_from_one,
)
from em_coordinator.reading.text.columns import INDEX_NAME, STORED_INDEX
from em_shared.arrays import Array
from em_shared.errors import InputError
from em_shared.messages import quoted

# Without a buffer, Arrow reads a whole row group at once, however large.
_BUFFER_BYTES = 1 << 18


def open_parquet(source: Source, options: ReadOptions) -> FileTable:
    with _arrow_errors(source):
        file = parquet.ParquetFile(source.stream, pre_buffer=False, buffer_size=_BUFFER_BYTES)
        schema = file.schema_arrow
    check_width(len(schema), source.label)
    if len(set(schema.names)) < len(schema):
        raise InputError(f"{source.label} repeats a column name. Save it with distinct names.")
    notation = Notation(options.decimal or ".", "" if options.decimal else ",")
    index = _stored_index(schema)
    columns = [
        Column(
            name,
            aside=STORED_INDEX if field.name in index else _aside(field.type),
            notation=notation,
        )
        for name, field in zip(distinct_names(schema.names), schema, strict=True)
    ]

    def batch(cells: pa.RecordBatch, row_numbers: range, wanted: Wanted) -> CellBatch:
        numbers = {j: _numbers(cells[schema.names[j]], columns[j]) for j in wanted.numbers}
        texts = {j: _texts(cells[schema.names[j]], columns[j]) for j in wanted.texts}
        return CellBatch(row_numbers, numbers, texts)

    def batches(wanted: Wanted) -> Iterator[PendingBatch]:
        names = [schema.names[j] for j in sorted({*wanted.numbers, *wanted.texts})]
        with _arrow_errors(source):
            for cells, rows in _batches(file, names, wanted.rows(n := file.metadata.num_rows)):
                yield PendingBatch(
                    partial(batch, cells, counted_from_one(rows), wanted), rows.stop / n
                )

    return FileTable(columns, batches, n_rows=file.metadata.num_rows)


def _stored_index(schema: pa.Schema) -> list[object]:
    """pandas and Dask store an index as columns, and list them in the file's metadata."""
    names: list[object] = [name for name in schema.names if INDEX_NAME.fullmatch(name)]
    with suppress(ValueError, TypeError, KeyError):  # it has no such metadata
        names += schema.pandas_metadata["index_columns"]
    return names


def _batches(
    file: parquet.ParquetFile, names: list[str], rows: range
) -> Iterator[tuple[pa.RecordBatch, range]]:
    """These rows, from the row groups that hold them."""
    sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
    edges = [0, *accumulate(sizes)]
    groups = [
        i for i in range(len(sizes)) if max(edges[i], rows.start) < min(edges[i + 1], rows.stop)
    ]
    if not groups:
        return
    done = edges[groups[0]]
    for cells in file.iter_batches(CELLS_IN_A_BATCH // max(len(names), 1), groups, names):
        if run := range(max(done, rows.start), min(done + len(cells), rows.stop)):
            yield cells.slice(run.start - done, len(run)), run
        if (done := done + len(cells)) >= rows.stop:
            return


def _is_number(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def _aside(kind: pa.DataType) -> str | None:
    """Text is judged by its cells, as numbers are often stored so."""
    if _is_number(kind) or kind in (pa.string(), pa.large_string(), pa.string_view()):
        return None
    if pa.types.is_temporal(kind):
        return "dates or times"
    return "categories" if pa.types.is_dictionary(kind) else f"of type {quoted(str(kind))}"


def _numbers(cells: pa.Array, column: Column) -> Array | pa.Array:
    # A decimal goes through its digits, which rounds once.
    if pa.types.is_decimal(cells.type):
        return floats(as_text(cells))
    if _is_number(cells.type) or pa.types.is_boolean(cells.type):
        return floats(cells)
    return _texts(cells, column)


def _texts(cells: pa.Array, column: Column) -> pa.Array:
    try:
        return as_text(cells)
    except pa.ArrowException as error:
        raise InputError(
            f"Column {quoted(column.name)} is of type {quoted(str(cells.type))}, which holds "
            "neither numbers nor text. Choose another column."
        ) from error


@contextmanager
def _arrow_errors(source: Source) -> Iterator[None]:
    try:
        yield
    except pa.ArrowException as error:
        raise damaged(source.label, error) from error
