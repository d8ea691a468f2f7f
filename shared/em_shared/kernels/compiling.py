"""How kernels are compiled, and where the result is kept."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger("em_shared.kernels")

# Python's error model would test every division. Without the runtime (_nrt) nothing counts
# references, and nothing can allocate: callers bring the scratch arrays.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
INNER_OPTIONS = {**_OPTIONS, "no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """A function that only other kernels call."""
    return cast("Function", numba.njit(**INNER_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A small kernel that becomes part of its caller's loop."""
    return cast("Function", numba.njit(forceinline=True, **INNER_OPTIONS)(function))


class Entry:
    """A kernel that Python calls. Each variant is compiled on first use and cached on disk."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.dispatcher = numba.njit(**_OPTIONS)(function)
        self.variants: dict[str, Callable[..., None]] = {}
        # Numba reads the folder from its global settings, once, here.
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _cache_folder()
        try:
            if numba.config.CACHE_DIR:
                self.dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = previous

    def prepare(self, name: str, arguments: tuple[Any, ...]) -> None:
        """Put the code for arguments like these into `variants`. It checks no types."""
        signature = tuple(map(numba.typeof, arguments))
        with global_compiler_lock, event.install_listener("numba:compile", _Announcer(name)):
            try:
                self.dispatcher.compile(signature)
            except OSError as error:  # The code is ready by the time that saving it fails.
                _log.warning("The compiled kernels could not be cached: %s", error)
            self.variants[name] = self.dispatcher.compile(signature)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Numba raises this event only when the cache has missed."""

    def __init__(self, name: str) -> None:
        self._pending = [name]

    def on_start(self, _: object) -> None:
        if self._pending:
            _log.info("Compiling the kernels for %s. This happens once.", self._pending.pop())

    def on_end(self, _: object) -> None:
        pass


def _cache_folder() -> str:
    """A writable folder named after the kernels' source, or "" if there is none.

    Numba's own cache would not notice a change to a function in another file.
    """
    sources = sorted(Path(__file__).parent.glob("*.py"))
    version = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    base = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("multinode-em")
    folder = Path(base) / f"kernels-{version}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        _log.warning(
            "%s is not writable, so every run compiles the kernels again. "
            "Set NUMBA_CACHE_DIR to a writable folder.",
            base,
        )
        return ""
    return str(folder)
