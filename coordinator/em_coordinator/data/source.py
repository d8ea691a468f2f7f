"""Open a path, a pipe or standard input as a seekable stream of uncompressed bytes."""

import bz2
import gzip
import lzma
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from em_coordinator.data.names import nearest
from em_shared.errors import InputError

STANDARD_INPUT = "-"
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


@dataclass(frozen=True)
class Source:
    label: str  # how messages name it
    stream: IO[bytes]
    stored: IO[bytes]  # the bytes before decompression
    size: int  # of `stored`

    def head(self, size: int) -> bytes:
        return self.read_at(0, size)

    def read_at(self, start: int, size: int) -> bytes:
        self.stream.seek(start)
        return self.stream.read(size)

    def share_read(self) -> float:
        return self.stored.tell() / self.size


def stem_of(path: str | Path) -> str:
    if str(path) == STANDARD_INPUT:
        return "stdin"
    return Path(re.sub(r"(?i)\.(gz|bz2|xz)$", "", Path(path).name)).stem


def size_of(path: str | Path) -> int:
    """Bytes on disk; 0 for a pipe. It refuses a wrong name before any file is read."""
    if str(path) == STANDARD_INPUT:
        return 0
    file = Path(path)
    with _explained(repr(str(path))):
        if file.is_dir():
            raise InputError(f"{str(path)!r} is a folder. Name the files in it.")
        if not file.exists():
            others = [other.name for other in file.parent.glob("*")]
            hint = nearest(file.name, others) or "Check its name and folder."
            raise InputError(f"There is no file {str(path)!r}. {hint}")
        return file.stat().st_size


@contextmanager
def open_source(path: str | Path) -> Iterator[Source]:
    piped = str(path) == STANDARD_INPUT
    label = "standard input" if piped else repr(str(path))
    with _explained(label), ExitStack() as stack:
        stored: IO[bytes] = (
            sys.stdin.buffer if piped else stack.enter_context(Path(path).open("rb"))
        )
        if piped or not stored.seekable():
            # The head is read twice, and Parquet and workbooks are read from their end.
            spool = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stored, spool)
            stored = spool
        size = stored.seek(0, 2)
        stored.seek(0)
        magic, stream = stored.read(16), stored
        stored.seek(0)
        for pattern, decompressed in _COMPRESSIONS.items():
            if re.match(pattern, magic):
                stream = stack.enter_context(decompressed(stored))
        yield Source(label, stream, stored, size)


@contextmanager
def _explained(label: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(
                f"Cannot read {label}: {reason}. Check the path, its permissions and the disk."
            ) from error
        raise damaged(label, error) from error


def damaged(label: str, cause: Exception | str) -> InputError:
    return InputError(
        f"Cannot read {label}: it is truncated or damaged ({str(cause)[:200]!r}). "
        "Copy or export it again."
    )
