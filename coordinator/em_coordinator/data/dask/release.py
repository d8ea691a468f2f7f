"""Which code this process runs. Dask's tasks name functions, so all processes need the same."""

import hashlib
import socket
from collections.abc import Callable
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import em_coordinator
import em_shared
from em_shared.errors import UnavailableError


@cache
def release() -> str:
    """The version and a digest of the source, since clones at two commits may share a version."""
    source = hashlib.sha256()
    for package in em_shared, em_coordinator:
        for path in sorted(Path(package.__path__[0]).rglob("*.py"), key=Path.as_posix):
            source.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"multinode-em {version('multinode-em')} (source {source.hexdigest()[:8]})"


def mismatch(others: dict[str, str], ours: str) -> UnavailableError:
    """`others` says what each process has."""
    lines = "".join(f"\n  {process} has {theirs}" for process, theirs in others.items())
    return UnavailableError(
        f"The Dask cluster does not match its client, which has {ours}.{lines}\n"
        "Install the same version for the scheduler and for each worker, and restart them."
    )


def on_same_release(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, but it raises UnavailableError in a process that runs other code."""
    return partial(_call_if, release(), function)


def _call_if(expected: str, function: Callable[..., Any], *arguments: Any) -> Any:
    if release() != expected:
        raise mismatch({f"A worker on {socket.gethostname()}": release()}, expected)
    return function(*arguments)
