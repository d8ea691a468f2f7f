"""The two matrix products of the E-step, blocked so that their sums stay in registers."""

from em_shared.arrays import Array
from em_shared.kernels.compiling import kernel
from em_shared.kernels.lanes import LANES, load, maximum, minimum, splat, store, total

WHITEN_ROWS = 4
GRAM_ROWS = 3
# A row may lie this many scales away before its distance is cut short; squares then stay finite.
_FAR = 1e130


@kernel
def whiten(columns: Array, mu: Array, matrix: Array, width: int, out: Array, first: int) -> None:
    """out[first + i] = matrix[i] · (columns - mu), for a lower triangular matrix.

    `matrix` is padded with zero rows to a multiple of WHITEN_ROWS, and `out` has room for them.
    """
    p = len(mu)
    for i in range(0, p, WHITEN_ROWS):
        for at in range(0, width, LANES):
            z0 = z1 = z2 = z3 = splat(0.0)
            for j in range(min(i + WHITEN_ROWS, p)):
                r = load(columns, (j, at)) - mu[j]
                z0 += r * matrix[i, j]
                z1 += r * matrix[i + 1, j]
                z2 += r * matrix[i + 2, j]
                z3 += r * matrix[i + 3, j]
            store(out, (first + i, at), minimum(maximum(z0, -_FAR), _FAR))
            store(out, (first + i + 1, at), minimum(maximum(z1, -_FAR), _FAR))
            store(out, (first + i + 2, at), minimum(maximum(z2, -_FAR), _FAR))
            store(out, (first + i + 3, at), minimum(maximum(z3, -_FAR), _FAR))


@kernel
def add_gram(x: Array, width: int, anchor: float, out: Array) -> None:
    """out[i, j] += x[i] · x[j], at least for i >= j. The size of `out` divides by GRAM_ROWS.

    Every sum starts at `anchor`, which rounds each product to a multiple of the anchor's ulp.
    """
    for i in range(0, len(out), GRAM_ROWS):
        for j in range(0, i + 1, GRAM_ROWS):
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = splat(anchor)
            for at in range(0, width, LANES):
                b0, b1, b2 = load(x, (j, at)), load(x, (j + 1, at)), load(x, (j + 2, at))
                a = load(x, (i, at))
                s00, s01, s02 = s00 + a * b0, s01 + a * b1, s02 + a * b2
                a = load(x, (i + 1, at))
                s10, s11, s12 = s10 + a * b0, s11 + a * b1, s12 + a * b2
                a = load(x, (i + 2, at))
                s20, s21, s22 = s20 + a * b0, s21 + a * b1, s22 + a * b2
            out[i, j] += total(s00 - anchor)
            out[i + 1, j] += total(s10 - anchor)
            out[i + 1, j + 1] += total(s11 - anchor)
            out[i + 2, j] += total(s20 - anchor)
            out[i + 2, j + 1] += total(s21 - anchor)
            out[i + 2, j + 2] += total(s22 - anchor)
            if i > j:
                out[i, j + 1] += total(s01 - anchor)
                out[i, j + 2] += total(s02 - anchor)
                out[i + 1, j + 2] += total(s12 - anchor)
