"""Spreadsheets: xlsx, and the xls, xlsb and ods that calamine also reads."""

import datetime
import posixpath
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import partial
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
from python_calamine import (
    CalamineError,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from em_coordinator.reading.files import Source
from em_coordinator.reading.limits import check_memory, free_bytes
from em_coordinator.reading.names import find
from em_coordinator.reading.numbers import NUMBER
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.table import CellBatch, FileTable, PendingBatch, Wanted
from em_coordinator.reading.text.columns import describe_columns
from em_coordinator.reading.text.footer import without_footer
from em_coordinator.reading.text.layout import data_rows, find_layout
from em_coordinator.reading.text.lines import TextRecord
from em_coordinator.reading.text.preamble import preamble_length
from em_coordinator.reading.text.sample import TextSample
from em_shared.arrays import Array
from em_shared.errors import InputError
from em_shared.messages import Message, listed, quoted

_ROW_WORD = "row"
_SEARCHED_ROWS = 50_000  # for the start of the table
# A cell is some 30 bytes of XML, and is held by calamine, as an object and as its text.
_MEMORY_PER_XML_BYTE = 8
_BYTES_PER_CELL = 56  # if it is empty
_ERROR_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>/]*>.*?<v>([^<]*)', re.DOTALL)

_Sheet = dict[int, list[object]]  # by row number, from 1


def open_workbook(source: Source, options: ReadOptions) -> FileTable:
    try:
        rows, notes = _chosen_sheet(source, options.sheet)
    except PasswordError as error:
        raise InputError(f"{source.label} has a password. Save a copy without one.") from error
    except (CalamineError, zipfile.BadZipFile, ElementTree.ParseError) as error:
        raise InputError(
            f"Cannot read {source.label} as a workbook ({quoted(str(error))}). If it is damaged, "
            "save it again; if it is an archive, unpack it."
        ) from error
    preamble, records = _split(_records(rows), options.header_row)
    sample = TextSample.of(records, source.label)
    layout = find_layout(sample, preamble, options.header_row, _ROW_WORD, source.label)
    columns, column_notes = describe_columns(_unmarked(sample, rows), layout, None, options.decimal)
    below = [record for record in records if record.line >= layout.first_line]
    body, footer_notes = without_footer(below, layout, _ROW_WORD)
    data = data_rows(body, layout, source.label)

    def batch(wanted: Wanted) -> CellBatch:
        return CellBatch(
            [record.line for record in data],
            {j: _numbers([rows[record.line][j] for record in data]) for j in wanted.numbers},
            {j: pa.array([record.cells[j] for record in data], pa.string()) for j in wanted.texts},
        )

    def batches(wanted: Wanted) -> Iterator[PendingBatch]:
        yield PendingBatch(partial(batch, wanted), 1.0)

    return FileTable(
        columns, batches, _ROW_WORD, [*notes, *layout.notes, *footer_notes, *column_notes]
    )


def _chosen_sheet(source: Source, wanted: str | None) -> tuple[_Sheet, list[str]]:
    """The sheet that is asked for, or else the first visible one that is mostly a table."""
    archive = zipfile.ZipFile(source.stream) if source.head(2) == b"PK" else None
    if archive is not None:
        largest = max((member.file_size for member in archive.infolist()), default=0)
        check_memory(largest * _MEMORY_PER_XML_BYTE, free_bytes(), source.label)
    source.stream.seek(0)
    book = CalamineWorkbook.from_filelike(source.stream)
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if wanted is None:
        names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    elif wanted not in names and wanted in map(str, range(1, len(names) + 1)):
        names = [names[int(wanted) - 1]]
    else:
        names = [names[find(wanted, names, "sheet", source.label)]]
    if not names:
        raise InputError(Message("{} has no visible sheet. Name one with {sheet}.", source.label))
    chosen = next((name for name in names if len(names) > 1 and _is_table(book, name)), names[0])
    rows = _rows(book, chosen, archive)
    if len(names) == 1:
        return rows, []
    return rows, [
        Message("Read sheet {} of {}. Choose another with {sheet}.", quoted(chosen), listed(names))
    ]


def _is_table(book: CalamineWorkbook, name: str) -> bool:
    """Notes and cover pages hold a few numbers at most."""
    sample = TextSample.of(_split(_records(_rows(book, name, None)), None)[1], quoted(name))
    return int(sample.numbers.any(axis=1).sum()) > max(len(sample.records) / 2, 4)


def _rows(book: CalamineWorkbook, name: str, archive: zipfile.ZipFile | None) -> _Sheet:
    sheet = book.get_sheet_by_name(name)
    top, left = sheet.start or (0, 0)
    # A stray cell far from the table makes a sheet vast, and nearly all its rows blank.
    check_memory(sheet.height * sheet.width * _BYTES_PER_CELL, free_bytes(), quoted(name))
    numbered = enumerate(sheet.to_python(), start=top + 1)
    rows: _Sheet = {line: list(row) for line, row in numbered if any(row) or set(row) != {""}}
    # calamine gives #DIV/0! as an empty cell, which would pass for a missing value.
    for letters, line, text in _error_cells(archive, name):
        j = sum((code - 64) * 26**power for power, code in enumerate(reversed(letters))) - 1 - left
        if 0 <= j < sheet.width and top < int(line) <= top + sheet.height:
            rows.setdefault(int(line), [""] * sheet.width)[j] = text.decode(errors="replace")
    return dict(sorted(rows.items()))


def _error_cells(archive: zipfile.ZipFile | None, name: str) -> list[tuple[bytes, bytes, bytes]]:
    """(column letters, row, text) of each error in a sheet of an xlsx file."""
    book, links = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
    if archive is None or not {book, links} <= set(archive.namelist()):
        return []
    ids = {
        value
        for sheet in ElementTree.fromstring(archive.read(book)).iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if sheet.get("name") == name and key.endswith("}id")
    }
    for link in ElementTree.fromstring(archive.read(links)):
        member = posixpath.join("/xl", link.get("Target", "")).lstrip("/")
        if link.get("Id") in ids and member in archive.namelist():
            xml = archive.read(member)
            return _ERROR_CELL.findall(xml) if b't="e"' in xml else []
    return []


def _records(rows: _Sheet) -> list[TextRecord]:
    texts = (TextRecord(line, [_text(cell) for cell in row]) for line, row in rows.items())
    return [record for record in texts if "".join(record.cells).strip()]


def _split(
    records: list[TextRecord], header_row: int | None
) -> tuple[list[TextRecord], list[TextRecord]]:
    """The preamble, and the rest without the empty columns that the preamble adds to it."""
    if header_row:
        top = sum(record.line < header_row for record in records)
    else:
        top = preamble_length([_line(r) for r in records[:_SEARCHED_ROWS]], "tab")
    rest = records[top:]
    if top and rest:
        used = [any(column) for column in zip(*(r.cells for r in rest), strict=True)]
        width = len(used) - used[::-1].index(True)
        rest = [TextRecord(line, cells[:width]) for line, cells in rest]
    return records[:top], rest


def _line(record: TextRecord) -> bytes:
    """The cells between tabs."""
    line = "\0".join(record.cells).encode(errors="replace")
    return line.translate(bytes.maketrans(b'\0\t\r\n"', b"\t   '"))


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return str(cell)


def _unmarked(sample: TextSample, rows: _Sheet) -> TextSample:
    """A stored number has no decimal mark, so it says nothing of the numbers stored as text."""
    stored = [
        [type(cell) is float for cell in rows[line][: len(cells)]] for line, cells in sample.records
    ]
    return replace(sample, kinds=np.where(stored, NUMBER, sample.kinds).astype(np.uint8))


def _numbers(cells: Sequence[object]) -> Array | pa.Array:
    if all(type(cell) in (float, int) or cell == "" for cell in cells):
        return np.array([np.nan if cell == "" else cell for cell in cells], np.float64)
    return pa.array([_without_mark(c) if type(c) is float else _text(c) for c in cells])


def _without_mark(value: float) -> str:
    """5.1 as 51e-1, which reads the same under either decimal mark."""
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
