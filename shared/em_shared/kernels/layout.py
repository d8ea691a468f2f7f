"""The arrays that the stages of the E-step kernel share, and the contract of an orthant stage.

An orthant stage serves one component on one tile of rows. With a = (nu + p)/2, let
V ~ Gamma(a, rate a) and Z | V ~ N_q(h √V, R), where R is a correlation matrix. The stage finds
P = Pr(Z >= 0) and moments given that event:

    in    x[1 + i] = h_i     state[SHARE]
    out   x[1 + i] = m_i = E[√V Z_i] / E[V]     spread[i, j] = E[Z_i Z_j] - E[V] m_i m_j
          state[LOG_JOINT] += log P     state[MEAN_V], state[DRIFT], state[VARIANCE]

Its outputs for a row whose SHARE is below NEGLIGIBLE are never used.
"""

import math
from typing import NamedTuple

import numpy as np

from em_shared.arrays import Array, Integers

# The rows of Tile.state.
LOG_JOINT = 0  # log(weight × density)
LOG_RATIO = 1  # log(a/b), with b = (nu + d)/2: W is V a/b
RATIO = 2  # a/b
SHARE = 3  # log of an upper bound on the posterior; it says what accuracy the row needs
MEAN_V = 4  # E[V]
DRIFT = 5  # E[log V], less its value without the event
VARIANCE = 6  # of log P, when it is sampled
TAU = 7  # posterior
STATE_ROWS = 8

# The columns of Terms.scalars.
LOG_SCALE = 0  # log(weight × 2^q × the constant of the symmetric density)
INVERSE_NU = 1
KAPPA = 2  # 1/(nu + p)
LOG_PEAK_RATIO = 3  # log(1 + p/nu)
MEAN_LOG_V = 4  # ψ(a) - log a
T_PEAK = 5  # the density at 0 of a t with 2a degrees of freedom
LOG_GAMMA_PEAK = 6  # the log-density of log V at 0
ENTROPY_BOUND = 7  # the constant in the lower bound on log P
SCALARS = 8

# A component that owns less than e^-21 = 8e-10 of a row is not integrated there.
NEGLIGIBLE = -21.0
IMPOSSIBLE = -1e300  # a finite stand-in for log 0


class Terms(NamedTuple):
    """A mixture as the kernel wants it."""

    mu: Array  # (g, p)
    whitening: Array  # (g, p padded, p)
    scalars: Array  # (g, SCALARS)
    skew: Array  # (g, q, p) maps z to h at a/b = 1
    u_scale: Array  # (g, q) √Λ_ii: √W U_i is this times Z_i
    correlation: Array  # (g, q, q) R
    precision: Array  # (g, q, q) the inverse of R


class Rows(NamedTuple):
    """The input. An empty array stands for one that is absent."""

    cells: Array  # (n, all columns)
    columns: Integers  # (p,) the ones to read
    picks: Integers  # the rows to read; absent for all
    weights: Array  # (n,)
    labels: Integers  # (n,)
    log_joint: Array  # (n, g) from other tasks, when this one integrates a single component


class Tile(NamedTuple):
    """Scratch for a few hundred rows, which lie along the last axis."""

    columns: Array  # (p, rows)
    x: Array  # (g, 1 + q + p padded, rows): 1, U and z
    spread: Array  # (g, q (q + 1)/2, rows): a lower triangle, row by row
    state: Array  # (g, STATE_ROWS, rows)
    weight: Array  # (rows,) -1 in the padding
    number: Integers  # (rows,) each one's index in Rows.cells


class Output(NamedTuple):
    """Sums are added to. Either they or the scores are absent."""

    totals: Array  # (2,) ℓ and its variance
    counts: Array  # (g, 2) Sums.counts and Sums.tails
    moments: Array  # (g, padded, padded) lower triangles
    log_joint: Array  # (n, g)
    variance: Array  # (n,)
    mean_u: Array  # (n, g, q) E[WU]/E[W], with the scores; absent unless cells are imputed


def padded(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def scratch(*shape: int) -> Array:
    """Zeros that start on a cache line: a vector that straddles two costs twice."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)
