"""Checking the values that a caller passes."""

import os
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from em_shared.errors import InputError

FileName = str | os.PathLike[str]
Seed = int | np.random.Generator | np.random.RandomState | None
Member = TypeVar("Member")


def whole(name: str, value: object, least: int) -> int:
    if isinstance(value, float) and value.is_integer():  # as every plain number from R is
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def optional_whole(name: str, value: object, least: int) -> int | None:
    return None if value is None else whole(name, value, least)


def real(name: str, value: object, least: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= least:
        raise InputError(f"{name} is {value!r}. Give a number of at least {least}.")
    return float(value)


def member(name: str, value: object, kind: Iterable[Member]) -> Member:
    named = {str(each): each for each in kind}
    if not isinstance(value, str) or value not in named:
        raise InputError(f"{name} is {value!r}. Choose from: {', '.join(named)}.")
    return named[value]


def as_list(value: Any) -> list[Any]:
    """One value or several, as a list."""
    return [value] if isinstance(value, str) or not np.iterable(value) else list(value)


def seed_of(random_state: Seed) -> int:
    """None draws from NumPy's global state, as in SciPy and scikit-learn."""
    if random_state is None:
        return int(np.random.randint(2**31 - 1))  # noqa: NPY002
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**63))
    return whole("random_state", random_state, 0)
