"""Turn the bytes of a text file into UTF-8."""

import codecs
import re
from collections.abc import Iterator

from em_coordinator.reading.files import Source
from em_shared.errors import InputError
from em_shared.messages import Message

_HEAD_BYTES = 1 << 18
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = bytes([*range(0x01, 0x09), *range(0x0E, 0x1A)])
_OTHER_SCRIPTS = "cp1251 cp1253 cp1255 cp1256 cp874 cp932 gb18030 cp949 cp950".split()  # noqa: SIM905
_OR_WESTERN = "multinode-em-cp1252"


def _western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_OR_WESTERN, _western)


def lenient_text(data: bytes) -> str:
    """UTF-8, where any byte that is not is Windows-1252. This reads files that mix the two."""
    return data.decode("utf-8", _OR_WESTERN)


def find_encoding(source: Source, given: str | None) -> tuple[str, list[str]]:
    """The encoding, and a note if it is a guess."""
    if given is not None:
        try:
            "".encode(given)
            return codecs.lookup(given).name, []
        except (LookupError, ValueError):
            raise InputError(
                f"There is no encoding {given!r}. Give one such as utf-8, utf-16 or cp1250."
            ) from None
    head = source.head(_HEAD_BYTES)
    if wide := wide_encoding(head):
        return wide, []
    if head.startswith(codecs.BOM_UTF8):
        return "utf-8", []
    controls = len(head) - len(head.translate(None, _CONTROLS))
    # Zeros alone are padding, but among other controls they are binary numbers.
    if controls > 2 and controls + head.rstrip(b"\0").count(0) > len(head) / 50 + 2:
        raise InputError(
            f"The format of {source.label} is not known. Save the table as CSV, xlsx, Parquet, "
            ".npy or FCS."
        )
    escaped = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)
    strays = len(re.findall("[\udc80-\udcff]", escaped))
    if not strays:
        return "utf-8", []
    guess = _other_script(head) if strays > len(re.findall("[\x80-\ud7ff]", escaped)) / 4 else None
    note = Message(
        "Text that is not UTF-8 is read as {}. If names look wrong, give {encoding}.",
        guess or "cp1252",
    )
    return guess or "utf-8", [note]


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first bytes are in one of them."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 have a zero in every other byte.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _other_script(head: bytes) -> str | None:
    """The code page, unless the bytes beyond ASCII come singly, as Western accents do."""
    runs = re.findall(rb"[\x80-\xff]+", head)
    if sum(len(run) for run in runs if len(run) > 2) < sum(map(len, runs)) / 3:
        return None
    from charset_normalizer import from_bytes

    # Digits would drown the little text that a table has.
    words = dict.fromkeys(
        re.findall(rb"[\x80-\xff][\x40-\xff ]*", head.rpartition(b"\n")[0] or head)
    )
    best = from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS, threshold=1.0).best()
    return None if best is None else best.encoding


def utf8_reads(source: Source, encoding: str, size: int) -> Iterator[bytes]:
    """The whole text from its start, without byte-order marks and padding NULs."""
    decoder = codecs.getincrementaldecoder(encoding)(
        _OR_WESTERN if encoding == "utf-8" else "replace"
    )
    source.stream.seek(0)
    while True:
        data = source.stream.read(size)
        ended = not data
        if encoding != "utf-8" or not data.isascii() or decoder.getstate()[0]:
            try:
                data = decoder.decode(data, ended).replace("\ufeff", "").encode()
            except UnicodeError as error:
                text = "The text of {} is not {}. Give the right {encoding}."
                raise InputError(Message(text, source.label, encoding)) from error
        # DOS ends a file with Ctrl-Z.
        yield data.translate(None, b"\0\x1a") if b"\0" in data or b"\x1a" in data else data
        if ended:
            return
