"""Random rows from a mixture, and its components' moments. One that does not exist is NaN."""

import math

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.mixture import Mixture
from em_shared.special import log_t_peak


def draw(mixture: Mixture, n: int, rng: np.random.Generator) -> tuple[Array, Integers]:
    """(n, p) rows in random order, and the component of each, from 0."""
    components = rng.choice(mixture.g, size=n, p=mixture.weights / mixture.weights.sum())
    rows = np.empty((n, mixture.p))
    for k, nu in enumerate(mixture.nu):
        members = np.flatnonzero(components == k)
        size = len(members)
        offsets = rng.standard_normal((size, mixture.p))
        if mixture.is_compact:
            offsets *= np.sqrt(mixture.sigma[k])
        else:
            offsets = offsets @ mixture.sigma_root[k].T
        offsets += np.abs(rng.standard_normal((size, mixture.q))) @ mixture.delta[k].T
        if np.isfinite(nu):
            # For a very small nu, W can underflow to 0.
            offsets /= np.sqrt(np.maximum(rng.gamma(nu / 2, 2 / nu, (size, 1)), 1e-200))
        rows[members] = mixture.mu[k] + offsets
    return rows, components


def means(mixture: Mixture) -> Array:
    """(g, p)"""
    return mixture.mu + _shifts(mixture)


def covariances(mixture: Mixture) -> Array:
    """(g, p, p). With H = √W U, which is half-normal, E[HH'] = (1 - 2/π) I + (2/π) 11'."""
    delta, shifts = mixture.delta, _shifts(mixture)
    inverse_w = np.array([1 / (1 - 2 / nu) if nu > 2 else math.nan for nu in mixture.nu])
    half_normal = (1 - 2 / math.pi) * np.eye(mixture.q) + 2 / math.pi
    about_mu = inverse_w[:, None, None] * (mixture.full_sigma + delta @ half_normal @ delta.mT)
    return np.asarray(about_mu - shifts[:, :, None] * shifts[:, None, :])


def _shifts(mixture: Mixture) -> Array:
    """(g, p) E[ΔU]. Each U is the size of a t variable, whose mean is 2 t(0) ν / (ν - 1)."""
    sizes = [
        2 * math.exp(log_t_peak(nu, 1)) / (1 - 1 / nu) if nu > 1 else math.nan for nu in mixture.nu
    ]
    return np.asarray(np.array(sizes)[:, None] * mixture.delta.sum(axis=2))
