"""Each missing cell's conditional mean under a mixture."""

import numpy as np

from em_shared.arrays import Array
from em_shared.block import Block
from em_shared.mixture import Mixture
from em_shared.steps.e_step import mean_u

_POINTS = 2048


def imputed(mixture: Mixture, block: Block, posterior: Array) -> Array:
    """The block's rows with their holes filled. `posterior` is (n, g)."""
    filled = block.rows.copy()
    if block.patterns is None:
        return filled
    u = mean_u(mixture, block, _POINTS).transpose(1, 0, 2)
    for group in block.patterns:
        if group.columns.shape[1] == mixture.p:
            continue
        for columns, rows in zip(group.columns, group.rows, strict=True):
            means = mixture.mu[:, None] + u[:, rows] @ mixture.delta.mT  # (g, rows, p)
            if not mixture.is_compact:  # The observed cells' residuals tell of the others'.
                whitening = mixture.marginal(columns).sigma_whitening
                residuals = block.rows[rows[:, None], columns] - means[:, :, columns]
                means += residuals @ whitening.mT @ (whitening @ mixture.sigma[:, columns])
            mean = (posterior[rows].T[:, :, None] * means).sum(axis=0)
            filled[rows] = np.where(np.isnan(filled[rows]), mean, filled[rows])
    return filled
