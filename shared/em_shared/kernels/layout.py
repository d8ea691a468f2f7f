"""The arrays that the stages of the E-step kernel share, and the contract of an orthant stage.

An orthant stage serves one component on one tile of rows. With a = (nu + p)/2, let
V ~ Gamma(a, rate a) and Z | V ~ N_q(h √V, R), where R is a correlation matrix. The stage finds
P = Pr(Z >= 0) and moments given that event:

    in    x[1 + i] = h_i     state[SHARE]
    out   x[1 + i] = m_i = E[√V Z_i] / E[V]     spread[i, j] = E[Z_i Z_j] - E[V] m_i m_j
          state[LOG_JOINT] += log P     state[MEAN_V], state[DRIFT], state[VARIANCE]

Its outputs for a row whose SHARE is below NEGLIGIBLE are never used.
"""

from typing import NamedTuple

from em_shared.kernels.compiling import Indices, Matrix, Stack, Vector, inline

# The rows of Tile.state.
LOG_JOINT = 0  # log(weight × density)
LOG_RATIO = 1  # log(a/b), with b = (nu + d)/2: W is V a/b
RATIO = 2  # a/b
SHARE = 3  # log of an upper bound on the posterior; it says what accuracy the row needs
MEAN_V = 4  # E[V]
DRIFT = 5  # E[log V], less its value without the event
VARIANCE = 6  # of log P, when it is sampled
TAU = 7  # posterior
DISTANCE = 8  # d
STATE_ROWS = 9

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
    """What follows from a mixture, and is the same for all rows."""

    scalars: Matrix  # (g, SCALARS)
    skew: Stack  # (g, q, p) maps z to h at a/b = 1; for a diagonal sigma, y - mu
    u_scale: Matrix  # (g, q) √Λ_ii: √W U_i is this times Z_i
    correlation: Stack  # (g, q, q) R
    precision: Stack  # (g, q, q) the inverse of R
    tables: Stack  # (g, 2, TERMS) of the t's tail


class Cells(NamedTuple):
    """The input. An empty array stands for one that is absent."""

    values: Matrix  # (n, all columns)
    columns: Indices  # (p,) the ones to read; absent for all
    rows: Indices  # the ones to read; absent for all
    weights: Vector  # (n,)
    labels: Indices  # (n,)
    log_joint: Matrix  # (n, g) from other tasks, when this one integrates a single component
    has_holes: bool  # `rows` then keeps those with the same holes together


class Task(NamedTuple):
    first: int  # the components to integrate and sum over
    stop: int
    points: int  # of a sampled integral, for a row that the component may own outright
    key: int  # added to a row's index, it seeds that row's points
    anchor: float  # sums are rounded to multiples of its ulp
    least_share: float  # every component is integrated as if it might own e^this of a row
    cutoff: float  # a sampled integral leaves out a component that owns less than e^this


class Tile(NamedTuple):
    """Scratch for a few hundred rows, which lie along the last axis."""

    columns: Matrix  # (p, rows)
    x: Stack  # (g, 1 + q + p, rows): 1, U and z. For a diagonal sigma, z is not kept.
    spread: Stack  # (g, q (q + 1)/2, rows): a lower triangle, row by row
    state: Stack  # (g, STATE_ROWS, rows)
    weight: Vector  # (rows,) -1 in the padding
    number: Indices  # (rows,) each one's index in Cells.values


class ScoreArrays(NamedTuple):
    """With these, the sweep gives them in place of sums."""

    log_joint: Matrix  # (n, g)
    variance: Vector  # (n,)
    mean_u: Stack  # (n, g, q) E[U]; absent unless cells are imputed, and the rest is then void


@inline
def padded(size: int, multiple: int) -> int:
    return (size + multiple - 1) // multiple * multiple
