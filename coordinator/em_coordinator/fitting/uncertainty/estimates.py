"""The numbers of a component that get an interval, and the scale on which each is free."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from em_coordinator.fitting.uncertainty.result import Quantity
from em_coordinator.fitting.warnings import NORMAL_NU
from em_shared.arrays import Array, diagonals
from em_shared.distribution import means
from em_shared.families import Constraints, Skew
from em_shared.mixture import Mixture, Shape

Place = tuple[Quantity, str | None, str | int | None]  # with its row and its column


class Layout:
    """Each component is a line of m numbers. Entries that the model holds at 0 are left out.

    The first `shown` get an interval. The rest only serve to judge those.
    """

    def __init__(self, shape: Shape, constraints: Constraints) -> None:
        (_, p, q), own = shape, np.arange(shape.p)
        self._is_diagonal = constraints.form.is_diagonal
        self._sigma = (own, own) if self._is_diagonal else np.triu_indices(p)
        is_diagonal = constraints.family.skew is Skew.DIAGONAL
        self._delta = (own, own) if is_diagonal else np.nonzero(np.ones((p, q)))
        self._has_nu = constraints.family.nu is None
        sizes = 1, p, len(self._sigma[0]), len(self._delta[0]), int(self._has_nu), p
        self._edges = dict(zip(Quantity, accumulate(sizes), strict=True))
        self._sizes = dict(zip(Quantity, sizes, strict=True))
        self.shown = sum(sizes)
        self.inverse_nu = self.shown
        self.lengths = slice(self.shown + 1, self.shown + 1 + q)  # of delta's columns

    def __getitem__(self, quantity: Quantity) -> slice:
        return slice(self._edges[quantity] - self._sizes[quantity], self._edges[quantity])

    def places(self, columns: Sequence[str]) -> list[Place]:
        sigma, delta = (
            zip(i.tolist(), j.tolist(), strict=True) for i, j in (self._sigma, self._delta)
        )
        return [
            (Quantity.WEIGHT, None, None),
            *((Quantity.MU, name, None) for name in columns),
            *((Quantity.SIGMA, columns[i], columns[j]) for i, j in sigma),
            *((Quantity.DELTA, columns[i], j) for i, j in delta),
            *[(Quantity.NU, None, None)] * self._has_nu,
            *((Quantity.MEAN, name, None) for name in columns),
        ]

    def values(self, mixture: Mixture) -> Array:
        """(g, m)"""
        (i, j), (rows, columns) = self._sigma, self._delta
        sigma = mixture.sigma_diagonal if self._is_diagonal else mixture.sigma[:, i, j]
        return np.column_stack(
            [
                mixture.weights,
                mixture.mu,
                sigma,
                mixture.delta[:, rows, columns],
                *[mixture.nu] * self._has_nu,
                means(mixture),
                1 / mixture.nu,
                _lengths(mixture),
            ]
        )

    def around(self, values: Array, reach: Array) -> Array:
        """(2, g, m) the ends of intervals that reach so far each way, to first order.

        They are symmetric in the logit of a weight, and in the log of a variance or of nu.
        """
        ends = values + (offsets := np.array([-1, 1])[:, None, None] * reach)
        positive = np.zeros(values.shape[1], dtype=bool)
        positive[self[Quantity.SIGMA]] = self._sigma[0] == self._sigma[1]
        positive[self[Quantity.NU]] = True
        with np.errstate(all="ignore"):  # Those of a withheld number may be anything.
            ends[..., positive] = (values * np.exp(offsets / values))[..., positive]
            weights = values[:, 0]
            odds = weights / (1 - weights) * np.exp(offsets[..., 0] / (weights * (1 - weights)))
            ends[..., 0] = 1 / (1 + 1 / odds)
            # ℓ is quadratic in 1/nu. Where that interval reaches normal tails, no log can follow.
            inverse, width = values[:, self.inverse_nu], reach[:, self.inverse_nu]
            is_open = inverse - width < 1 / NORMAL_NU
            ends[0, is_open, self[Quantity.NU]] = 1 / (inverse + width)[is_open, None]
            ends[1, is_open, self[Quantity.NU]] = np.inf
        return np.asarray(ends)


def sigma_whitened(mixture: Mixture, columns: Array) -> Array:
    """(g, p, r) vectors in the data's space, in units of each component's sigma."""
    if mixture.is_compact:
        return np.asarray(columns / np.sqrt(mixture.sigma)[:, :, None])
    return np.asarray(mixture.sigma_whitening @ columns)


def _lengths(mixture: Mixture) -> Array:
    """(g, q) from 0 to 1: the roots of the diagonal of delta' omega⁻¹ delta."""
    if not mixture.q:
        return np.empty((mixture.g, 0))
    whitened = sigma_whitened(mixture, mixture.delta)
    squares = whitened.mT @ whitened
    shares = np.linalg.solve(np.eye(mixture.q) + squares, squares).astype(np.float64)
    return np.sqrt(np.abs(diagonals(shares)))
