"""Rows with missing cells: they are scored by a marginal law, and their sums are lifted back."""

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.mixture import Mixture


class Marginal:
    """One pattern of observed columns.

    Given U, W and the observed cells, a whole row is normal with a mean that is linear in
    x = (1, U, z of the marginal) and a covariance of `residual`/W.
    """

    def __init__(self, whole: Mixture, columns: Integers) -> None:
        self.mixture = part = whole.marginal(columns)
        self._whole = whole
        explained = whole.sigma[:, :, columns] @ part.sigma_whitening.mT
        regression = explained @ part.sigma_whitening
        self.residual = whole.sigma - explained @ explained.mT  # (g, p, p)
        # (g, p, q + observed): from (U, z) to the mean of y - mu.
        self.slopes = np.concatenate(
            [whole.delta - regression @ part.delta, regression @ part.omega_root], axis=2
        )

    def lift(self, moments: Array, counts: Array) -> Array:
        """The sums that whole rows would have given, in expectation."""
        whole, latent = self._whole, 1 + self._whole.q
        mapping = np.zeros((whole.g, latent + whole.p, moments.shape[1]))
        mapping[:, :latent, :latent] = np.eye(latent)
        mapping[:, latent:, 1:] = whole.whitening @ self.slopes
        lifted = mapping @ moments @ mapping.mT
        unseen = whole.whitening @ self.residual @ whole.whitening.mT
        lifted[:, latent:, latent:] += counts[:, None, None] * unseen
        return lifted
