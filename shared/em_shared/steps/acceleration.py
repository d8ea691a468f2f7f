"""Quasi-Newton acceleration of EM.

The EM step is the gradient times an inverse information matrix, so it serves as the initial
inverse Hessian of L-BFGS (Jamshidian and Jennrich 1997, their QN2). Every direction is a sum of
EM steps and of past moves, so it obeys whatever linear constraints they obey.

It moves in one vector of log weights, mu, delta, the Cholesky factor of sigma, and 1/nu. The
likelihood is close to quadratic in these, up to the bounds.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from em_shared.arrays import Array, symmetrised
from em_shared.errors import DegenerateError
from em_shared.families import Constraints, Parameter
from em_shared.mixture import Mixture
from em_shared.special import digamma_gap
from em_shared.steps import bounds
from em_shared.steps.m_step import Regression
from em_shared.sums import Sums

_PAIRS = 30


@dataclass(frozen=True, eq=False)
class Memory:
    """The latest point and the secant pairs before it."""

    here: Array  # (3, size): the point, the gradient there, and the EM step from it
    pairs: Array  # (3, pairs, size), oldest first: each move, and the fall of the other two

    def direction(self) -> Array:
        """The L-BFGS step, by the two-loop recursion written as two triangular solves."""
        _, slope, step = self.here
        moves, slope_falls, step_falls = self.pairs
        if not len(moves):
            return np.asarray(step)
        products = moves @ slope_falls.T
        inverse = np.linalg.inv(np.triu(products))
        alpha = inverse @ (moves @ slope)
        curvature = slope_falls[-1] @ step_falls[-1]
        scale = np.clip(products[-1, -1] / curvature, 1, 1e4) if curvature > 0 else 1.0
        base = scale * (step - alpha @ step_falls)
        beta = (np.diagonal(products) * alpha - slope_falls @ base) @ inverse
        return np.asarray(base + beta @ moves)

    def forgotten(self) -> "Memory":
        return replace(self, pairs=self.pairs[:, :0])


def remember(memory: Memory | None, mixture: Mixture, sums: Sums, updated: Mixture) -> Memory:
    """Add the point `mixture`, whose E-step gave `sums` and whose M-step gave `updated`."""
    point = to_vector(mixture)
    step = to_vector(updated) - point
    _lengthen_nu_step(step.reshape(mixture.g, -1), mixture, sums.variance > 0)
    here = np.array([point, gradient(mixture, sums), step])
    if memory is None:
        return Memory(here, np.empty((3, 0, len(point))))
    pair = memory.here - here
    pair[0] *= -1
    # A pair along which ℓ is not concave would make the direction point downhill.
    if not pair[0] @ pair[1] > 1e-10 * abs(pair[0] @ here[1]):
        return Memory(here, memory.pairs)
    return Memory(here, np.concatenate([memory.pairs[:, 1 - _PAIRS :], pair[:, None]], axis=1))


def _lengthen_nu_step(steps: Array, mixture: Mixture, sampled: bool) -> None:
    """Turn EM's step in 1/nu into about a scoring step.

    The rows tell about p(p + 2)/(nu + p)² of what W would, so EM crawls when nu is large. Past
    nu = 300, the error of a sampled integral would rule the lengthened step.
    """
    p, inverse = mixture.p, 1 / mixture.nu
    nu = np.minimum(mixture.nu, 300 if sampled else bounds.NU_MAX)
    longer = steps[:, -1] * (1 + nu * nu / (p * (p + 2)))
    target = np.clip(inverse + longer, 1 / bounds.NU_MAX, inverse + 0.1 + np.abs(steps[:, -1]))
    steps[:, -1] = np.where(
        longer == 0, 0, np.maximum(target, inverse / 10 if sampled else 0) - inverse
    )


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
        root = constraints.form.tidy_roots(table[:, -1 - p * p : -1].reshape(g, p, p))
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
