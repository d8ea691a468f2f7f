"""Lay out an FCS 3.1 file around its DATA: HEADER and TEXT before it, and ANALYSIS after."""

from collections.abc import Mapping
from urllib.parse import quote

from em_coordinator.reading.cytometry.keywords import HEADER_BYTES
from em_shared.errors import InputError

OFFSETS = [f"${end}{part}" for part in ("DATA", "ANALYSIS", "STEXT") for end in ("BEGIN", "END")]
_LAST_IN_HEADER = 99_999_999  # its fields have eight digits
_NO_CHECKSUM = b"00000000"
_PRINTABLE = "".join(map(chr, range(32, 127)))  # all that a keyword may hold
# FlowIO puts the delimiter in a regular expression, so none of these has a meaning there.
_DELIMITERS = "/\f!;~@#&" + "".join(map(chr, range(14, 28)))


def around_data(
    text: Mapping[str, str], data_bytes: int, analysis: Mapping[str, str]
) -> tuple[bytes, bytes]:
    """The bytes before DATA, and those after. `text` has none of the OFFSETS."""
    delimiter = _delimiter([*text.items(), *analysis.items()])
    after = _segment(analysis, delimiter) if analysis else b""

    def with_offsets(*offsets: int) -> bytes:
        # Leading zeros make the length of TEXT the same whatever the offsets are.
        places = {key: f"{at:015}" for key, at in zip(OFFSETS, offsets, strict=True)}
        return _segment({**places, **text}, delimiter)

    start = HEADER_BYTES + len(with_offsets(*[0] * len(OFFSETS)))
    if start > _LAST_IN_HEADER:
        raise InputError(
            f"The keywords take {start:,} bytes, which is more than an FCS file can hold. "
            "Give shorter names to the samples and groups."
        )
    stop = start + data_bytes
    extents = (start, stop - 1), (stop, stop + len(after) - 1) if after else (0, 0)
    fields = [HEADER_BYTES, start - 1]
    for extent in extents:
        fields += extent if extent[1] <= _LAST_IN_HEADER else (0, 0)
    header = "FCS3.1    " + "".join(f"{field:8}" for field in fields)
    return header.encode() + with_offsets(*extents[0], *extents[1], 0, 0), after + _NO_CHECKSUM


def escaped(keyword: str, also: str = "") -> str:
    """With %XX for each byte that no keyword may hold, and for the characters in `also`."""
    plain = quote(keyword, _PRINTABLE, errors="backslashreplace")
    return plain.translate({ord(mark): f"%{ord(mark):02X}" for mark in also})


def _delimiter(pairs: list[tuple[str, str]]) -> str:
    """One that no text holds, or else one that doubling escapes for every reader."""

    def trouble(mark: str) -> tuple[bool, bool]:
        unclear = any(mark in key or value != value.strip(mark) for key, value in pairs)
        return unclear, any(mark in value for _, value in pairs)

    return min(_DELIMITERS, key=trouble)


def _segment(values: Mapping[str, str], delimiter: str) -> bytes:
    fields = []
    for key, value in values.items():
        # An empty value, or a delimiter at either end of one, would run into the next delimiter.
        # A zero byte would end the text for a reader in C.
        before = " " * (not value or value.startswith(delimiter))
        after = " " * value.endswith(delimiter)
        body = value.replace("\0", " ").replace(delimiter, 2 * delimiter)
        fields += [escaped(key, delimiter), before + body + after]
    return delimiter.join(["", *fields, ""]).encode(errors="backslashreplace")
