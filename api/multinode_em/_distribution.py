"""The CFUST distribution, frozen, in the manner of scipy.stats."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from em_coordinator.data.dataset import LARGEST_VALUE
from em_coordinator.engine.predict import log_densities
from em_shared import distribution, quantiles
from em_shared.arrays import Array, numbers, positive_definite, shaped
from em_shared.distribution import draw
from em_shared.errors import InputError
from em_shared.integral import MAX_SKEW_RANK
from em_shared.mixture import Mixture
from multinode_em._values import Seed, as_list, real, seed_of, whole


class cfust:
    """The canonical fundamental skew t distribution in p dimensions, with q skew directions.

        W ~ Gamma(nu/2, rate nu/2)    U | W ~ |N_q(0, I/W)|    Y | U, W ~ N_p(mu + delta U, sigma/W)

    Parameters
    ----------
    mu : (p,) array, or a number for p = 1
        The location.
    sigma : (p, p) array, its (p,) diagonal, or a multiple of the identity
        The scale, positive definite.
    delta : (p, q) array, or None for no skewness
        A (p,) vector is one direction.
    nu : float
        The degrees of freedom; inf gives normal tails.
    """

    def __init__(
        self,
        mu: ArrayLike,
        sigma: ArrayLike = 1.0,
        delta: ArrayLike | None = None,
        nu: float = math.inf,
    ) -> None:
        location = np.atleast_1d(numbers("mu", mu))
        if location.ndim > 1 or not (p := len(location)):
            raise InputError(f"mu has shape {location.shape}. Give a vector.")
        scale = numbers("sigma", sigma)
        if scale.shape in ((), (p,)):
            scale = scale * np.eye(p)
        scale = positive_definite("sigma", shaped("sigma", scale, (p, p)))
        skew = np.empty((p, 0)) if delta is None else np.atleast_1d(numbers("delta", delta))
        if skew.ndim == 1:
            skew = skew[None] if p == 1 else skew[:, None]
        if skew.ndim > 2 or len(skew) != p or skew.shape[1] > MAX_SKEW_RANK:
            raise InputError(
                f"delta has shape {skew.shape}. Give {p} rows and at most {MAX_SKEW_RANK} columns."
            )
        arrays = 1.0, location, scale, skew, real("nu", nu, 1e-3)
        self._law = Mixture(*(np.array([each], order="C") for each in arrays))

    @property
    def mu(self) -> Array:
        return np.array(self._law.mu[0])

    @property
    def sigma(self) -> Array:
        return np.array(self._law.sigma[0])

    @property
    def delta(self) -> Array:
        return np.array(self._law.delta[0])

    @property
    def nu(self) -> float:
        return float(self._law.nu[0])

    @property
    def dim(self) -> int:
        return self._law.p

    def logpdf(self, x: ArrayLike) -> Any:
        """The log-density at points whose last axis is of length p. One point gives a number."""
        points = np.asarray(x, dtype=np.float64)
        if self.dim == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (self.dim,):
            raise InputError(f"x has shape {points.shape}. Give a last axis of length {self.dim}.")
        rows = points.reshape(-1, self.dim)
        values = np.where(np.isnan(rows).any(axis=1), np.nan, -np.inf)
        finite = (np.abs(rows) <= LARGEST_VALUE).all(axis=1)
        values[finite] = log_densities(self._law, rows[finite], None)
        return values.reshape(points.shape[:-1]).squeeze()[()]

    def pdf(self, x: ArrayLike) -> Any:
        return np.exp(self.logpdf(x))

    def cdf(self, x: ArrayLike) -> Any:
        """P(Y ≤ x) at each element. Like `sf`, `ppf` and `isf`, it needs p = 1: see `marginal`."""
        return quantiles.cdf(self._law, x)

    def sf(self, x: ArrayLike) -> Any:
        """P(Y > x), accurate also where 1 - cdf rounds to 0."""
        return quantiles.sf(self._law, x)

    def ppf(self, q: ArrayLike) -> Any:
        """The value that has the probability q below it."""
        return quantiles.ppf(self._law, q)

    def isf(self, q: ArrayLike) -> Any:
        """The value that has the probability q above it."""
        return quantiles.isf(self._law, q)

    def rvs(self, size: int | Sequence[int] = 1, random_state: Seed = None) -> Any:
        """Random points of shape (*size, p). As in SciPy, axes of length 1 are dropped."""
        shape = [whole("size", each, 0) for each in as_list(size)]
        rows, _ = draw(self._law, math.prod(shape), np.random.default_rng(seed_of(random_state)))
        return rows.reshape(*shape, self.dim).squeeze()[()]

    def mean(self) -> Array:
        """(p,), and NaN unless nu > 1."""
        return np.array(distribution.means(self._law)[0])

    def cov(self) -> Array:
        """(p, p), and NaN unless nu > 2."""
        return np.array(distribution.covariances(self._law)[0])

    def marginal(self, dimensions: int | Sequence[int]) -> "cfust":
        """The distribution of these coordinates, in this order."""
        chosen = [whole("A dimension", each, -self.dim) for each in as_list(dimensions)]
        if not 0 < len({j % self.dim for j in chosen}) == len(chosen) or max(chosen) >= self.dim:
            raise InputError(f"dimensions is {dimensions}. Give distinct ones below {self.dim}.")
        law = self._law.marginal(np.array(chosen))
        return cfust(law.mu[0], law.sigma[0], law.delta[0], self.nu)

    def __repr__(self) -> str:
        return (
            f"cfust(mu={self.mu.tolist()}, sigma={self.sigma.tolist()}, "
            f"delta={self.delta.tolist()}, nu={self.nu})"
        )
