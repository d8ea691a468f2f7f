"""How kernels are compiled, and how the result is kept on disk.

Numba's own cache writes an index and numbered files apart, with no lock and no checksum, so it can
return another variant's code. Nor does it notice a change to a function in another file. Here each
variant is one file, which is renamed into place and proves what it is before it is loaded.

Compiled code freezes the functions and constants that it reads. They must all live in this package,
whose source is part of the key.
"""

import hashlib
import inspect
import logging
import os
import pickle
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy
import platformdirs
import scipy
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock

from em_shared.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger("em_shared.kernels")

# Python's error model would test every division. Without the runtime (_nrt) nothing counts
# references, and nothing can allocate: callers bring the scratch arrays.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
INNER_OPTIONS = {**_OPTIONS, "no_cpython_wrapper": True}
# Those of Numba's settings that change the code.
_SETTINGS = (
    "OPT",
    "BOUNDSCHECK",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "DEBUGINFO_DEFAULT",
    "USING_SVML",
)
_SEAL_BYTES = hashlib.sha256().digest_size


def kernel(function: Function) -> Function:
    """A function that only other kernels call."""
    return cast("Function", numba.njit(**INNER_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A small kernel that becomes part of its caller's loop."""
    return cast("Function", numba.njit(forceinline=True, **INNER_OPTIONS)(function))


class Entry:
    """A kernel that Python calls. Each variant is compiled on first use and cached on disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.dispatcher = numba.njit(**_OPTIONS)(function)
        self.variants: dict[str, Callable[..., Any]] = {}
        self._name = f"{function.__module__}.{function.__name__}"
        # The source is read now, since an upgrade may replace it while this process runs.
        self._source = _digest(Path(inspect.getfile(function)).read_bytes())
        self._folder = _cache_folder()

    def prepare(self, name: str, arguments: tuple[Any, ...]) -> None:
        """Put the code for arguments like these into `variants`. That code checks no types."""
        if numba.config.DISABLE_JIT:
            raise InputError(
                "NUMBA_DISABLE_JIT is set, but the kernels of multinode-em only run compiled. "
                "Unset it, or set it to 0."
            )
        signature = tuple(map(numba.typeof, arguments))
        with global_compiler_lock:
            if signature not in self.dispatcher.overloads:
                self._load_or_compile(name, signature)
            self.variants[name] = self.dispatcher.overloads[signature].entry_point

    def _load_or_compile(self, name: str, signature: tuple[Any, ...]) -> None:
        context = self.dispatcher.targetctx
        context.refresh()  # It registers the helpers that the code links to.
        key = repr((self._name, self._source, name, signature, _toolchain(context))).encode()
        file = _CacheFile(self._folder / f"{self._name}-{_digest(key)}", key)
        if (code := file.load(context)) is not None:
            context.insert_user_function(code.entry_point, code.fndesc, [code.library])
            self.dispatcher.add_overload(code)
            return
        _log.info("Compiling the kernels for %s. This happens once.", name)
        self.dispatcher.compile(signature)
        file.save(self.dispatcher.overloads[signature])


class _CacheFile:
    """A seal and then the code. The seal is a digest of the code, its key and its folder's name."""

    def __init__(self, path: Path, key: bytes) -> None:
        self._path, self._key = path, path.parent.name.encode() + key

    def load(self, context: Any) -> Any:
        """None if the file is absent, or if there is any doubt about it."""
        try:
            content = self._path.read_bytes()
        except OSError:
            return None
        seal, code = content[:_SEAL_BYTES], content[_SEAL_BYTES:]
        if seal == self._seal(code):
            with suppress(Exception):  # Unpickling can fail in any way.
                return CompileResult._rebuild(context, *pickle.loads(code))
        _log.info("The cached kernel %s is damaged, and will be replaced.", self._path)
        return None

    def save(self, compiled: Any) -> None:
        """Processes may do this at once: each writes a whole file, and the last one stays."""
        if compiled.library.has_dynamic_globals:
            _log.warning("%s holds addresses of this process, and is not cached.", self._path.name)
            return
        code = serialize.dumps(compiled._reduce())
        draft = self._path.with_name(f".{secrets.token_hex(8)}")
        try:
            draft.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(self._seal(code) + code)
            draft.replace(self._path)
        except OSError as error:
            _log.warning(
                "%s is not writable (%s), so every run compiles the kernels again. "
                "Set NUMBA_CACHE_DIR to a writable folder with room.",
                self._path.parent.parent,
                error.strerror,
            )
        finally:
            with suppress(OSError):
                draft.unlink()

    def _seal(self, code: bytes) -> bytes:
        return hashlib.sha256(self._key + code).digest()


def _toolchain(context: Any) -> tuple[object, ...]:
    """All but the source that decides the code. NumPy and SciPy compute its frozen tables."""
    return (
        context.codegen().magic_tuple(),  # the system, the processor and its features
        sys.version,
        [package.__version__ for package in (numba, llvmlite, numpy, scipy)],
        [getattr(numba.config, name) for name in _SETTINGS],
    )


def _cache_folder() -> Path:
    """It is named after the kernels' source, and may not exist yet."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    base = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("multinode-em")
    return Path(base) / f"kernels-{_digest(b''.join(path.read_bytes() for path in sources))}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
