"""Lets a long item notice that nobody waits for it any more."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager


class _Current(threading.local):
    is_wanted: Callable[[], bool] | None = None


_CURRENT = _Current()


@contextmanager
def cancellable(is_wanted: Callable[[], bool]) -> Iterator[None]:
    """Within this block, on this thread, `check_wanted` asks this function."""
    previous, _CURRENT.is_wanted = _CURRENT.is_wanted, is_wanted
    try:
        yield
    finally:
        _CURRENT.is_wanted = previous


def check_wanted() -> None:
    if _CURRENT.is_wanted is not None and not _CURRENT.is_wanted():
        raise CancelledError
