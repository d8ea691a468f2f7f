"""From a partition to parameters with the clusters' means and covariances."""

import math

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.errors import DegenerateError
from em_shared.families import Constraints, Skew
from em_shared.kernels.compiling import Entry, Indices, Matrix, Vector, kernel
from em_shared.kernels.matrices import add_outer, combine, diagonal, factor
from em_shared.kernels.scratch import clear, flat, take, with_work
from em_shared.kernels.values import (
    INDEFINITE,
    SOUND,
    Factored,
    Rules,
    check,
    copy_mixture,
    empty_like,
    empty_mixture,
    factor_omega,
    factor_sigma,
    mixture_of,
    rules_of,
    total_of,
)
from em_shared.mixture import Mixture, Shape
from em_shared.steps.lifting import lift
from em_shared.steps.sigma import conform

START_NU = 20.0
_MEAN_U = math.sqrt(2 / math.pi)
_VARIANCE_U = 1 - 2 / math.pi
# A zero column of delta is a saddle point that EM never leaves, so every column starts long: it
# explains this share of the variance in its direction.
_SKEW_SHARE = 0.5
_SEARCH_STEPS = 10


def from_partition(
    rows: Array,
    weights: Array | None,
    clusters: Integers,
    shape: Shape,
    constraints: Constraints,
    nu: float | None,
    rng: np.random.Generator | None = None,
    compact: bool = False,
) -> Mixture:
    """A negative cluster leaves a row out.

    Without `rng` the skew directions follow the clusters' own axes. With it they are searched
    for from random ones, which gives the race other starts from the same partition.
    """
    rows, clusters = (
        np.ascontiguousarray(rows, np.float64),
        np.ascontiguousarray(clusters, np.int64),
    )
    assert clusters.max() < shape.g  # The kernel would write beyond its arrays.
    weights = np.ones(len(rows)) if weights is None else np.ascontiguousarray(weights, np.float64)
    start = empty_mixture(*shape, 1 if compact else shape.p)
    if not with_work(_moments, rows, weights, clusters, start):
        raise DegenerateError("a cluster of the first partition is empty")
    for k in range(shape.g if shape.q else 0):
        members = clusters == k
        share, centred = weights[members] / start.weights[k], rows[members] - start.mu[k]
        start.delta[k] = _skew(
            centred, share, start.sigma[k], shape.q, constraints.family.skew, rng
        )
    rules, out = rules_of(constraints, shape.q), empty_like(start)
    check(with_work(_complete, start, nu or START_NU, rules, out))
    return mixture_of(out, compact)


@Entry
def _moments(work: Vector, rows: Matrix, weights: Vector, clusters: Indices, out: Factored) -> bool:
    """Each cluster's weight, mean and covariance. False if one has no weight."""
    (n, p), g = rows.shape, len(out.nu)
    centred, work = take(work, (n, p))
    overall, work = take(work, (p,))
    borrowed, work = take(work, (p,))
    clear(out.weights)
    clear(out.mu)
    clear(out.sigma)
    clear(overall)
    for i in range(n):
        k = clusters[i]
        if k >= 0:
            out.weights[k] += weights[i]
            combine(1.0, out.mu[k], weights[i], rows[i])
    for k in range(g):
        if not out.weights[k] > 0.0:
            return False
        combine(1.0 / out.weights[k], out.mu[k], 0.0, out.mu[k])
        count = 0
        for i in range(n):
            if clusters[i] == k:
                root = math.sqrt(weights[i] / out.weights[k])
                for j in range(p):
                    centred[count, j] = (rows[i, j] - out.mu[k, j]) * root
                count += 1
        add_outer(out.sigma[k], 1.0, centred[:count].T, centred[:count].T)
    whole = total_of(out.weights)
    for j in range(p):
        mean = within = 0.0
        for k in range(g):
            mean += out.weights[k] / whole * out.mu[k, j]
            within += out.weights[k] / whole * diagonal(out.sigma[k])[j]
        for k in range(g):
            gap = out.mu[k, j] - mean
            overall[j] += out.weights[k] / whole * (diagonal(out.sigma[k])[j] + gap * gap)
        # A wild value makes the overall variance huge, and a prior would pass that on to all.
        borrowed[j] = 0.01 * (overall[j] if overall[j] > 0.0 else 1.0)
        if 1e-20 * overall[j] < within < borrowed[j]:
            borrowed[j] = within
    for k in range(g):
        _regularise(work, out.sigma[k], overall, borrowed)
    return True


@kernel
def _regularise(work: Vector, covariance: Matrix, overall: Vector, borrowed: Vector) -> None:
    """A cluster of too few or of tied rows borrows a little spread from all the rows."""
    factors, work = take(work, (2, len(covariance), covariance.shape[1]))
    is_sound = factor(work, covariance, factors[0], factors[1])
    variances, pivots = diagonal(covariance), diagonal(factors[0])
    for j in range(len(overall)):
        is_sound &= (
            variances[j] > 1e-20 * overall[j] and pivots[j] * pivots[j] > 1e-9 * variances[j]
        )
    for j in range(0 if is_sound else len(overall)):
        variances[j] += borrowed[j]


@Entry
def _complete(work: Vector, moments: Factored, nu: float, rules: Rules, start: Factored) -> int:
    """From the clusters' weights, means and covariances, and a delta, to a mixture with those."""
    g, p, q = start.delta.shape
    copy_mixture(moments, start)
    pooled, work = take(work, start.sigma.shape[1:])
    total = total_of(moments.weights)
    clear(pooled)
    for k in range(g):
        start.weights[k], start.nu[k] = moments.weights[k] / total, nu
        add_outer(start.sigma[k], -_VARIANCE_U, start.delta[k], start.delta[k])
        for j in range(p):
            start.mu[k, j] -= _MEAN_U * total_of(start.delta[k, j])
        for j in range(len(rules.ridge)):
            diagonal(start.sigma[k])[j] += rules.ridge[j]
        combine(1.0, flat(pooled), start.weights[k], flat(start.sigma[k]))
    for k in range(g if rules.prior_rows else 0):
        share = rules.prior_rows / (moments.weights[k] + rules.prior_rows)
        combine(1.0 - share, flat(start.sigma[k]), share, flat(pooled))
    conform(work, start.sigma, start.weights, rules)
    for k in range(g):
        if not factor_sigma(work, start, k):
            return INDEFINITE
    if (q or len(rules.floor)) and lift(work, start, rules):
        return INDEFINITE
    return factor_omega(work, start) if q else SOUND


def _skew(
    centred: Array,
    share: Array,
    covariance: Array,
    q: int,
    skew: Skew,
    rng: np.random.Generator | None,
) -> Array:
    """(p, q) delta, each column pointing towards the longer tail."""
    if covariance.shape[1] < len(covariance):  # compact
        spread = np.sqrt(covariance)
        return np.asarray(spread * _pointing(centred / spread.T, share, q, rng))
    spread = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    # The symmetric root of the correlation, so that each whitened axis stays close to a column.
    root = spread[:, None] * (vectors * np.sqrt(values) @ vectors.T)
    inverse = vectors / np.sqrt(values) @ vectors.T / spread
    white = centred @ inverse.T
    if skew is Skew.DIAGONAL:
        signs = _signs(share @ _cubed(centred))
        if rng is not None:
            signs = _signs(share @ _cubed(white)) * rng.choice([1, -1], size=q, p=[0.75, 0.25])
        sizes = signs / np.linalg.norm(inverse, axis=0)
        return np.diag(sizes * _length(inverse * sizes))
    return np.asarray(root @ _pointing(white, share, q, rng))


def _pointing(white: Array, share: Array, q: int, rng: np.random.Generator | None) -> Array:
    """(p, q) delta in whitened space."""
    directions = _directions(white, share, q, rng)
    return directions * _signs(share @ _cubed(white @ directions)) * _length(directions)


def _cubed(values: Array) -> Array:
    return values * values * values  # A power takes many times as long.


def _directions(white: Array, share: Array, q: int, rng: np.random.Generator | None) -> Array:
    """(p, q) unit directions in whitened space, orthogonal as far as there is room."""
    p = white.shape[1]
    if rng is None:
        skewness = share @ _cubed(white)
        order = np.argsort(-np.abs(skewness), kind="stable")
        if q == p:
            return np.eye(p)
        # Beyond p directions, the cosines only serve to make the columns differ.
        axes = np.cos(np.outer(1 + np.arange(p), 1 + np.arange(q) - p))
        axes[:, :p] = np.arange(p)[:, None] == order[:q]
        if q < p:
            axes[:, 0] += share * (white**2).sum(axis=1) @ white * _signs(skewness[order[:1]])
            return np.asarray(np.linalg.qr(axes)[0])
        return np.asarray(axes)
    # The U are independent and skewed, so a few steps of skewness-based ICA point towards them.
    directions = _orthonormal(rng.standard_normal((p, q)))
    for _ in range(rng.integers(_SEARCH_STEPS)):
        directions = _orthonormal(white.T * share @ (white @ directions) ** 2 + 1e-3 * directions)
    return directions


def _orthonormal(matrix: Array) -> Array:
    if matrix.shape[1] == 1:
        return np.asarray(matrix / np.linalg.norm(matrix))
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(left @ right)


def _length(directions: Array) -> float:
    size = np.linalg.norm(directions, 2 if directions.shape[1] > 1 else None)
    return math.sqrt(_SKEW_SHARE / _VARIANCE_U) / float(size)


def _signs(values: Array) -> Array:
    return np.where(values < 0, -1.0, 1.0)
