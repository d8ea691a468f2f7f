"""A replicate's components, and the columns of its deltas, in the order of the model's.

Neither order changes the law, so a fit may return any, and a bootstrap would take that for spread.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from em_coordinator.fitting.uncertainty.estimates import sigma_whitened
from em_shared.arrays import Array, Flags
from em_shared.families import Constraints, Parameter, Skew
from em_shared.mixture import Mixture

_HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)


class Matcher:
    def __init__(self, model: Mixture, constraints: Constraints, is_labelled: Flags) -> None:
        """A component that has labelled rows, or fixed values of its own, keeps its place."""
        self._barred = is_labelled[:, None] | is_labelled
        for parameter, array in zip(Parameter, model.arrays, strict=True):
            if parameter in constraints.fixed:
                lines = array.reshape(model.g, -1)
                self._barred |= np.array([(lines != line).any(axis=1) for line in lines])
        np.fill_diagonal(self._barred, False)
        is_free = constraints.family.skew is Skew.FREE and constraints.frees(Parameter.DELTA)
        self._matches_columns = is_free and model.q > 1
        self._centres, spreads = _moments(model)
        self._precisions = 1 / spreads if model.is_compact else np.linalg.inv(spreads)
        # In units of omega: those of sigma would see nothing but a sharp edge.
        self._model = replace(
            model, sigma=model.omega_diagonal if model.is_compact else model.omega
        )
        self._columns = sigma_whitened(self._model, model.delta)

    def __call__(self, replicate: Mixture) -> Mixture:
        order = linear_sum_assignment(np.where(self._barred, np.inf, self._costs(replicate)))[1]
        replicate = replicate.select(order)
        if not self._matches_columns:
            return replicate
        likeness = self._columns.mT @ sigma_whitened(self._model, replicate.delta)
        orders = np.array([linear_sum_assignment(each, maximize=True)[1] for each in likeness])
        return replace(replicate, delta=np.take_along_axis(replicate.delta, orders[:, None], 2))

    def _costs(self, replicate: Mixture) -> Array:
        """(g, g) the terms of the divergence between normal laws that depend on the pairing."""
        (centres, spreads), precisions = _moments(replicate), self._precisions
        gaps = centres - self._centres[:, None]
        pulls = gaps * precisions[:, None] if replicate.is_compact else gaps @ precisions
        traces = precisions.reshape(replicate.g, -1) @ spreads.reshape(replicate.g, -1).T
        return np.asarray((pulls * gaps).sum(axis=2) + traces)


def _moments(mixture: Mixture) -> tuple[Array, Array]:
    """The means and covariances that normal tails would give, which exist for any nu."""
    if not mixture.q:
        return mixture.mu, mixture.sigma
    delta = mixture.delta
    squares = (delta**2).sum(axis=2) if mixture.is_compact else delta @ delta.mT
    centres = mixture.mu + _HALF_NORMAL_MEAN * delta.sum(axis=2)
    return centres, mixture.sigma + (1 - _HALF_NORMAL_MEAN**2) * squares
