"""Find where a table begins under any number of lines of keywords, settings or prose.

The first lines may then say nothing of the table, so its form is taken from the last ones, and
the search is for the first rows of that form.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from em_coordinator.reading.numbers import MISSING, WORD
from em_coordinator.reading.text.footer import may_be_footer
from em_coordinator.reading.text.layout import is_remark, is_units
from em_coordinator.reading.text.lines import LONGEST_FOOTER, TextRecord, records
from em_coordinator.reading.text.sample import TextSample
from em_coordinator.reading.text.separator import could_be_names, find_separator
from em_shared.arrays import Flags, Integers
from em_shared.errors import InputError

_SHORT = 10  # lines; `find_layout` tells so few from the table by itself
_LAST_ROWS = 12
_RUN = 4  # so many rows in succession are no accident
_MOST_STRETCHES = 4
_STRAY_SHARE = 0.2  # of a preamble's lines may look like rows
_TOKEN = re.compile(rb"([-+]?[\d.]+(?:[eE][-+]?\d+)?)|[A-Za-z\x80-\xff]+|( +)")


@dataclass(frozen=True)
class _Stretch:
    """Rows of one form that end some lines."""

    start: int  # the line of its names or of its first row, from 0
    has_names: bool
    is_bare: bool  # most cells are numbers
    has_keys: bool  # its first column is text
    n_numeric: int  # columns
    n_numbers: int
    stands_apart: bool  # the lines above are not its rows

    def outweighs(self, below: "_Stretch") -> bool:
        """Whether this is the table, and not keywords or a small matrix above it."""
        if not (below.has_names or below.is_bare):
            return True
        named = self.has_names and self.n_numeric >= min(2, below.n_numeric)
        is_table = named or (self.is_bare and not self.has_keys)
        return is_table and self.n_numbers >= below.n_numbers


def preamble_length(lines: Sequence[bytes], separator: str | None) -> int:
    """How many of the lines lie above the table. It is 0 if they are few, or in any doubt."""
    if len(lines) <= _SHORT or _begins_as_it_ends(lines):
        return 0
    stretch = _last_stretch(lines, separator)
    for _ in range(_MOST_STRETCHES):
        if stretch is None or stretch.start < _SHORT:
            break
        above = _last_stretch(lines[: stretch.start], separator)
        if above is None or not above.outweighs(stretch):
            return stretch.start if stretch.stands_apart else 0
        stretch = above
    return 0


def _begins_as_it_ends(lines: Sequence[bytes]) -> bool:
    """A quick test that spares most files the search."""

    def outline(line: bytes) -> bytes:
        return _TOKEN.sub(lambda m: b"0" if m[1] else b" " if m[2] else b"a", line[:400]).strip()

    ends = {
        outline(line)[:60] for line in lines[-3:] if re.search(rb"\d", line) and line[:1] != b"#"
    }
    return all(outline(line)[:60] in ends for line in lines[1 : 1 + _RUN])


def _last_stretch(lines: Sequence[bytes], given: str | None) -> _Stretch | None:
    last = _last_rows(lines)
    try:
        separator = find_separator(b"\n".join(last), given, "")
        end = TextSample.of(records(b"\n".join(last), separator, 1, ""), "")
    except InputError:
        return None
    if not len(end.typical):
        return None
    width = int(_reach(end)[end.typical].max())
    numbers, words = (cells[end.typical, :width].sum(axis=0) for cells in (end.numbers, end.words))
    numeric = numbers > words
    if not numeric.any():
        return None
    count = 8 * _SHORT
    while True:
        sample = _one_by_one(lines[:count], separator, width + 1)
        if (first := _first_run(sample, numeric, count >= len(lines))) is not None:
            break
        if count >= len(lines):
            return None
        count *= 8
    start, has_names = _top(sample, first, numeric)
    above = [line for line in lines[: sample.records[start].line] if line[:1] != b"#"]
    # Without names to mark the start, lines that are cut within quotes may be rows too.
    is_cut = not has_names and any(line.count(b'"') % 2 for line in above)
    return _Stretch(
        sample.records[start].line,
        has_names,
        is_bare=bool(numbers.sum() > words.sum()),
        has_keys=not numeric[0],
        n_numeric=int(numeric.sum()),
        n_numbers=int(numeric.sum()) * (len(lines) - sample.records[first].line),
        stands_apart=not is_cut and _stands_apart(sample, start, has_names, numeric),
    )


def _last_rows(lines: Sequence[bytes]) -> list[bytes]:
    """The last few lines with digits, but none from above the names of a short table."""
    rows: list[bytes] = []
    for back, line in enumerate(reversed(lines)):
        if line[:1] != b"#" and re.search(rb"\d", line):
            if back >= LONGEST_FOOTER or not may_be_footer(line.decode()):
                rows.append(line)
        elif len(rows) > 1 and re.search(rb"\w", line):
            break
        if len(rows) == _LAST_ROWS:
            break
    return rows[::-1]


def _one_by_one(lines: Sequence[bytes], separator: str, width: int) -> TextSample:
    """The first cells of each line, so that neither a stray quote nor a long line does harm."""
    found = [TextRecord(0, [""] * width)]
    for number, line in enumerate(lines):
        with suppress(InputError):
            found += (TextRecord(number, r.cells[:width]) for r in records(line, separator, 1, ""))
    return TextSample.whole(found)


def _reach(sample: TextSample) -> Integers:
    """(records,) the cells up to the last that is filled."""
    return np.asarray(((sample.kinds > 0) * np.arange(1, sample.kinds.shape[1] + 1)).max(axis=1))


def _first_run(sample: TextSample, numeric: Flags, is_all: bool) -> int | None:
    """The first of several records in succession that have the table's form."""
    width = len(numeric)
    numbers = sample.numbers[:, :width][:, numeric]
    holes = sample.kinds[:, :width][:, numeric] == MISSING
    # A keyword with its value looks like a named row with empty cells.
    filled = numeric[0] | (2 * (numbers | holes).sum(axis=1) > numeric.sum())
    rows = filled & numbers.any(axis=1) & ~_unfit(sample, numeric)
    rows &= [not is_remark(record, width) for record in sample.records]
    # A table with fewer rows than that ends the lines.
    run = (np.append(rows, [True] * (_RUN - 2) * is_all) > 0).tobytes().find(b"\1" * _RUN)
    return None if run < 0 else run


def _top(sample: TextSample, first: int, numeric: Flags) -> tuple[int, bool]:
    """The record with which the table of that row begins, and whether it holds the names."""
    width, found = len(numeric), sample.records
    worded = np.asarray(sample.words.any(axis=1) & ~sample.numbers.any(axis=1))
    full = (_reach(sample) >= width) & (2 * np.count_nonzero(sample.kinds, axis=1) > width)
    full &= sample.words[:, :width][:, numeric].any(axis=1)
    headers = [i for i in np.flatnonzero(worded & full)[::-1].tolist() if i < first]
    headers = [i for i in headers if could_be_names(found[i])]
    unfit = _unfit(sample, numeric)
    if headers and np.count_nonzero(unfit[headers[0] + 1 : first]) < _RUN:
        # Files that are joined end to end repeat their names.
        top = min(i for i in headers if found[i].cells == found[headers[0]].cells)
        return top - bool(worded[top - 1] and is_units(sample, top)), True
    while first > 1 and not unfit[first - 1]:
        first -= 1
    # The line above may be a row with a stray word, or names as NumPy and R write them.
    above, before = sample.kinds[first - 1], sample.kinds[max(first - 2, 0)]
    fits = (
        width - 1 <= _reach(sample)[first - 1] <= width
        and ((above == WORD) != (before == WORD)).any()
    )
    return first - bool(fits or is_remark(found[first - 1], None)), False


def _stands_apart(sample: TextSample, start: int, has_names: bool, numeric: Flags) -> bool:
    """Whether the records above `start` are something else than rows with holes and words."""
    width, reach, above = len(numeric), _reach(sample)[:start], sample.records[:start]
    if not has_names:
        alike = (2 * reach > width) & [not is_remark(record, None) for record in above]
        return bool(np.count_nonzero(alike) <= _STRAY_SHARE * (start - _SHORT))
    # Words such as ND come again in their column, as names do not.
    names = sample.records[start].cells
    pairs = {(j, name) for j, name in enumerate(names[:width]) if name and numeric[j]}
    if any(pair in pairs for record in above for pair in enumerate(record.cells)):
        return False
    # A wider line, such as a matrix's, could not pass for a row.
    strays = sample.numbers[:start, :width][:, numeric] & (reach[:, None] <= width)
    return bool(strays.sum(axis=0).min() < _STRAY_SHARE * start)


def _unfit(sample: TextSample, numeric: Flags) -> Flags:
    """(records,) it cannot be a row, not even one with holes."""
    width = len(numeric)
    words = sample.words[:, :width][:, numeric].any(axis=1)
    return np.asarray(
        words | sample.numbers[:, width] | (sample.lengths <= np.flatnonzero(numeric)[-1])
    )
