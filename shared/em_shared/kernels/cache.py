"""Compiled code on disk.

Numba's own cache writes an index and numbered files apart, with no lock and no checksum, so it can
return another function's code. Nor does it notice a change to a function in another file. Here each
entry is one file, which is renamed into place and proves what it is before it is loaded.

Compiled code freezes the functions and constants that it reads, so their source is in the key.
"""

import hashlib
import logging
import os
import pickle
import secrets
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy
import platformdirs
import scipy
from numba.core import serialize
from numba.core.compiler import CompileResult

_log = logging.getLogger("em_shared.kernels")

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


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _read_source() -> str:
    package = Path(__file__).parents[1]
    paths = [package / name for name in ("bounds.py", "integral.py", "special.py")]
    paths += [*package.glob("kernels/*.py"), *package.glob("steps/*.py")]
    return digest(b"".join(path.read_bytes() for path in sorted(paths)))


# It is read now, since an upgrade may replace the files while this process runs.
_SOURCE = _read_source()


def cache_folder() -> Path:
    """It is named after the kernels' source, and may not exist yet."""
    base = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("multinode-em")
    return Path(base) / f"kernels-{_SOURCE}"


class CacheFile:
    """A seal and then the code. The seal is a digest of the code and its key."""

    def __init__(self, name: str, identity: object, context: Any) -> None:
        self._context = context
        self._key = repr((name, identity, _SOURCE, _toolchain(context))).encode()
        self._path = cache_folder() / f"{name}-{digest(self._key)}"

    def load(self) -> Any:
        """None if the file is absent, or if there is any doubt about it."""
        try:
            content = self._path.read_bytes()
        except OSError:
            return None
        seal, code = content[:_SEAL_BYTES], content[_SEAL_BYTES:]
        if seal == self._seal(code):
            with suppress(Exception):  # Unpickling can fail in any way.
                return CompileResult._rebuild(self._context, *pickle.loads(code))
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
            if (folder := self._path.parent.parent) not in _UNWRITABLE:
                _UNWRITABLE.add(folder)
                _log.warning(
                    "%s is not writable (%s), so every run compiles the kernels again. "
                    "Set NUMBA_CACHE_DIR to a writable folder with room.",
                    folder,
                    error.strerror,
                )
        finally:
            with suppress(OSError):
                draft.unlink()

    def _seal(self, code: bytes) -> bytes:
        return hashlib.sha256(self._key + code).digest()


_UNWRITABLE: set[Path] = set()  # each is reported once


def _toolchain(context: Any) -> tuple[object, ...]:
    """All but the source that decides the code. NumPy and SciPy compute its frozen tables."""
    return (
        context.codegen().magic_tuple(),  # the system, the processor and its features
        sys.version,
        [package.__version__ for package in (numba, llvmlite, numpy, scipy)],
        [getattr(numba.config, name) for name in _SETTINGS],
    )
