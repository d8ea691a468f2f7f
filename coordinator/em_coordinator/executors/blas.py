"""Keeping BLAS to one thread while any executor runs steps, and then putting it back."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController


class _Limit:
    """The setting is the whole process's, so only the last holder to leave may restore it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._restore = ExitStack()
        self._libraries: ThreadpoolController | None = None
        self._modules = 0

    @contextmanager
    def held(self) -> Iterator[None]:
        import scipy.linalg  # noqa: F401 - it brings the BLAS that the kernels call

        with self._lock:
            # Finding the libraries takes milliseconds, and a new one comes only with an import.
            stale = self._modules != len(sys.modules)
            if stale or self._libraries is None:
                self._libraries = ThreadpoolController().select(user_api="blas")
                self._modules = len(sys.modules)
            if stale or not self._holders:
                self._restore.enter_context(self._libraries.limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._restore.close()


single_threaded_blas = _Limit().held
