"""The HEADER and TEXT segments of an FCS file (FCS 3.1, sections 3.1 and 3.2).

FlowIO and fcsparser misread empty keyword values, 24-bit events and a wrong DATA offset, all of
which instruments write, so the format is parsed here.
"""

import math
import re
from dataclasses import dataclass

from em_coordinator.data.source import Source, damaged
from em_coordinator.data.text.encoding import lenient_text

_HEADER_BYTES = 58
_LONGEST_TEXT_BYTES = 10**8  # the HEADER has eight digits for an offset


@dataclass(frozen=True)
class Keywords:
    label: str
    values: dict[str, str]  # by keyword in capitals
    header_data: tuple[int, int]  # first and last byte of DATA, as the HEADER has them

    def text(self, keyword: str) -> str:
        return self.values.get(keyword, "").strip()

    def number(self, keyword: str, default: float | None = None) -> float:
        """A value that is not negative. Without a default, the keyword is required."""
        text = self.text(keyword)
        if not text and default is not None:
            return default
        try:
            if 0 <= (value := float(text.replace(",", "."))) < math.inf:
                return value
        except ValueError:
            pass
        raise damaged(self.label, f"{keyword} is {text or 'absent'}")

    def data_start_and_count(self, event_bytes: int) -> tuple[int, int]:
        """Where the events begin, and how many there are.

        HEADER and TEXT both give the place. Where they disagree, the one that has just the room
        for $TOT events is right. Many writers put the end one byte too far.
        """
        in_text = int(self.number("$BEGINDATA", 0)), int(self.number("$ENDDATA", 0))
        spans = [(a, b - a + 1) for a, b in (in_text, self.header_data) if a >= _HEADER_BYTES]
        count = int(self.number("$TOT", spans[0][1] // event_bytes if spans else 0))
        spare = {start: size - count * event_bytes for start, size in reversed(spans)}
        fitting = [start for start, _ in spans if spare[start] >= -1]
        if count and not fitting:
            raise damaged(self.label, f"DATA has no room for {count:,} events")
        return min(fitting, key=lambda start: spare[start] > 1, default=0), count


def read_keywords(source: Source) -> Keywords:
    header = source.head(_HEADER_BYTES)
    fields = [header[start : start + 8].strip() or b"0" for start in range(10, 42, 8)]
    if len(header) < _HEADER_BYTES or not all(field.isdigit() for field in fields):
        raise damaged(source.label, "HEADER gives no offsets")
    first, last, data_first, data_last = map(int, fields)
    primary = Keywords(source.label, _segment(source, first, last), (data_first, data_last))
    first, last = int(primary.number("$BEGINSTEXT", 0)), int(primary.number("$ENDSTEXT", 0))
    supplement = _segment(source, first, last) if 0 < first < last else {}
    return Keywords(source.label, supplement | primary.values, primary.header_data)


def _segment(source: Source, first: int, last: int) -> dict[str, str]:
    data = source.read_at(first, min(max(last - first + 1, 0), _LONGEST_TEXT_BYTES))
    if not data or len(data) <= last - first:
        raise damaged(source.label, "TEXT is cut short")
    # A doubled delimiter is a literal one inside a value, but an empty value after a keyword.
    mark, d = data[:1], re.escape(data[:1])
    pairs = re.findall(rb"([^%b]+)%b((?:[^%b]|%b%b)*+)(?:%b|\Z)" % ((d,) * 6), data[1:])
    return {
        lenient_text(key).strip().upper(): lenient_text(value.replace(mark * 2, mark))
        for key, value in pairs
    }
