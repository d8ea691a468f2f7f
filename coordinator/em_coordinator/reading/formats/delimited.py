"""CSV, TSV and whitespace tables.

Arrow parses each chunk straight to floats. A chunk that it refuses is parsed again as text,
and one with ragged lines, comments or line breaks in cells goes to Python's own reader.
"""

from array import array
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice

import pyarrow as pa
from pyarrow import csv

from em_coordinator.reading.files import Source
from em_coordinator.reading.numbers import NO_NUMBER, floats
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.table import CellBatch, Column, FileTable, PendingBatch, Wanted
from em_coordinator.reading.text.columns import describe_columns
from em_coordinator.reading.text.encoding import find_encoding, utf8_reads
from em_coordinator.reading.text.footer import without_footer
from em_coordinator.reading.text.layout import TextLayout, data_rows, find_layout
from em_coordinator.reading.text.lines import (
    WHITESPACE,
    Chunk,
    TextRecord,
    chunks,
    records,
    single_spaced,
)
from em_coordinator.reading.text.preamble import preamble_length
from em_coordinator.reading.text.sample import TextSample
from em_coordinator.reading.text.separator import declared_separator, find_separator

CHUNK_BYTES = 1 << 21
_HEAD_BYTES = 1 << 17
_SEARCHED_BYTES = 1 << 21  # for the start of the table
_ROW_WORD = "line"
# Spreadsheets write these separators in countries of either decimal mark.
_LIKELY_MARKS = {";": ",", "\t": "."}


def open_delimited(source: Source, options: ReadOptions) -> FileTable:
    label = source.label
    encoding, notes = find_encoding(source, options.encoding)
    lines = _first_lines(source, encoding, options.header_row or 0)
    given = options.separator
    if given is None and lines:
        given = declared_separator(lines[0])
    top = options.header_row - 1 if options.header_row else preamble_length(lines, given)
    above = (TextRecord(i, [line.decode()]) for i, line in enumerate(lines[:top], 1))
    preamble = [record for record in above if record.cells[0].strip(",;| \t\r\n")]
    head = _head(lines[top:], label)
    separator = find_separator(head, given, label)
    sample = TextSample.of(records(head, separator, top + 1, label), label)
    spaced = separator == WHITESPACE
    layout = find_layout(sample, preamble, options.header_row, _ROW_WORD, label, spaced)
    likely_mark = _LIKELY_MARKS.get(separator)
    columns, column_notes = describe_columns(sample, layout, likely_mark, options.decimal)
    parser = _Parser(label, separator, layout, columns)

    def batches(wanted: Wanted) -> Iterator[PendingBatch]:
        for chunk in chunks(utf8_reads(source, encoding, CHUNK_BYTES), label):
            body = chunk.from_line(layout.first_line)
            yield PendingBatch(partial(parser.batch, body, wanted), source.share_read())

    return FileTable(columns, batches, _ROW_WORD, [*notes, *layout.notes, *column_notes])


def _first_lines(source: Source, encoding: str, header_row: int) -> list[bytes]:
    """Enough to hold a preamble, and the start of the table under it or under `header_row`."""
    lines: list[bytes] = []
    size = 0
    for chunk in chunks(utf8_reads(source, encoding, _HEAD_BYTES), source.label):
        lines += chunk.data.splitlines(keepends=True)
        size += len(chunk.data) * (chunk.lines.start > header_row)
        if size >= _SEARCHED_BYTES:
            break
    return lines


def _head(lines: list[bytes], label: str) -> bytes:
    """Whole records, to judge the table by."""
    data = b"".join(lines)
    reads = (data[start : start + _HEAD_BYTES] for start in range(0, len(data), _HEAD_BYTES))
    return b"".join(chunk.data for chunk in islice(chunks(reads, label), 2))


@dataclass(frozen=True)
class _Parser:
    label: str
    separator: str
    layout: TextLayout
    columns: list[Column]

    def batch(self, chunk: Chunk, wanted: Wanted) -> CellBatch:
        data = single_spaced(chunk.data) if self.separator == WHITESPACE else chunk.data
        if not (chunk.last or self._misleads_arrow(data)):
            for typed in self._plain_columns(wanted), []:
                with suppress(pa.ArrowInvalid):
                    cells = self._by_arrow(data, wanted, typed)
                    if all(len(column) == len(chunk.lines) for column in cells.values()):
                        numbers = {j: floats(cells[j]) for j in typed}
                        return CellBatch(
                            chunk.lines,
                            {j: numbers.get(j, cells[j]) for j in wanted.numbers},
                            {j: cells[j] for j in wanted.texts},
                        )
                    break
        return self._by_python(chunk, wanted)

    def _misleads_arrow(self, data: bytes) -> bool:
        """Arrow takes a comment for a row, and a quote after a space for part of the text."""
        if b"#" in data and (data.startswith(b"#") or b"\n#" in data or b"\r#" in data):
            return True
        return b'"' in data and f'{self.separator} "'.encode() in data

    def _plain_columns(self, wanted: Wanted) -> list[int]:
        """The columns that Arrow may convert by itself. It takes one decimal mark for all."""
        plain = [j for j in wanted.numbers if self.layout.numeric[j] and j not in wanted.texts]
        notations = {j: self.columns[j].notation for j in plain}
        return [
            j for j, n in notations.items() if n.mark == notations[plain[0]].mark and n.is_plain
        ]

    def _by_arrow(self, data: bytes, wanted: Wanted, typed: list[int]) -> dict[int, pa.Array]:
        types = dict.fromkeys([*wanted.numbers, *wanted.texts], pa.string())
        types.update(dict.fromkeys(typed, pa.float64()))
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(
                column_names=[str(j) for j in range(len(self.columns))],
                block_size=len(data) + 1,
                use_threads=False,  # the chunks are parsed side by side already
            ),
            csv.ParseOptions(delimiter=self.separator),
            csv.ConvertOptions(
                column_types={str(j): kind for j, kind in types.items()},
                include_columns=[str(j) for j in types],
                null_values=NO_NUMBER,
                decimal_point=self.columns[typed[0]].notation.mark if typed else ".",
                check_utf8=False,
            ),
        )
        whole = (c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns)
        return dict(zip(types, whole, strict=True))

    def _by_python(self, chunk: Chunk, wanted: Wanted) -> CellBatch:
        found = list(records(chunk.data, self.separator, chunk.lines.start, self.label))
        body, notes = without_footer(found, self.layout, _ROW_WORD) if chunk.last else (found, [])
        rows = data_rows(body, self.layout, self.label)
        cells = {
            j: pa.array([row.cells[j] for row in rows], pa.string())
            for j in {*wanted.numbers, *wanted.texts}
        }
        return CellBatch(
            array("q", [row.line for row in rows]),
            {j: cells[j] for j in wanted.numbers},
            {j: cells[j] for j in wanted.texts},
            notes=notes,
        )
