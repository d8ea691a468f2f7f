"""Rows with missing cells: they are scored by a marginal law, and their sums are lifted back."""

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.mixture import Mixture


class Marginals:
    """The laws of several patterns with equally many observed columns, as one stack.

    Given U, W and the observed cells, a whole row is normal. Its mean is linear in
    x = (1, U, z of the marginal), and its covariance is a constant over W.
    """

    def __init__(self, whole: Mixture, columns: Integers) -> None:
        """`columns` is (patterns, observed). Pattern i has components i g to (i + 1) g - 1."""
        count, (g, p, q), m = len(columns), whole.delta.shape, columns.shape[1]
        component, chosen = np.arange(g)[:, None], columns[:, None, :]
        sigma_rows = whole.sigma[component, chosen]  # (patterns, g, observed, p)
        sigma = np.take_along_axis(sigma_rows, chosen[:, :, None], axis=3)
        self._whole = whole
        self.mixture = part = Mixture(
            np.tile(whole.weights, count),
            whole.mu[component, chosen].reshape(count * g, m),
            sigma.reshape(count * g, m, m),
            whole.delta[component, chosen].reshape(count * g, m, q),
            np.tile(whole.nu, count),
        )
        explained = part.sigma_whitening @ sigma_rows.reshape(count * g, m, p)
        regression = explained.mT @ part.sigma_whitening
        self._explained = explained.reshape(count, g, m, p)
        slopes = np.concatenate([-regression @ part.delta, regression @ part.omega_root], axis=2)
        # (patterns, g, p, q + observed): from (U, z) to the mean of y - mu.
        self.slopes = slopes.reshape(count, g, p, q + m)
        self.slopes[..., :q] += whole.delta

    def lift(self, moments: Array, counts: Array) -> Array:
        """From each pattern's sums, the total that whole rows would have given in expectation."""
        whole, latent = self._whole, 1 + self._whole.q
        mapping = np.zeros((*moments.shape[:2], latent + whole.p, moments.shape[2]))
        mapping[..., :latent, :latent] = np.eye(latent)
        mapping[..., latent:, 1:] = whole.whitening @ self.slopes
        lifted = (mapping @ moments @ mapping.mT).sum(axis=0)
        residual = whole.sigma - self._explained.mT @ self._explained
        unseen = (counts[..., None, None] * residual).sum(axis=0)
        lifted[:, latent:, latent:] += whole.whitening @ unseen @ whole.whitening.mT
        return np.asarray(lifted)
