"""Find where a table begins under any number of lines of keywords, settings or prose.

The first lines may then say nothing of the table, so its form is taken from the last ones, and
the search is for the first rows of that form.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from em_coordinator.data.text.layout import is_remark, is_units
from em_coordinator.data.text.lines import Record, records
from em_coordinator.data.text.sample import Sample
from em_coordinator.data.text.separator import find_separator
from em_shared.arrays import Flags, Integers
from em_shared.errors import InputError

_SHORT = 10  # lines; `find_layout` tells so few from the table by itself
_LAST_ROWS = 12
_RUN = 4  # so many rows in succession are no accident
_MOST_BLOCKS = 4
# Among lines that are no rows, some column of the table has a number in less than this share.
_STRAY_SHARE = 0.2
_TOKEN = re.compile(rb"([-+]?[\d.]+(?:[eE][-+]?\d+)?)|[A-Za-z\x80-\xff]+|( +)")


@dataclass(frozen=True)
class _Block:
    """Rows of one form that end some lines."""

    start: int  # the line of its names or of its first row, from 0
    has_names: bool
    is_bare: bool  # most cells are numbers
    n_numeric: int  # columns
    n_numbers: int
    stands_apart: bool  # the lines above are not its rows

    def outweighs(self, below: "_Block") -> bool:
        """Whether this is the table, and not keywords or a small matrix above it."""
        named = self.has_names and self.n_numeric >= min(2, below.n_numeric)
        return not (below.has_names or below.is_bare) or (
            (named or self.is_bare) and self.n_numbers >= below.n_numbers
        )


def preamble_length(lines: Sequence[bytes], separator: str | None) -> int:
    """How many of the lines lie above the table. It is 0 if they are few, or in any doubt."""
    if len(lines) <= _SHORT or _begins_as_it_ends(lines):
        return 0
    block = _last_block(lines, separator)
    for _ in range(_MOST_BLOCKS):
        if block is None or block.start < _SHORT:
            break
        above = _last_block(lines[: block.start], separator)
        if above is None or not above.outweighs(block):
            return block.start if block.stands_apart else 0
        block = above
    return 0


def _begins_as_it_ends(lines: Sequence[bytes]) -> bool:
    """A quick test that spares most files the search."""

    def outline(line: bytes) -> bytes:
        return _TOKEN.sub(lambda m: b"0" if m[1] else b" " if m[2] else b"a", line[:400]).strip()

    ends = {
        outline(line)[:60] for line in lines[-3:] if re.search(rb"\d", line) and line[:1] != b"#"
    }
    return all(outline(line)[:60] in ends for line in lines[1 : 1 + _RUN])


def _last_block(lines: Sequence[bytes], given: str | None) -> _Block | None:
    filled = (line for line in reversed(lines) if line[:1] != b"#" and re.search(rb"\d", line))
    last = list(islice(filled, _LAST_ROWS))[::-1]
    try:
        separator = find_separator(b"\n".join(last), given, "")
        end = Sample.of(records(b"\n".join(last), separator, 1, ""), "")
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
    # A wider line, such as a matrix's, could not pass for a row.
    strays = sample.numbers[:start, :width][:, numeric] & (_reach(sample)[:start, None] <= width)
    return _Block(
        sample.records[start].line,
        has_names,
        is_bare=bool(numbers.sum() > words.sum()),
        n_numeric=int(numeric.sum()),
        n_numbers=int(numeric.sum()) * (len(lines) - sample.records[first].line),
        stands_apart=bool(strays.sum(axis=0).min() < _STRAY_SHARE * max(start, 1)),
    )


def _one_by_one(lines: Sequence[bytes], separator: str, width: int) -> Sample:
    """The first cells of each line, so that neither a stray quote nor a long line does harm."""
    found = [Record(0, [""] * width)]
    for number, line in enumerate(lines):
        with suppress(InputError):
            found += (Record(number, r.cells[:width]) for r in records(line, separator, 1, ""))
    return Sample.whole(found)


def _reach(sample: Sample) -> Integers:
    """(records,) the cells up to the last that is filled."""
    return np.asarray(((sample.kinds > 0) * np.arange(1, sample.kinds.shape[1] + 1)).max(axis=1))


def _first_run(sample: Sample, numeric: Flags, is_all: bool) -> int | None:
    """The first of several records in succession that have the table's form."""
    width = len(numeric)
    numbers, words = (cells[:, :width][:, numeric] for cells in (sample.numbers, sample.words))
    rows = (2 * numbers.sum(axis=1) > numeric.sum()) & ~words.any(axis=1)
    rows &= ~sample.numbers[:, width] & [not is_remark(record, width) for record in sample.records]
    # A table with fewer rows than that ends the lines.
    run = (np.append(rows, [True] * (_RUN - 2) * is_all) > 0).tobytes().find(b"\1" * _RUN)
    return None if run < 0 else run


def _top(sample: Sample, first: int, numeric: Flags) -> tuple[int, bool]:
    """The record with which the table of that row begins, and whether it holds the names."""
    width, found = len(numeric), sample.records
    worded = np.asarray(sample.words.any(axis=1) & ~sample.numbers.any(axis=1))
    full = (_reach(sample) >= width) & (2 * np.count_nonzero(sample.kinds, axis=1) > width)
    headers = [i for i in np.flatnonzero(worded & full)[::-1].tolist() if i < first]
    headers = [i for i in headers if not is_remark(found[i], None)]
    if headers and (
        first - headers[0] <= _RUN or _all_rows(sample, headers[0] + 1, first, numeric)
    ):
        # Files that are joined end to end repeat their names.
        top = min(i for i in headers if found[i].cells == found[headers[0]].cells)
        return top - bool(worded[top - 1] and is_units(sample, top)), True
    while first > 1 and _all_rows(sample, first - 1, first, numeric):
        first -= 1
    # Names may also be a comment, or be fewer than the columns.
    return first - bool(worded[first - 1] and _reach(sample)[first - 1] >= width / 2), False


def _all_rows(sample: Sample, start: int, stop: int, numeric: Flags) -> bool:
    """Whether these records could be rows, if with holes or with stray words."""
    width = len(numeric)
    numbers, words = (c[start:stop, :width][:, numeric] for c in (sample.numbers, sample.words))
    sound = numbers.sum(axis=1) >= words.sum(axis=1)
    return bool((sound & (sample.lengths[start:stop] > np.flatnonzero(numeric)[-1])).all())
