"""A mixture as one vector, in which acceleration moves: log weights, mu, delta, the Cholesky
factor of sigma, and 1/nu. The likelihood is close to quadratic in these, up to the bounds."""

from functools import cache

import numpy as np

from em_shared.arrays import Array, symmetrised
from em_shared.errors import DegenerateError
from em_shared.families import Constraints, Covariance, Parameter
from em_shared.mixture import Mixture
from em_shared.special import digamma_gap
from em_shared.steps import bounds
from em_shared.steps.regression import Regression
from em_shared.sums import Sums


def to_vector(mixture: Mixture) -> Array:
    return _pack(
        np.log(mixture.weights), mixture.mu, mixture.delta, mixture.sigma_root, 1 / mixture.nu
    )


def gradient(mixture: Mixture, sums: Sums) -> Array:
    """The gradient of ℓ, which is that of the expected log-likelihood (Fisher's identity)."""
    fit, whitening, counts = Regression.of(mixture, sums), mixture.sigma_whitening, sums.counts
    slopes = whitening.mT @ (whitening @ fit.cross)
    excess = whitening @ fit.scatter @ whitening.mT - counts[:, None, None] * np.eye(mixture.p)
    tails = [
        0.0 if nu == np.inf else nu / 2 * (tail - count * nu * digamma_gap(nu / 2))
        for nu, tail, count in zip(mixture.nu.tolist(), sums.tails, counts, strict=True)
    ]
    root = whitening.mT @ excess * _lower_triangle(mixture.p)
    weights = counts - counts.sum() * mixture.weights
    return _pack(weights, slopes[:, :, 0], slopes[:, :, 1:], root, np.array(tails))


def from_vector(vector: Array, like: Mixture, constraints: Constraints) -> Mixture:
    """The mixture at this vector, brought within the bounds. What is not free comes from `like`."""
    if not np.abs(vector).max() < 1e150:
        raise DegenerateError("the step is too long")
    (g, p, q), frees = like.delta.shape, constraints.frees
    table = vector.reshape(g, -1)
    weights, mu, sigma, delta, nu = like.arrays
    if frees(Parameter.WEIGHT):
        weights = np.exp(np.maximum(table[:, 0] - table[:, 0].max(), -300))
        weights /= weights.sum()
    if frees(Parameter.MU):
        mu = table[:, 1 : 1 + p].copy()
    if frees(Parameter.DELTA):
        delta = table[:, 1 + p : 1 + p + p * q].reshape(g, p, q).copy()
    if frees(Parameter.SIGMA):
        root = table[:, -1 - p * p : -1].reshape(g, p, p)
        # Entries that must be equal may have come to differ by rounding.
        if constraints.covariance is Covariance.TIED:
            root = np.repeat(root[:1], g, axis=0)
        elif constraints.covariance is Covariance.SPHERICAL:
            root = root[:, :1, :1] * np.eye(p)
        sigma = symmetrised(root @ root.mT)
        if q:
            sigma += bounds.lift(sigma, delta, constraints)
    if frees(Parameter.NU):
        nu = 1 / np.clip(table[:, -1], 1 / bounds.NU_MAX, 1 / bounds.NU_MIN)
    return Mixture(weights, mu, sigma, delta, nu)


def _pack(*parts: Array) -> Array:
    g = len(parts[0])
    return np.concatenate([part.reshape(g, -1) for part in parts], axis=1).ravel()


@cache
def _lower_triangle(p: int) -> Array:
    return np.tri(p)
