"""Cut UTF-8 text into chunks of whole records, and a chunk into cells."""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from em_shared.errors import InputError

WHITESPACE = " "  # as a separator, any run of spaces and tabs
LONGEST_FOOTER = 30  # records
# The last chunk has at least this much, so that it holds any footer.
_TAIL_BYTES, _TAIL_LINES = 1 << 13, LONGEST_FOOTER + 2
_LONGEST_LINE_BYTES = 1 << 24
_MOST_LINES_IN_A_RECORD = 1000
_TAB, _LF, _CR, _SPACE = b"\t\n\r "


class TextRecord(NamedTuple):
    line: int  # from 1
    cells: list[str]


@dataclass(frozen=True)
class Chunk:
    data: bytes
    lines: range  # their numbers, from 1
    last: bool = False

    def from_line(self, line: int) -> "Chunk":
        if line <= self.lines.start:
            return self
        skipped = line - self.lines.start
        rest = b"".join(self.data.splitlines(keepends=True)[skipped:])
        return Chunk(rest, self.lines[skipped:], self.last)


def chunks(reads: Iterable[bytes], label: str) -> Iterator[Chunk]:
    held, line = b"", 1
    for read in reads:
        held += read
        if cut := _boundary(held, _tail_start(held)):
            data, held = held[:cut], held[cut:]
            lines = range(line, line + _count_lines(data))
            yield Chunk(data, lines)
            line = lines.stop
        elif len(held) - max(held.rfind(b"\n"), held.rfind(b"\r")) > _LONGEST_LINE_BYTES:
            raise InputError(
                f"Line {line:,} of {label} is longer than {_LONGEST_LINE_BYTES >> 20} MB. "
                "Save the table with one observation on each line."
            )
    yield Chunk(held, range(line, line + len(held.splitlines())), last=True)


def _tail_start(data: bytes) -> int:
    # Rows of bare separators wait, to be dropped if they turn out to end the file.
    start = stop = len(data.rstrip(b",;\t \r\n"))
    end = b"\n" if b"\n" in data else b"\r"
    for _ in range(_TAIL_LINES):
        start = max(data.rfind(end, 0, start), 0)
    return min(start, stop - _TAIL_BYTES)


def _boundary(data: bytes, limit: int) -> int:
    """Just after the last line end before `limit` that is outside quotes; 0 if there is none."""
    if limit <= 0:
        return 0
    end = b"\n" if data.find(b"\n", 0, limit + 1) >= 0 else b"\r"
    cut = last = data.rfind(end, 0, limit) + 1
    if b'"' not in data:
        return last
    quotes = np.count_nonzero(np.frombuffer(data, np.uint8, cut) == ord('"'))
    for _ in range(_MOST_LINES_IN_A_RECORD):
        if quotes % 2 == 0:
            return cut
        earlier = data.rfind(end, 0, cut - 1) + 1
        quotes -= data.count(b'"', earlier, cut)
        cut = earlier
    return last  # the odd quote opens nothing, as in 5" disk


def _count_lines(data: bytes) -> int:
    codes = np.frombuffer(data, np.uint8)
    ends = codes == _LF
    if b"\r" in data:
        ends |= (codes == _CR) & ~np.append(ends[1:], False)
    return int(np.count_nonzero(ends))


def single_spaced(data: bytes) -> bytes:
    """Make each run of spaces and tabs one space, and remove those at the ends of lines."""
    codes = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    gap = (codes == _SPACE) | (codes == _LF) | (codes == _CR)
    codes = codes[(codes != _SPACE) | ~np.append(True, gap)[:-1]]
    before_end = np.append((codes == _LF) | (codes == _CR), True)[1:]
    return bytes(codes[(codes != _SPACE) | ~before_end].tobytes())


def records(data: bytes, separator: str, first_line: int, label: str) -> Iterator[TextRecord]:
    """The cells of each line that is not blank. Unlike Arrow, this takes ragged lines."""
    if separator == WHITESPACE:
        data = single_spaced(data)
    lines = [line.decode() for line in data.splitlines(keepends=True)]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            if reader.line_num > start + 1:
                # A quote left open would swallow the rows below it without a word.
                spanned = lines[start : reader.line_num]
                next(csv.reader(spanned, delimiter=separator, skipinitialspace=True, strict=True))
            if len(cells) > 1 or lines[start].strip():
                yield TextRecord(first_line + start, cells)
            start = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"Line {first_line + start:,} of {label} opens a quote that is not closed, or has a "
            f"cell of more than {csv.field_size_limit():,} characters. Correct that line."
        ) from error
