"""EM for one sample's own weights and shifts, with the common mixture held. It needs only sums."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from em_coordinator.data.rows import Rows
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.blocks import Blocks
from em_coordinator.fitting.e_step import parallel_e_step
from em_coordinator.fitting.registration import register, within_reach
from em_coordinator.fitting.stopping import FIRST_POINTS
from em_coordinator.fitting.study import SampleFit
from em_shared.arrays import Array, Integers
from em_shared.block import Block
from em_shared.integral import Lattice
from em_shared.mixture import Mixture
from em_shared.sums import Sums

_DEPARTURE = 0.5  # its standard deviation, in units of the population's own spread
_UNSEEN_ROWS = 0.5  # of each population, which a draw may have missed
_LEAST_ROWS = 1e-6  # of each component, so that no weight is 0


@dataclass(frozen=True, eq=False)
class Common:
    """The mixture that the samples share."""

    mixture: Mixture
    populations: Integers  # (g,)
    outline: Mixture | None  # a normal component for each population, if samples are shifted

    def first_fit(self, draw: Block) -> SampleFit:
        if self.outline is None:
            return SampleFit(self.mixture.weights)
        shift, _ = register(self.outline, draw)
        return SampleFit(self.mixture.weights, shift, np.zeros(self.outline.mu.shape))

    def adapted(
        self, fit: SampleFit, rows: Rows, executor: Executor, tol: float, steps: int, unseen: float
    ) -> SampleFit:
        """`unseen` is the share of the sample's rows that are not among these."""
        common, last = self.mixture, -math.inf
        blocks = Blocks.of(rows, common.shape, common.is_compact)
        for _ in range(steps):
            own = fit.mixture(common, self.populations)
            sums = parallel_e_step(executor, blocks, own, Lattice(FIRST_POINTS))
            weights = self._weights(sums.counts * (rows.facts.n / sums.total_count), unseen)
            fit = SampleFit(weights, *self._moves(fit, sums, rows.facts.weight_unit))
            if abs(sums.log_likelihood - last) < tol * rows.facts.weight_unit:
                break
            last = sums.log_likelihood
        return fit

    def _weights(self, counts: Array, unseen: float) -> Array:
        common = self.mixture.weights
        within = common / np.bincount(self.populations, common)[self.populations]
        counts = counts + _UNSEEN_ROWS * unseen * within + _LEAST_ROWS
        return np.asarray(counts / counts.sum())

    def _moves(self, fit: SampleFit, sums: Sums, unit: float) -> tuple[Array | None, Array | None]:
        """The shift and the departures that maximise the expected ℓ under the departures' prior.

        The rows put a population's whole move near d with precision H, and its departure has the
        covariance B. So the shift is a mean of the d with the precisions (H⁻¹ + B)⁻¹, in which all
        ample populations count alike, and an absent one counts for nothing.
        """
        if self.outline is None or fit.shift is None or fit.departures is None:
            return None, None
        mixture, moments, q = self.mixture, sums.moments[:, :, 0] / unit, self.mixture.q
        z = moments[:, 1 + q :]
        residuals = (
            np.sqrt(mixture.omega_diagonal) * z
            if mixture.is_compact
            else _times(mixture.omega_root, z)
        )
        residuals = residuals - _times(mixture.delta, moments[:, 1 : 1 + q])
        members = (self.populations == np.arange(self.outline.g)[:, None]).astype(np.float64)
        precision = np.tensordot(members * moments[:, 0], self._precisions, 1)
        pull = members @ _times(self._precisions, residuals)
        pull += _times(precision, fit.shift + fit.departures)
        prior = _DEPARTURE**2 * self.outline.sigma
        damping = np.linalg.inv(np.eye(mixture.p) + precision @ prior)
        precision, pull = damping @ precision, _times(damping, pull)
        shift = np.linalg.solve(precision.sum(axis=0), pull.sum(axis=0))
        return shift, within_reach(self.outline, _times(prior, pull - precision @ shift))

    @cached_property
    def _precisions(self) -> Array:
        whitening = self.mixture.sigma_whitening
        return np.asarray(whitening.mT @ whitening)


def _times(matrices: NDArray[np.floating], vectors: Array) -> Array:
    return np.asarray(np.einsum("kij,kj->ki", matrices, vectors))
