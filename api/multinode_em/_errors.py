"""Failures and warnings as Python's callers meet them."""

import logging
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from em_shared.errors import EmError
from em_shared.messages import in_python

_OWN_MODULES = "multinode_em", "em_coordinator", "em_shared", "logging", "structlog", "contextlib"


class FitWarning(UserWarning):
    """What `em-coordinator` would print as a warning: about the data, the fit or the workers."""


class FlatDataWarning(FitWarning):
    """The rows do not vary in every direction, so the fit added a little variance."""


def warn(text: str, category: type[Warning] = FitWarning) -> None:
    """In Python's words, and as from the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _OWN_MODULES:
        frame, level = frame.f_back, level + 1
    warnings.warn(in_python(text), category, stacklevel=level)


def warn_of_ridge(flatness: str) -> None:
    if flatness:
        warn(flatness, FlatDataWarning)


class _Forwarder(logging.Handler):
    """Turns logged warnings into Python's. A filter may make one raise, so only the caller's own
    thread does that; those of the engine's threads wait for the end of the call."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._caller, self.waiting = threading.get_ident(), list[str]()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage() if record.args else record.msg
        if record.thread == self._caller:
            warn(text)
        elif (record.threadName or "").startswith("em-"):
            self.waiting.append(text)


@contextmanager
def in_python_words() -> Iterator[None]:
    """The errors and warnings of this block name Python's parameters, not the command's flags."""
    logger, forwarder = logging.getLogger("em_coordinator"), _Forwarder()
    logger.addHandler(forwarder)
    try:
        yield
    except EmError as error:
        error.is_in_python = True
        raise
    finally:
        logger.removeHandler(forwarder)
    for text in dict.fromkeys(forwarder.waiting):
        warn(text)
