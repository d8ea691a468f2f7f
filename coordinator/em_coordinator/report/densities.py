"""The fitted densities in one and two columns, to the accuracy of a picture.

A marginal keeps the model's q, so it runs on the kernel that the fit has already loaded.
"""

import numpy as np

from em_coordinator.data.rows import HeldRows
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.blocks import cut
from em_shared.arrays import Array
from em_shared.block import Block, Piece
from em_shared.distribution import draw
from em_shared.integral import MAX_EXACT_SKEW_RANK, Lattice
from em_shared.mixture import Mixture
from em_shared.steps.jobs import Score

CONTOUR_SHARES = 0.5, 0.9
_DRAWS = 1500  # they place a contour to about 1% of the component's mass
_RAYS = 72
_ROUNDS, _CUTS = 4, 4  # of the search along a ray, which ends within 1/256 of its length
_CONTOUR_POINTS = 32


def log_joint(executor: Executor, mixture: Mixture, rows: Array, points: int) -> Array:
    """(n, g) log(weight × density). `points` counts only where the integral is sampled."""
    block = Block(np.ascontiguousarray(np.clip(rows, -1e150, 1e150)))
    pieces = [Piece(each) for each in cut(HeldRows(block), mixture.shape, mixture.is_compact)]
    scores = executor.map(Score(mixture, Lattice(points)), pieces)
    return np.concatenate([each.log_joint for each in scores])


def contours(executor: Executor, component: Mixture) -> Array:
    """(shares, rays + 1, 2) closed curves around the densest parts of one bivariate component.

    The density falls along every ray from its peak, so each ray meets a contour once. Searching
    the rays follows a sharp edge or a thin ridge, which a grid would turn into steps.
    """

    def log_density(points: Array) -> Array:
        values = log_joint(executor, component, points.reshape(-1, 2), _CONTOUR_POINTS)
        return values.reshape(points.shape[:-1])

    draws = draw(component, _DRAWS, np.random.default_rng(0))[0]
    heights = log_density(draws)
    levels = np.quantile(heights, 1 - np.array(CONTOUR_SHARES))
    peak = draws[heights >= np.quantile(heights, 0.9)].mean(axis=0)
    inside = draws[heights >= levels[-1]] - peak
    # Rays are spread evenly in the component's own shape, whatever the units and correlation.
    root = np.linalg.cholesky(np.cov(inside.T))
    reach = 1.5 * np.linalg.norm(np.linalg.solve(root, inside.T), axis=0).max()
    angles = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)
    rays = np.column_stack([np.cos(angles), np.sin(angles)]) @ root.T

    radii, step = np.zeros((len(levels), _RAYS)), reach
    for _ in range(_ROUNDS):
        step /= _CUTS
        trials = radii[..., None] + step * np.arange(1, _CUTS)
        above = log_density(peak + trials[..., None] * rays[:, None]) >= levels[:, None, None]
        radii += step * above.sum(axis=2)
    radii += step / 2
    # Averaging neighbours hides the last step of the search, and the noise of a sampled integral.
    for _ in range(3 if component.q > MAX_EXACT_SKEW_RANK else 1):
        radii = (np.roll(radii, 1, axis=1) + 2 * radii + np.roll(radii, -1, axis=1)) / 4
    curves = peak + radii[..., None] * rays
    return np.concatenate([curves, curves[:, :1]], axis=1)
