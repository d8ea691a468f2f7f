"""The parameters Ψ of a mixture: g components over p columns with q skew directions.

W ~ Gamma(nu/2, rate nu/2)    U | W ~ |N_q(0, I/W)|    Y | U, W ~ N_p(mu + delta U, sigma/W)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from em_shared.arrays import Array, Integers, cholesky, lower_inverse
from em_shared.integral import MAX_EXACT_SKEW_RANK


class Shape(NamedTuple):
    g: int
    p: int
    q: int

    @property
    def sampled(self) -> bool:
        """Whether the density needs a sampled integral."""
        return self.q > MAX_EXACT_SKEW_RANK


@dataclass(frozen=True, eq=False)
class Mixture:
    """A value: steps build new mixtures and never write into these arrays.

    The components are stacked, so that one NumPy call serves them all.
    """

    weights: Array  # (g,), sums to 1 unless this is a selection of components
    mu: Array  # (g, p) location
    sigma: Array  # (g, p, p) scale, positive definite
    delta: Array  # (g, p, q) skewness; q = 0 when symmetric
    nu: Array  # (g,) degrees of freedom; inf for normal tails

    @property
    def g(self) -> int:
        return len(self.weights)

    @property
    def p(self) -> int:
        return int(self.delta.shape[1])

    @property
    def q(self) -> int:
        return int(self.delta.shape[2])

    @property
    def shape(self) -> Shape:
        return Shape(*self.delta.shape)

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        return self.weights, self.mu, self.sigma, self.delta, self.nu

    @cached_property
    def omega(self) -> Array:
        """(g, p, p): sigma + delta delta', the scale of the symmetric factor of the density."""
        return self.sigma + self.delta @ self.delta.mT if self.q else self.sigma

    @cached_property
    def omega_root(self) -> Array:
        """(g, p, p): the lower Cholesky factor of omega."""
        return cholesky(self.omega)

    @cached_property
    def sigma_root(self) -> Array:
        """(g, p, p): the lower Cholesky factor of sigma."""
        return cholesky(self.sigma) if self.q else self.omega_root

    @cached_property
    def whitening(self) -> Array:
        """(g, p, p): the inverse of `omega_root`. It maps y - mu to the z of the sums."""
        return lower_inverse(self.omega_root)

    @cached_property
    def sigma_whitening(self) -> Array:
        """(g, p, p): the inverse of `sigma_root`."""
        return lower_inverse(self.sigma_root) if self.q else self.whitening

    def select(self, components: slice | Integers) -> "Mixture":
        return Mixture(*(array[components] for array in self.arrays))

    def marginal(self, columns: Integers) -> "Mixture":
        """The law of these columns, which is again a mixture of the same kind."""
        sigma = self.sigma[:, columns[:, None], columns]
        arrays = self.weights, self.mu[:, columns], sigma, self.delta[:, columns], self.nu
        return Mixture(*map(np.ascontiguousarray, arrays))

    @staticmethod
    def join(parts: Sequence["Mixture"]) -> "Mixture":
        if len(parts) == 1:
            return parts[0]
        return Mixture(*map(np.concatenate, zip(*(part.arrays for part in parts), strict=True)))
