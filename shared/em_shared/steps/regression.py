"""The sums as a regression of y - mu on (1, U), in the data's units."""

from dataclasses import dataclass

import numpy as np

from em_shared.arrays import Array, diagonal_matrices, diagonals, symmetrised
from em_shared.families import Covariance, Skew
from em_shared.mixture import Mixture
from em_shared.sums import Sums


@dataclass(frozen=True, eq=False)
class Regression:
    """Weighted sums of x = (1, U) and of the residual e = y - mu - delta U."""

    counts: Array  # (g,)
    design: Array  # (g, m, m) Σ τ E[W x x']
    cross: Array  # (g, p, m) Σ τ E[W e x']
    scatter: Array  # (g, p, p) Σ τ E[W e e']

    @staticmethod
    def of(mixture: Mixture, sums: Sums) -> "Regression":
        m = 1 + mixture.q
        to_residual = np.concatenate([-mixture.delta, mixture.omega_root], axis=2)
        mixed = to_residual @ sums.moments[:, 1:]
        scatter = mixed[:, :, 1:] @ to_residual.mT
        return Regression(sums.counts, sums.moments[:, :m, :m], mixed[:, :, :m], scatter)

    def slopes_only(self, mu_is_free: bool) -> "Regression":
        """The regression on U alone, with mu at its best for each delta, or held."""
        design, cross, scatter = self.design[:, 1:, 1:], self.cross[:, :, 1:], self.scatter
        if mu_is_free:
            mean_u = self.design[:, :1, 1:] / self.design[:, :1, :1]
            sum_e = self.cross[:, :, :1]
            design = design - self.design[:, 1:, :1] * mean_u
            cross = cross - sum_e * mean_u
            scatter = scatter - sum_e * sum_e.mT / self.design[:, :1, :1]
        return Regression(self.counts, design, cross, scatter)

    def best_change(self, cross: Array, skew: Skew, sigma_whitening: Array | None) -> Array:
        """The change of delta that this cross term asks for. A diagonal one depends on sigma."""
        if skew is not Skew.DIAGONAL:
            return np.asarray(np.linalg.solve(self.design, cross.mT).mT)
        assert sigma_whitening is not None
        precision = sigma_whitening.mT @ sigma_whitening
        unit = 1 / np.sqrt(diagonals(precision))[:, :, None]
        right = diagonals(precision @ cross)[:, :, None] * unit
        solved = np.linalg.solve(precision * self.design * unit * unit.mT, right) * unit
        return diagonal_matrices(solved[:, :, 0])

    def scatter_after(self, change: Array) -> Array:
        """The scatter of the residuals once the coefficients have changed by this much."""
        return symmetrised(self.scatter + (change @ self.design - 2 * self.cross) @ change.mT)


def best_sigma(scatter: Array, counts: Array, form: Covariance) -> Array:
    """The sigma of this form that best explains the scatter. Tied needs every component."""
    if form is Covariance.TIED:
        return np.repeat(scatter.sum(axis=0, keepdims=True) / counts.sum(), len(counts), axis=0)
    sigma = scatter / counts[:, None, None]
    if form is Covariance.FULL:
        return sigma
    variances = diagonals(sigma)
    if form is Covariance.SPHERICAL:
        variances = np.broadcast_to(variances.mean(axis=1, keepdims=True), variances.shape)
    return diagonal_matrices(variances)
