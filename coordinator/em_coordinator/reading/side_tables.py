"""The small tables that go with a study's files, such as its spillover matrix and its panel."""

import csv
import io
from collections import Counter
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path

import numpy as np

from em_coordinator.reading.files import Source, damaged, files_of, open_source
from em_coordinator.reading.names import folded, tidy
from em_coordinator.reading.text.encoding import find_encoding
from em_shared.errors import InputError
from em_shared.messages import Message, quoted

WORST_CONDITION = 1e12
_LARGEST_BYTES = 4 << 20
_HEADS = {
    "channel": ("channel", "fcs_colname", "$pnn", "detector", "name"),
    "marker": ("marker", "antigen", "$pns"),
    "fitted": ("fitted", "fit", "use", "cluster", "clustering"),
    "transform": ("transform",),
}
_YES, _NO = ("1", "true", "yes", "y", "x"), ("0", "false", "no", "n", "")


@dataclass(frozen=True)
class Spillover:
    channels: tuple[str, ...]
    matrix: tuple[tuple[float, ...], ...]  # a line for each dye, as fractions

    @property
    def is_valid(self) -> bool:
        k = len(self.channels)
        if not k or len(self.matrix) != k or any(len(line) != k for line in self.matrix):
            return False
        is_finite = (np.abs(self.matrix) < 1e100).all()
        return bool(is_finite and np.linalg.cond(self.matrix) < WORST_CONDITION)


@dataclass(frozen=True)
class PanelLine:
    channel: str
    marker: str
    is_fitted: bool
    transform: str


def read_spillover(path: str | Path) -> Spillover:
    """The names head the last square block of numbers. A first column may name its lines."""
    lines = read_lines(path)
    start = len(lines)
    while start and len(lines[start - 1]) == len(lines[-1]) and _numbers(lines[start - 1][1:]):
        start -= 1
    body, label = lines[start:], repr(str(path))
    names = lines[start - 1][-len(body) :] if start and body else []
    values = [_numbers(line[-len(body) :]) for line in body]
    is_square = len(body) > 1 and len(body[0]) - len(body) in (0, 1) and all(values)
    if not is_square or len(set(names) - {""}) != len(body):
        text = (
            "{} is no spillover matrix. For {spillover}, give a line of the channels' names, and "
            "under it a line of as many numbers for each."
        )
        raise InputError(Message(text, label))
    matrix = np.array(values)
    if sorted(own := [line[0] for line in body]) == sorted(names):
        matrix = matrix[[own.index(name) for name in names]]
    unit = next((each for each in (1, 100) if np.allclose(np.diag(matrix), each, 0.02)), None)
    if unit is None:
        raise InputError(
            f"The diagonal of {label} is neither all 1 nor all 100. Give the spillover matrix, and "
            "not its inverse, with its lines in the order of its columns."
        )
    found = Spillover(tuple(names), tuple(map(tuple, (matrix / unit).tolist())))
    if not found.is_valid:
        raise InputError(f"The matrix in {label} has no inverse. Export it again.")
    return found


def read_panel(path: str | Path) -> list[PanelLine]:
    titled = dropwhile(
        lambda line: set(_HEADS["channel"]).isdisjoint(map(folded, line)), read_lines(path)
    )
    heads, *lines = [*titled] or [[]]
    at = {
        role: next((j for name in names for j, h in enumerate(heads) if folded(h) == name), None)
        for role, names in _HEADS.items()
    }
    if at["channel"] is None or not lines:
        text = (
            "{} is no panel. For {panel}, give a line for each channel, under the heads channel, "
            "and any of marker, fitted and transform."
        )
        raise InputError(Message(text, repr(str(path))))
    panel: dict[str, PanelLine] = {}
    for line in lines:
        cells = {role: "".join(line[j : j + 1]) for role, j in at.items() if j is not None}
        name, answer = cells["channel"], folded(cells.get("fitted", "yes"))
        if answer not in _YES + _NO or name in panel:
            fault = "stands twice" if name in panel else f"has {quoted(answer)} for yes or no"
            raise InputError(f"In {str(path)!r}, the channel {quoted(name)} {fault}. Correct it.")
        marker, transform = (cells.get(role, "") for role in ("marker", "transform"))
        panel[name] = PanelLine(name, marker, answer in _YES, transform)
    if not any(line.is_fitted for line in panel.values()):
        raise InputError(f"No channel of {str(path)!r} is fitted. Write yes for some.")
    return list(panel.values())


def read_lines(path: str | Path) -> list[list[str]]:
    """The cells of those that are not blank, without the columns that are empty at the end."""
    with files_of([path]) as (file, *_), open_source(file) as source:
        is_workbook = source.head(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
        records = _sheet_records(source) if is_workbook else _text_records(source)
    lines = [cells for record in records if any(cells := [*map(tidy, record)])]
    width = max((j + 1 for line in lines for j, cell in enumerate(line) if cell), default=0)
    return [line[:width] for line in lines]


def _text_records(source: Source) -> list[list[str]]:
    """A name may hold any separator, so the one that splits most lines evenly is meant."""
    encoding, content = find_encoding(source, None)[0], source.head(_LARGEST_BYTES)
    text = content.decode(encoding, "replace").removeprefix("\ufeff").replace("\0", "")

    def evenness(records: list[list[str]]) -> int:
        return max(Counter(len(each) for each in records if len(each) > 1).values(), default=0)

    try:
        splits = ([*csv.reader(io.StringIO(text, newline=None), delimiter=c)] for c in "\t;,|")
        return max(splits, key=evenness)
    except csv.Error as error:
        text = f"{source.label} is no table of text ({error}). Save it as CSV."
        raise InputError(text) from error


def _sheet_records(source: Source) -> list[list[str]]:
    """Of the sheet with the most cells, since a cover or notes may come first."""
    from python_calamine import CalamineError, CalamineWorkbook

    def text(cell: object) -> str:
        return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)

    try:
        source.stream.seek(0)
        book = CalamineWorkbook.from_filelike(source.stream)
        sheets = [*map(book.get_sheet_by_name, book.sheet_names)]
    except CalamineError as error:
        raise damaged(source.label, error) from error
    small = (each.to_python() for each in sheets if each.height * each.width < _LARGEST_BYTES)
    rows = max(small, key=lambda rows: sum(cell != "" for row in rows for cell in row), default=[])
    return [[*map(text, row)] for row in rows]


def _numbers(cells: list[str]) -> list[float]:
    """Empty unless all are numbers."""
    try:
        return [float(cell.removesuffix("%").replace(",", ".")) for cell in cells]
    except ValueError:
        return []
