"""Random rows from a mixture."""

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.mixture import Mixture


def draw(mixture: Mixture, n: int, rng: np.random.Generator) -> tuple[Array, Integers]:
    """(n, p) rows in random order, and the component of each, from 0."""
    components = rng.choice(mixture.g, size=n, p=mixture.weights / mixture.weights.sum())
    rows = np.empty((n, mixture.p))
    for k, nu in enumerate(mixture.nu):
        members = np.flatnonzero(components == k)
        size = len(members)
        offsets = rng.standard_normal((size, mixture.p)) @ mixture.sigma_root[k].T
        offsets += np.abs(rng.standard_normal((size, mixture.q))) @ mixture.delta[k].T
        if np.isfinite(nu):
            # For a very small nu, W can underflow to 0.
            offsets /= np.sqrt(np.maximum(rng.gamma(nu / 2, 2 / nu, (size, 1)), 1e-200))
        rows[members] = mixture.mu[k] + offsets
    return rows, components
