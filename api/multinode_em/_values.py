"""Checking the values that a caller passes."""

from enum import StrEnum
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from em_shared.arrays import Array, diagonals, symmetrised
from em_shared.errors import DegenerateError, InputError
from em_shared.mixture import cholesky

Seed = int | np.random.Generator | np.random.RandomState | None
Member = TypeVar("Member", bound=StrEnum)

_ASYMMETRY = 1e-6  # as a correlation: what inverting a matrix in single precision leaves


def whole(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def optional_whole(name: str, value: object, least: int) -> int | None:
    return None if value is None else whole(name, value, least)


def real(name: str, value: object, least: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= least:
        raise InputError(f"{name} is {value!r}. Give a number of at least {least}.")
    return float(value)


def member(name: str, value: object, kind: type[Member]) -> Member:
    if not isinstance(value, str) or value not in list(kind):
        raise InputError(f"{name} is {value!r}. Choose from: {', '.join(kind)}.")
    return kind(value)


def listed(value: Any) -> list[Any]:
    """One value or several, as a list."""
    return [value] if isinstance(value, str) or not np.iterable(value) else list(value)


def numbers(name: str, value: ArrayLike, shape: tuple[int, ...] | None = None) -> Array:
    """A finite copy."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}). Correct it.") from error
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}. Give one of shape {shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return array


def positive_definite(name: str, matrices: Array) -> Array:
    spread = np.sqrt(np.abs(diagonals(matrices)))
    slack = _ASYMMETRY * spread[..., :, None] * spread[..., None, :]
    if (np.abs(matrices - matrices.mT) > slack).any():
        raise InputError(f"{name} is not symmetric. Correct it.")
    try:
        cholesky(matrices)
    except DegenerateError:
        raise InputError(f"{name} is not positive definite. Correct it.") from None
    return symmetrised(matrices)


def seed_of(random_state: Seed) -> int:
    """None draws from NumPy's global state, as in SciPy and scikit-learn."""
    if random_state is None:
        return int(np.random.randint(2**31 - 1))  # noqa: NPY002
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**63))
    return whole("random_state", random_state, 0)
