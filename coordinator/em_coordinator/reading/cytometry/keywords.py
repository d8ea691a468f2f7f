"""The HEADER and TEXT segments of an FCS file's data sets (FCS 3.1, sections 3.1 and 3.2).

FlowIO and fcsparser misread empty keyword values, 24-bit events and a wrong DATA offset, all of
which instruments write, so the format is parsed here.
"""

import math
import re
from dataclasses import dataclass

from em_coordinator.reading.files import Source, damaged
from em_coordinator.reading.text.encoding import lenient_text

HEADER_BYTES = 58
_FARTHEST_BYTE = 10**15  # beyond any file, and within what a double counts and a system seeks
_MOST_BYTES_UNSEEN = 1 << 20  # are asked of a file that may not have them
_SOUND_KEYWORD = re.compile(rb"[\s!-~]{2,}")

Extent = tuple[int, int]  # the first byte and the last, counted from the start of the file


@dataclass(frozen=True)
class Keywords:
    """Of one data set."""

    label: str
    values: dict[str, str]  # by keyword in capitals
    origin: int  # the byte at which its HEADER begins
    header_text: Extent
    header_data: Extent | None
    text_end: int  # the byte after the last whole value, whatever HEADER says
    notes: tuple[str, ...]
    spellings: dict[str, str]  # as the file has each keyword, for programs that mind the case

    def text(self, keyword: str) -> str:
        return self.values.get(keyword, "").strip()

    def number(self, keyword: str) -> float | None:
        """None unless it is there, finite and not negative."""
        return _number(self.text(keyword))

    def whole(self, keyword: str) -> int | None:
        return _whole(self.text(keyword))

    def extent(self, segment: str) -> Extent | None:
        """Where TEXT places DATA, STEXT or ANALYSIS."""
        return _extent(self.origin, self.text(f"$BEGIN{segment}"), self.text(f"$END{segment}"))


def data_set_origins(source: Source) -> list[int]:
    """The byte at which each data set begins."""
    origins = [0]
    while True:
        origin = origins[-1]
        text = _extent(origin, *_header_fields(source, origin)[:2])
        data = b"" if text is None else _bytes_of(source, text)
        link = re.search(rb"(?i)\$NEXTDATA *%b *(\d{1,15})" % re.escape(data[:1]), data)
        step = int(link[1]) if link else 0
        # The standard counts from the data set. Some writers count from the start of the file.
        places = (at for at in (origin + step, step) if text and at > text[1])
        following = next((at for at in places if re.match(rb"FCS\d", source.read_at(at, 4))), None)
        if following is None:
            return origins
        origins.append(following)


def read_keywords(source: Source, origin: int) -> Keywords:
    fields = _header_fields(source, origin)
    if (text := _extent(origin, *fields[:2])) is None:
        raise damaged(source.label, "HEADER gives no offsets")
    data = _bytes_of(source, text)
    if not data or len(data) <= text[1] - text[0]:
        raise damaged(source.label, "TEXT is cut short")
    spelt, length = _pairs(data[1:], data[:1])
    values, notes = _in_capitals(spelt), []
    more = _extent(origin, values.get("$BEGINSTEXT", ""), values.get("$ENDSTEXT", ""))
    if more is not None and more[0] < more[1] and more[0] != text[0]:
        supplement, is_sound = _supplement(source, more, data[:1])
        values, spelt = _in_capitals(supplement) | values, supplement | spelt
        if not is_sound:
            notes.append(
                f"The supplemental TEXT of {source.label} is malformed. Only its whole keywords "
                "are read."
            )
    places = origin, text, _extent(origin, *fields[2:4]), text[0] + 1 + length
    return Keywords(source.label, values, *places, tuple(notes), {k.upper(): k for k in spelt})


def read_analysis(source: Source, keywords: Keywords) -> dict[str, str]:
    """The whole keywords of the ANALYSIS segment, as it spells them."""
    in_header = _extent(keywords.origin, *_header_fields(source, keywords.origin)[4:])
    if (extent := keywords.extent("ANALYSIS") or in_header) is None:
        return {}
    values, is_sound = _supplement(source, extent, source.read_at(keywords.header_text[0], 1))
    # A stale offset points into other bytes, in which anything may look like a pair.
    return {k: v for k, v in values.items() if is_sound or _SOUND_KEYWORD.fullmatch(k.encode())}


def _in_capitals(values: dict[str, str]) -> dict[str, str]:
    return {key.upper(): value for key, value in values.items()}


def _supplement(source: Source, extent: Extent, delimiter: bytes) -> tuple[dict[str, str], bool]:
    """Its keywords, and whether it is sound."""
    data = _bytes_of(source, extent)
    opened = data[:1] == delimiter or (data[:1] == data[-1:] and not data[:1].isalnum())
    if data and opened:
        delimiter = data[:1]
    body = data[opened:]
    values, length = _pairs(body, delimiter)
    if opened and len(data) > extent[1] - extent[0] and not body[length:].strip(b" \0\r\n"):
        return values, True
    return _pairs(body[:length], delimiter)[0], False


def _pairs(data: bytes, delimiter: bytes) -> tuple[dict[str, str], int]:
    """The values by keyword, and the number of bytes up to the end of the last whole one."""
    # A doubled delimiter is a literal one inside a value, but an empty value after a keyword.
    pattern = rb"([^%b]++)(?:%b((?:[^%b]++|%b%b)*+)(%b)?)?" % ((re.escape(delimiter),) * 6)
    pairs = [pair for pair in re.finditer(pattern, data) if pair[2] is not None]
    values = {
        lenient_text(key).strip(): lenient_text(value.replace(delimiter * 2, delimiter))
        for key, value, _ in map(re.Match.groups, pairs)
    }
    ends = (pair.end() for pair in reversed(pairs) if pair[3] and _SOUND_KEYWORD.fullmatch(pair[1]))
    return values, next(ends, 0)


def _header_fields(source: Source, origin: int) -> list[str]:
    """The first and last byte of TEXT, of DATA and of ANALYSIS."""
    header = source.read_at(origin, HEADER_BYTES).decode("latin-1")
    return [header[start : start + 8] for start in range(10, HEADER_BYTES, 8)]


def _bytes_of(source: Source, extent: Extent) -> bytes:
    """Fewer if the file ends sooner. A read reserves all that it is asked for."""
    first, last = extent
    size = max(last - first + 1, 0)
    if size > _MOST_BYTES_UNSEEN and (size > 10**8 or not source.read_at(last, 1)):
        size = _MOST_BYTES_UNSEEN
    return source.read_at(first, size)


def _extent(origin: int, first: str, last: str) -> Extent | None:
    start = _whole(first) or 0
    return (origin + start, origin + (_whole(last) or 0)) if start >= HEADER_BYTES else None


def _number(text: str) -> float | None:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    return value if 0 <= value < math.inf else None


def _whole(text: str) -> int | None:
    value = _number(text)
    return int(value) if value is not None and value < _FARTHEST_BYTE else None
