"""Array types, and the few operations on stacks of matrices that NumPy lacks, and checks of a
caller's arrays."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from em_shared.errors import DegenerateError, InputError

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

_ASYMMETRY = 1e-6  # as a correlation: what inverting a matrix in single precision leaves


def symmetrised(matrices: Array) -> Array:
    """Remove the asymmetry that rounding leaves in a stack of symmetric matrices."""
    return 0.5 * (matrices + matrices.mT)


def diagonals(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def diagonal_matrices(vectors: Array) -> Array:
    return vectors[..., None] * np.eye(vectors.shape[-1])


def cholesky(matrices: Array) -> Array:
    try:
        root = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        root = None
    if root is None or not np.isfinite(root).all():
        raise DegenerateError("a scale matrix is not positive definite")
    return np.asarray(root, dtype=np.float64)


def lower_inverse(roots: Array) -> Array:
    # Inverting the transpose needs no pivoting, so the zeros stay exact, and dividing by the
    # diagonal first makes the rounding independent of the columns' units.
    scale = diagonals(roots)[..., None]
    return np.ascontiguousarray((np.linalg.inv((roots / scale).mT) / scale).mT)


def numbers(name: str, value: ArrayLike) -> Array:
    """A finite copy."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}). Correct it.") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return array


def shaped(name: str, array: Array, shape: tuple[int, ...]) -> Array:
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}. Give one of shape {shape}.")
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


def evenly_by_weight(weights: Array, size: int) -> Integers:
    """Rows that stand for weighted ones: each comes about as often as it weighs."""
    ends = np.cumsum(weights)
    return np.asarray(np.searchsorted(ends, (np.arange(size) + 0.5) * (ends[-1] / size)))
