"""Failures and warnings as Python's callers meet them."""

from collections.abc import Iterator
from contextlib import contextmanager

from em_shared.errors import EmError


class FlatDataWarning(UserWarning):
    """The rows do not vary in every direction, so the fit added a little variance."""


@contextmanager
def python_errors() -> Iterator[None]:
    """An error that leaves this block names Python's parameters, not the command's flags."""
    try:
        yield
    except EmError as error:
        error.is_in_python = True
        raise
