"""Open a file as a seekable stream of uncompressed bytes."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from em_shared.errors import InputError

_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


@dataclass(frozen=True)
class File:
    path: Path  # absolute, as another process may read it
    label: str  # how messages name it
    size: int  # bytes on disk
    keys: tuple[tuple[str, str], ...] = ()  # from folders named key=value
    may_be_empty: bool = False
    notes: tuple[str, ...] = ()  # on how it was found


@dataclass(frozen=True)
class Source:
    label: str  # how messages name it
    stream: IO[bytes]
    stored: IO[bytes]  # the bytes before decompression
    size: int  # of `stored`
    name: str = ""  # of the file

    def head(self, size: int) -> bytes:
        return self.read_at(0, size)

    def read_at(self, start: int, size: int) -> bytes:
        self.stream.seek(start)
        return self.stream.read(size)

    def share_read(self) -> float:
        return self.stored.tell() / self.size


@contextmanager
def open_source(file: File) -> Iterator[Source]:
    with explained(file.label), ExitStack() as stack:
        stored: IO[bytes] = stack.enter_context(file.path.open("rb"))
        magic, stream = stored.read(16), stored
        stored.seek(0)
        for pattern, decompressed in _COMPRESSIONS.items():
            if re.match(pattern, magic):
                stream = stack.enter_context(decompressed(stored))
        yield Source(file.label, stream, stored, file.size, file.path.name)


@contextmanager
def explained(label: str) -> Iterator[None]:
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
