"""From a partition to parameters with the clusters' means and covariances."""

import math

import numpy as np

from em_shared.arrays import Array, Integers, diagonals
from em_shared.errors import DegenerateError
from em_shared.families import Constraints, Skew
from em_shared.mixture import Mixture
from em_shared.steps import bounds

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
    shape: tuple[int, int],
    constraints: Constraints,
    nu: float | None,
    rng: np.random.Generator | None = None,
) -> Mixture:
    """`shape` is (g, q), and a negative cluster leaves a row out.

    Without `rng` the skew directions follow the clusters' own axes. With it they are searched
    for from random ones, which gives the race other starts from the same partition.
    """
    (g, q), p = shape, rows.shape[1]
    counts, means = np.empty(g), np.empty((g, p))
    covariances, delta = np.empty((g, p, p)), np.zeros((g, p, q))
    overall = rows.var(axis=0)
    for k in range(g):
        members = clusters == k
        share = np.ones(members.sum()) if weights is None else weights[members]
        counts[k] = share.sum()
        if not counts[k] > 0:
            raise DegenerateError("a cluster of the first partition is empty")
        share = share / counts[k]
        means[k] = share @ rows[members]
        centred = rows[members] - means[k]
        covariances[k] = _regularised(centred.T * share @ centred, overall)
        if q:
            delta[k] = _skew(centred, share, covariances[k], q, constraints.family.skew, rng)
    scatter = (covariances - _VARIANCE_U * delta @ delta.mT) * counts[:, None, None]
    sigma = constraints.form.update((scatter + scatter.mT) / 2, counts)
    if q and not constraints.form.is_free:
        sigma += bounds.lift(sigma, delta, constraints)
    mu = means - _MEAN_U * delta.sum(axis=2)
    return Mixture(counts / counts.sum(), mu, sigma, delta, np.full(g, nu or START_NU))


def _regularised(covariance: Array, overall: Array) -> Array:
    """A cluster of too few or of tied rows borrows a little spread from all the rows."""
    spread = np.sqrt(diagonals(covariance))
    varies = (spread**2 > 1e-20 * overall).all()
    if varies and np.linalg.eigvalsh(covariance / np.outer(spread, spread))[0] > 1e-10:
        return covariance
    return covariance + np.diag(0.01 * np.where(overall > 0, overall, 1))


def _skew(
    centred: Array,
    share: Array,
    covariance: Array,
    q: int,
    skew: Skew,
    rng: np.random.Generator | None,
) -> Array:
    """(p, q) delta, each column pointing towards the longer tail."""
    spread = np.sqrt(diagonals(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    # The symmetric root of the correlation, so that each whitened axis stays close to a column.
    root = spread[:, None] * (vectors * np.sqrt(values) @ vectors.T)
    inverse = vectors / np.sqrt(values) @ vectors.T / spread
    white = centred @ inverse.T
    if skew is Skew.DIAGONAL:
        signs = _signs(share @ centred**3)
        if rng is not None:
            signs = _signs(share @ white**3) * rng.choice([1, -1], size=q, p=[0.75, 0.25])
        sizes = signs / np.linalg.norm(inverse, axis=0)
        return np.diag(sizes * _length(inverse * sizes))
    directions = _directions(white, share, q, rng)
    directions *= _signs(share @ (white @ directions) ** 3)
    return np.asarray(root @ directions * _length(directions))


def _directions(white: Array, share: Array, q: int, rng: np.random.Generator | None) -> Array:
    """(p, q) unit directions in whitened space, orthogonal as far as there is room."""
    p = white.shape[1]
    if rng is None:
        skewness = share @ white**3
        order = np.argsort(-np.abs(skewness), kind="stable")
        if q == p:
            return np.eye(p)
        # Beyond p directions, the cosines only serve to make the columns differ.
        axes = np.c_[np.eye(p)[:, order], np.cos(np.outer(1 + np.arange(p), 1 + np.arange(q)))][
            :, :q
        ]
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
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(left @ right)


def _length(directions: Array) -> float:
    return math.sqrt(_SKEW_SHARE / _VARIANCE_U) / float(np.linalg.norm(directions, 2))


def _signs(values: Array) -> Array:
    return np.where(values < 0, -1.0, 1.0)
