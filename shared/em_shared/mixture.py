"""The parameters Ψ of a mixture: g components over p columns with q skew directions.

W ~ Gamma(nu/2, rate nu/2)    U | W ~ |N_q(0, I/W)|    Y | U, W ~ N_p(mu + delta U, sigma/W)
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from em_shared.arrays import Array, Integers, cholesky, diagonal_matrices, diagonals, lower_inverse
from em_shared.errors import DegenerateError
from em_shared.integral import MAX_EXACT_SKEW_RANK

# A pass and an M-step with full matrices cost p² and p³; with diagonal ones, p.
MAX_COLUMNS, MAX_COMPACT_COLUMNS = 4096, 10_000
# Up to here a compact sigma is stored as a full matrix, which every release can read.
WIDEST_EXPANDED = 1000


class Shape(NamedTuple):
    g: int
    p: int
    q: int

    @property
    def sampled(self) -> bool:
        """Whether the density needs a sampled integral."""
        return self.q > MAX_EXACT_SKEW_RANK


def saves_by_diagonal(p: int, q: int) -> bool:
    """Whether it pays to keep a diagonal sigma compact. Skewness costs p q in any case."""
    return p > q + 1


@dataclass(frozen=True, eq=False)
class Mixture:
    """A value: steps build new mixtures and never write into these arrays.

    The components are stacked, so that one NumPy call serves them all.
    """

    weights: Array  # (g,), sums to 1 unless this is a selection of components
    mu: Array  # (g, p) location
    sigma: Array  # (g, p, p) scale, positive definite; or compact, as (g, p) diagonals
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

    @property
    def is_compact(self) -> bool:
        return self.sigma.ndim == 2

    @property
    def is_definite(self) -> bool:
        if self.is_compact:
            return bool((self.sigma > 0).all())
        try:
            return bool(np.isfinite(self.sigma_whitening + self.whitening).all())
        except DegenerateError:
            return False

    @property
    def full_sigma(self) -> Array:
        """(g, p, p), like all the matrices below, whether or not sigma is compact."""
        return diagonal_matrices(self.sigma) if self.is_compact else self.sigma

    @property
    def sigma_diagonal(self) -> Array:
        return self.sigma if self.is_compact else diagonals(self.sigma)

    @property
    def omega_diagonal(self) -> Array:
        return np.asarray(self.sigma_diagonal + (self.delta**2).sum(axis=2))

    @cached_property
    def memo(self) -> dict[type, Any]:
        """Where the kernels keep their own form of this mixture."""
        return {}

    @cached_property
    def omega(self) -> Array:
        """sigma + delta delta', the scale of the symmetric factor of the density."""
        return self.full_sigma + self.delta @ self.delta.mT if self.q else self.full_sigma

    @cached_property
    def omega_root(self) -> Array:
        """(g, p, p): the lower Cholesky factor of omega."""
        return cholesky(self.omega)

    @cached_property
    def sigma_root(self) -> Array:
        """(g, p, p): the lower Cholesky factor of sigma."""
        return cholesky(self.full_sigma) if self.q else self.omega_root

    @cached_property
    def whitening(self) -> Array:
        """(g, p, p): the inverse of `omega_root`. It maps y - mu to the z of the sums."""
        return lower_inverse(self.omega_root)

    @cached_property
    def sigma_whitening(self) -> Array:
        """(g, p, p): the inverse of `sigma_root`."""
        return lower_inverse(self.sigma_root) if self.q else self.whitening

    def expanded(self) -> "Mixture":
        return replace(self, sigma=self.full_sigma) if self.is_compact else self

    def compacted(self) -> "Mixture":
        """The same law, with a compact sigma if that is possible and pays."""
        if self.is_compact or not saves_by_diagonal(self.p, self.q):
            return self
        is_diagonal = np.count_nonzero(self.sigma) == np.count_nonzero(self.sigma_diagonal)
        return replace(self, sigma=self.sigma_diagonal.copy()) if is_diagonal else self

    def __reduce__(self) -> tuple[Any, ...]:
        return Mixture, self.arrays  # without all that it has worked out

    def select(self, components: slice | Integers) -> "Mixture":
        return Mixture(*(array[components] for array in self.arrays))

    def marginal(self, columns: Integers) -> "Mixture":
        """The law of these columns, which is again a mixture of the same kind."""
        sigma = (
            self.sigma[:, columns] if self.is_compact else self.sigma[:, columns[:, None], columns]
        )
        arrays = self.weights, self.mu[:, columns], sigma, self.delta[:, columns], self.nu
        law = Mixture(*map(np.ascontiguousarray, arrays))
        return law if saves_by_diagonal(law.p, law.q) else law.expanded()

    @staticmethod
    def join(parts: Sequence["Mixture"]) -> "Mixture":
        if len(parts) == 1:
            return parts[0]
        return Mixture(*map(np.concatenate, zip(*(part.arrays for part in parts), strict=True)))
