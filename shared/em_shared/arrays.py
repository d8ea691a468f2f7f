"""Array types, and the few operations on stacks of matrices that NumPy lacks."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


def symmetrised(matrices: Array) -> Array:
    """Remove the asymmetry that rounding leaves in a stack of symmetric matrices."""
    return 0.5 * (matrices + matrices.mT)


def diagonals(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def diagonal_matrices(vectors: Array) -> Array:
    return vectors[..., None] * np.eye(vectors.shape[-1])
