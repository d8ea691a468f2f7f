"""From the names that a user gives to files that can be read more than once."""

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import unquote

from em_coordinator.data.names import nearest
from em_coordinator.data.source import File, explained
from em_shared.errors import InputError

STANDARD_INPUT = "-"
PARQUET_SUFFIXES = ".parquet", ".parq", ".pq"
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


def stem_of(path: str | Path) -> str:
    if str(path) == STANDARD_INPUT:
        return "stdin"
    name = Path(path).resolve().name if Path(path).is_dir() else Path(path).name
    return Path(re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)).stem


@contextmanager
def files_of(paths: Sequence[str | Path]) -> Iterator[list[File]]:
    """It refuses a wrong name before any file is read."""
    if not paths:
        raise InputError("No file is named. Give the path of a table, or - for standard input.")
    with ExitStack() as stack:
        yield [file for path in paths for file in _files(path, stack)]


def _files(name: str | Path, stack: ExitStack) -> list[File]:
    path, piped = Path(name), str(name) == STANDARD_INPUT
    label = "standard input" if piped else repr(str(name))
    with explained(label):
        if not piped and path.is_dir():
            return _parquet_files(path)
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
        return [File(path.absolute(), label, path.stat().st_size)]


def _parquet_files(folder: Path) -> list[File]:
    """As Spark, Dask and Arrow write them: names that begin with _ or . hold no rows."""
    found: list[Path] = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if "=" in name or not name.startswith(("_", "."))]
        paths = (Path(parent, name) for name in names if not name.startswith(("_", ".")))
        found += filter(_is_parquet, paths)
    if not found:
        raise InputError(f"{str(folder)!r} is a folder with no Parquet file. Name the files in it.")
    # part.10 follows part.9
    found.sort(key=lambda path: [re.sub(r"\d+", lambda n: n[0].zfill(20), x) for x in path.parts])
    return [
        File(path.absolute(), repr(str(path)), path.stat().st_size, _keys(path, folder), True)
        for path in found
    ]


def _is_parquet(path: Path) -> bool:
    """One that is only named so is taken too, so that its damage is reported and not skipped."""
    with path.open("rb") as file:
        return path.suffix.lower() in PARQUET_SUFFIXES or file.read(4) == b"PAR1"


def _keys(path: Path, folder: Path) -> tuple[tuple[str, str], ...]:
    pairs = (name.partition("=") for name in path.relative_to(folder).parts[:-1])
    return tuple(
        (unquote(key), "" if value == _NO_KEY else unquote(value))
        for key, mark, value in pairs
        if mark
    )
