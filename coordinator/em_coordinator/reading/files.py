"""From the names that a user gives to files, each a seekable stream of uncompressed bytes."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

from em_coordinator.reading.names import nearest
from em_shared.errors import InputError
from em_shared.messages import listed

_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
STANDARD_INPUT = "-"
FCS_MAGIC = rb"FCS\d\.\d "
PARQUET_SUFFIXES = ".parquet", ".parq", ".pq"
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
COMPRESSED = r"(?i)\.(gz|bz2|xz)$"
# Tables that keep the files of old versions: the log's folder, a name in it, and what reads it.
_LOGGED = {
    "a Delta": ("_delta_log", None, "deltalake.DeltaTable(...).to_pyarrow_table()"),
    "an Iceberg": (
        "metadata",
        r"(v\d+|\d+(-.*)?)(\.gz)?\.metadata\.json(\.gz)?|version-hint\.text|snap-.*\.avro",
        "PyIceberg's table.scan().to_arrow()",
    ),
    "a Hudi": (".hoodie", None, 'spark.read.format("hudi").load(...)'),
}


@dataclass(frozen=True)
class File:
    path: Path  # absolute, as another process may read it
    label: str  # how messages name it
    size: int  # bytes on disk
    keys: tuple[tuple[str, str], ...] = ()  # from folders named key=value
    may_be_empty: bool = False
    notes: tuple[str, ...] = ()  # on how it was found
    sample: str = ""  # the name of the sample that its rows are of
    is_of_study: bool = False  # it is one of a folder of FCS files
    held: Any = None  # in place of a file: its bytes, or an AnnData

    @staticmethod
    def holding(held: Any, name: str) -> "File":
        return File(Path(name), name, len(held) if isinstance(held, bytes) else 1, held=held)


Named = str | Path | File  # what a user gives


@dataclass(frozen=True)
class Source:
    label: str  # how messages name it
    stream: IO[bytes]
    stored: IO[bytes]  # the bytes before decompression
    size: int  # of `stored`
    name: str = ""  # of the file
    held: Any = None  # an AnnData, in place of any bytes

    def head(self, size: int) -> bytes:
        return self.read_at(0, size)

    def read_at(self, start: int, size: int) -> bytes:
        self.stream.seek(start)
        return self.stream.read(size)

    def share_read(self) -> float:
        return self.stored.tell() / self.size


@contextmanager
def open_source(file: File) -> Iterator[Source]:
    if file.held is not None:
        content, held = (file.held, None) if isinstance(file.held, bytes) else (b"", file.held)
        yield Source(file.label, buffer := io.BytesIO(content), buffer, file.size, held=held)
        return
    with read_errors(file.label), ExitStack() as stack:
        stored: IO[bytes] = stack.enter_context(file.path.open("rb"))
        magic, stream = stored.read(16), stored
        stored.seek(0)
        for pattern, decompressed in _COMPRESSIONS.items():
            if re.match(pattern, magic):
                stream = stack.enter_context(decompressed(stored))
        yield Source(file.label, stream, stored, file.size, file.path.name)


@contextmanager
def read_errors(label: str) -> Iterator[None]:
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


def stem_of(path: Named) -> str:
    if isinstance(path, File):
        return path.label
    if str(path) == STANDARD_INPUT:
        return "stdin"
    name = Path(path).resolve().name if Path(path).is_dir() else Path(path).name
    return Path(re.sub(COMPRESSED, "", name)).stem


def suffix_of(name: str) -> str:
    """The suffix that names the format, in lower case: .csv for A.CSV.gz."""
    return Path(re.sub(COMPRESSED, "", name)).suffix.lower()


@contextmanager
def files_of(paths: Sequence[Named]) -> Iterator[list[File]]:
    """It refuses a wrong name before any file is read."""
    if not paths:
        raise InputError("No file is named. Give the path of a table, or - for standard input.")
    with ExitStack() as stack:
        groups = [_files(path, stack) for path in paths]
        if len(groups) > 1:  # One empty tube must not end a study.
            groups = [[*map(_perhaps_empty, group)] for group in groups]
        yield _named([file for group in groups for file in group], _wholes(paths, groups))


def _perhaps_empty(file: File) -> File:
    return replace(file, may_be_empty=True) if suffix_of(file.path.name) == ".fcs" else file


def _wholes(paths: Sequence[Named], groups: Sequence[Sequence[File]]) -> list[Path]:
    """What each file is a sample as: itself, or the folder of Parquet files that it is part of."""
    given = (
        stem_of(path) if isinstance(path, File) or path == STANDARD_INPUT else path
        for path in paths
    )
    return [
        Path(os.path.normpath(file.path if file.is_of_study else Path(path).absolute()))
        for path, group in zip(given, groups, strict=True)
        for file in group
    ]


def _named(files: Sequence[File], wholes: Sequence[Path]) -> list[File]:
    """Files of one name are told apart by as many of their folders as it takes."""
    alike: dict[str, set[Path]] = {}
    for whole in wholes:
        alike.setdefault(whole.name, set()).add(whole)

    def name_of(whole: Path) -> str:
        others = alike[whole.name]
        depth = next(d for d in count(1) if len({p.parts[-d:] for p in others}) == len(others))
        return os.fsencode("/".join(whole.parts[-depth:]).lstrip("/")).decode(errors="replace")

    return [replace(file, sample=name_of(whole)) for file, whole in zip(files, wholes, strict=True)]


def _files(name: Named, stack: ExitStack) -> list[File]:
    if isinstance(name, File):
        return [name]
    path, piped = Path(name), str(name) == STANDARD_INPUT
    label = "standard input" if piped else repr(str(name))
    with read_errors(label):
        if not piped and path.is_dir():
            return _folder_files(path)
        if not piped and not path.exists():
            others = [other.name for other in path.parent.glob("*")]
            hint = nearest(path.name, others) or "Check its name and folder."
            raise InputError(f"There is no file {label}. {hint}")
        if piped or not path.is_file():
            # The head is read twice, and Parquet and workbooks are read from their end.
            stream = sys.stdin.buffer if piped else stack.enter_context(path.open("rb"))
            path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="em-"))) / "piped"
            with path.open("wb") as copy:
                shutil.copyfileobj(stream, copy)
        return [File(path.absolute(), label, path.stat().st_size, notes=_notes_on_log(path))]


def _folder_files(folder: Path) -> list[File]:
    paths, repeats = _walk(folder)
    kind, found = "Parquet", sorted(filter(_is_parquet, paths), key=_natural)
    if not found:
        kind, found = "FCS", sorted(filter(_is_fcs, paths), key=_natural)
    if not found:
        raise InputError(
            f"{str(folder)!r} is a folder with no Parquet file and no FCS file. "
            "Name the files in it."
        )
    skipped = {
        "Skipped in {}, as links to what is read already: {}.": repeats,
        f"Skipped in {{}}, as not {kind}: {{}}.": sorted({*paths} - {*found}),
    }
    notes = tuple(
        note.format(repr(str(folder)), listed([str(path.relative_to(folder)) for path in group]))
        for note, group in skipped.items()
        if group
    )
    files = [
        File(path.absolute(), repr(str(path)), path.stat().st_size, _keys(path, folder), True)
        for path in found
    ]
    files = [replace(file, is_of_study=kind == "FCS") for file in files]
    return [replace(files[0], notes=notes), *files[1:]]


def _walk(folder: Path) -> tuple[list[Path], list[Path]]:
    """Each file under the folder once, and the links that would repeat some or go in a circle."""
    files: list[Path] = []
    repeats: list[Path] = []
    seen: set[Path] = set()
    # Links wait at the end, so that a file goes by its own path, with the keys in that.
    waiting = deque([(folder, folder.resolve())])
    while waiting:
        path, real = waiting.popleft()
        is_link = path != folder and path.is_symlink()
        if is_link and not path.exists():
            raise InputError(
                f"{str(path)!r} is a broken link to {str(path.readlink())!r}, so rows may be "
                "missing. Restore what it points to, or remove it."
            )
        if is_link:
            real = path.resolve()
        if real in seen or (
            is_link and any(real in p.resolve().parents for p in _up(path, folder))
        ):
            repeats.append(path)
            continue
        seen.add(real)
        is_folder = path.is_dir()
        if is_folder or is_link:
            _refuse_logged(path, [real, *real.parents] if is_link or path == folder else [real])
        if is_folder:
            for child in sorted(filter(_may_hold_rows, path.iterdir()), key=_natural):
                add = waiting.append if child.is_symlink() else waiting.appendleft
                add((child, real / child.name))
        elif path.is_file():
            files.append(path)
    return files, repeats


def _up(path: Path, folder: Path) -> list[Path]:
    """The folders that lead from `folder` to the path."""
    return [folder / parent for parent in path.relative_to(folder).parents]


def _may_hold_rows(path: Path) -> bool:
    """Spark, Dask and Arrow begin their other names with _ or a dot."""
    return not path.name.startswith(("_", ".")) or ("=" in path.name and not path.is_file())


def _natural(path: Path) -> list[str]:
    """part.10 follows part.9."""
    return [re.sub(r"\d+", lambda number: number[0].zfill(20), part) for part in path.parts]


def _logged_table(folders: Sequence[Path]) -> tuple[Path, str] | None:
    """The first of the folders that is a table with a log of its files, and its kind."""
    for folder in folders:
        for kind, (log, entry, _) in _LOGGED.items():
            with suppress(OSError):  # it has no such log
                if entry is None and (folder / log).is_dir():
                    return folder, kind
                if entry and any(re.fullmatch(entry, p.name) for p in (folder / log).iterdir()):
                    return folder, kind
    return None


def _refuse_logged(path: Path, folders: Sequence[Path]) -> None:
    if found := _logged_table(folders):
        table, kind = found
        where = "is" if table == path.resolve() else f"lies in {str(table)!r}, which is"
        raise InputError(
            f"{str(path)!r} {where} {kind} table. Its files also hold deleted and replaced rows, "
            "and its log is not read. Save its current rows as Parquet in another folder, for "
            f"example from {_LOGGED[kind][2]}."
        )


def _notes_on_log(path: Path) -> tuple[str, ...]:
    """A file that is named is read, as the log may have been asked for its name."""
    if _is_parquet(path) and (found := _logged_table(path.resolve().parents)):
        return (
            f"{str(found[0])!r} is {found[1]} table, whose log is not read. The files that are "
            "named in it may hold deleted and replaced rows.",
        )
    return ()


def _is_parquet(path: Path) -> bool:
    """One that is only named so is taken too, so that its damage is reported and not skipped."""
    with path.open("rb") as file:
        return path.suffix.lower() in PARQUET_SUFFIXES or file.read(4) == b"PAR1"


def _is_fcs(path: Path) -> bool:
    with path.open("rb") as file:
        return suffix_of(path.name) in (".fcs", ".lmd") or bool(re.match(FCS_MAGIC, file.read(7)))


def _keys(path: Path, folder: Path) -> tuple[tuple[str, str], ...]:
    pairs = (name.partition("=") for name in path.relative_to(folder).parts[:-1])
    return tuple(
        (unquote(key), "" if value == _NO_KEY else unquote(value))
        for key, mark, value in pairs
        if mark
    )
