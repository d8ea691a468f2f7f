"""Write CSV, TSV or Parquet as a stream. Floats round-trip, and text never becomes a formula."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from em_coordinator.data.excerpt import Excerpt
from em_coordinator.reading.files import PARQUET_SUFFIXES
from em_coordinator.reading.formats.recognition import FORMATS
from em_coordinator.reading.parallel import parallel_map
from em_shared.errors import InputError

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
TABLE_SUFFIXES = ".csv", ".tsv", *PARQUET_SUFFIXES, ".tab"
_SUFFIXES_OF_FORMATS = {
    *TABLE_SUFFIXES,
    *(suffix for kind in FORMATS for suffix in kind.suffixes.split()),
    *(".fcs", ".lmd", ".npy", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers", ".arff"),
    *(".gz", ".bz2", ".xz", ".zip", ".zarr", ".db", ".sql", ".yaml", ".yml", ".toml"),
    *(".png", ".jpg", ".jpeg", ".svg", ".tif", ".tiff", ".doc", ".docx", ".pptx"),
}
_CELLS_AT_ONCE = 1 << 18
_CONTROL = r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x{9f}]"
_FORMULA = r"^[\s\p{Z}]*[-=+@－＝＋＠]|^[\t\r]"
_SIGNED_NUMBER = r"^[-+][\d.,]+([eE][-+]?\d+)?$"


def check_suffix(path: Path, written: Sequence[str]) -> None:
    """Refuse a name that promises another format than those that can be `written`."""
    suffix = path.suffix.lower()
    if suffix in _SUFFIXES_OF_FORMATS and suffix not in written:
        raise InputError(
            f"Cannot write {str(path)!r}: this result is not written as {suffix}. "
            f"Give a name that ends in {' or '.join(written[:3])}."
        )


def write_table(
    path: str | Path, names: Sequence[str], chunks: Iterable[Sequence[NDArray[Any]]]
) -> None:
    """Each chunk holds one (m,) array for each name. NaN is written as an empty cell."""
    tables = (pa.table([*map(arrow_column, chunk)], names=list(names)) for chunk in chunks)
    write_tables(path, tables)


def write_tables(path: str | Path, tables: Iterable[pa.Table]) -> None:
    """One or more tables with the same columns, as CSV unless the name says otherwise."""
    check_suffix(Path(path), TABLE_SUFFIXES)
    stream = iter(tables)
    schema = (first := next(stream)).schema
    stream = chain(iter([first]), stream)
    del first
    if Path(path).suffix.lower() in PARQUET_SUFFIXES:
        _write_parquet(Path(path), schema, stream)
    else:
        _write_csv(Path(path), schema.names, stream)


def write_lines(path: Path, lines: Sequence[Mapping[str, Any]]) -> None:
    """A small table, given line by line. None, NaN and "" are empty cells."""

    def column(name: str) -> pa.Array:
        cells = [None if line[name] == "" else line[name] for line in lines]
        if any(isinstance(line[name], str) for line in lines):  # Numbers may stand among names.
            return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())
        return pa.array(cells, from_pandas=True)

    write_tables(path, [pa.table({name: column(name) for name in lines[0]})])


def arrow_column(values: NDArray[Any]) -> pa.Array:
    if values.dtype.kind == "f":
        return pa.array(values, mask=np.isnan(values))
    return pa.array(values)


def spread(columns: Sequence[pa.Array], excerpt: Excerpt) -> list[pa.Array]:
    """From cells for the used rows to cells for all source rows, empty for the others."""
    if excerpt.positions is None:
        return list(columns)
    origin = np.full(len(excerpt.source), -1)
    origin[excerpt.positions] = np.arange(len(excerpt))
    indices = pa.array(origin, mask=origin < 0)
    return [each.take(indices) for each in columns]


def _write_parquet(path: Path, schema: pa.Schema, tables: Iterator[pa.Table]) -> None:
    from pyarrow import parquet

    # Measured values hardly repeat, so a dictionary of them only costs time.
    repeating = [field.name for field in schema if not pa.types.is_floating(field.type)]
    with (
        path.open("wb") as file,
        parquet.ParquetWriter(file, schema, use_dictionary=repeating) as writer,
    ):
        for table in filter(len, tables):
            writer.write_table(table)


def _write_csv(path: Path, names: Sequence[str], tables: Iterator[pa.Table]) -> None:
    # Arrow would put every name in quotes.
    header, separator = io.StringIO(), _SEPARATORS.get(path.suffix.lower(), ",")
    csv.writer(header, delimiter=separator).writerow(
        _inert(pa.array(names, pa.string())).to_pylist()
    )
    step = max(1, _CELLS_AT_ONCE // len(names))
    pieces = (table.slice(start, step) for table in tables for start in range(0, len(table), step))
    with path.open("wb") as file:
        file.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
        file.writelines(parallel_map(partial(_lines, separator), pieces))


def _lines(separator: str, table: pa.Table) -> pa.Buffer:
    columns = [_inert(c) if pa.types.is_string(c.type) else c for c in table.columns]
    sink = pa.BufferOutputStream()
    options = arrow_csv.WriteOptions(include_header=False, delimiter=separator)
    arrow_csv.write_csv(pa.table(columns, names=table.column_names), sink, options)
    return sink.getvalue()


def _inert(texts: pa.Array) -> pa.Array:
    """Text that neither a terminal nor a spreadsheet acts on; an apostrophe marks it as text."""
    texts = pc.replace_substring_regex(texts, _CONTROL, "\ufffd")
    formula = pc.and_not(
        pc.match_substring_regex(texts, _FORMULA), pc.match_substring_regex(texts, _SIGNED_NUMBER)
    )
    return pc.if_else(formula, pc.binary_join_element_wise("'", texts, ""), texts)
