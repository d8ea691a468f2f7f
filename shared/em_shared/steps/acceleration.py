"""Quasi-Newton acceleration of EM.

The EM step is the gradient times an inverse information matrix, so it serves as the initial
inverse Hessian of L-BFGS (Jamshidian and Jennrich 1997, their QN2). Every direction is a sum of
EM steps and of past moves, so it obeys whatever linear constraints they obey.
"""

from dataclasses import dataclass, replace

import numpy as np

from em_shared.arrays import Array
from em_shared.mixture import Mixture
from em_shared.steps import bounds
from em_shared.steps.coordinates import gradient, to_vector
from em_shared.sums import Sums

_PAIRS = 30


@dataclass(frozen=True, eq=False)
class Memory:
    """The latest point and the secant pairs before it, all in the vector of `coordinates`."""

    here: Array  # (3, size): the point, the gradient there, and the EM step from it
    pairs: Array  # (3, pairs, size), oldest first: each move, and the fall of the other two

    def direction(self) -> Array:
        """The L-BFGS step, by the two-loop recursion written as two triangular solves."""
        _, slope, step = self.here
        moves, slope_falls, step_falls = self.pairs
        if not len(moves):
            return np.asarray(step)
        products = moves @ slope_falls.T
        inverse = np.linalg.inv(np.triu(products))
        alpha = inverse @ (moves @ slope)
        curvature = slope_falls[-1] @ step_falls[-1]
        scale = np.clip(products[-1, -1] / curvature, 1, 1e4) if curvature > 0 else 1.0
        base = scale * (step - alpha @ step_falls)
        beta = (np.diagonal(products) * alpha - slope_falls @ base) @ inverse
        return np.asarray(base + beta @ moves)

    def forgotten(self) -> "Memory":
        return replace(self, pairs=self.pairs[:, :0])


def remember(memory: Memory | None, mixture: Mixture, sums: Sums, updated: Mixture) -> Memory:
    """Add the point `mixture`, whose E-step gave `sums` and whose M-step gave `updated`."""
    point = to_vector(mixture)
    step = to_vector(updated) - point
    _lengthen_nu_step(step.reshape(mixture.g, -1), mixture, sums.variance > 0)
    here = np.array([point, gradient(mixture, sums), step])
    if memory is None:
        return Memory(here, np.empty((3, 0, len(point))))
    pair = memory.here - here
    pair[0] *= -1
    # A pair along which ℓ is not concave would make the direction point downhill.
    if not pair[0] @ pair[1] > 1e-10 * abs(pair[0] @ here[1]):
        return Memory(here, memory.pairs)
    return Memory(here, np.concatenate([memory.pairs[:, 1 - _PAIRS :], pair[:, None]], axis=1))


def _lengthen_nu_step(steps: Array, mixture: Mixture, sampled: bool) -> None:
    """Turn EM's step in 1/nu into about a scoring step.

    The rows tell about p(p + 2)/(nu + p)² of what W would, so EM crawls when nu is large. Past
    nu = 300, the error of a sampled integral would rule the lengthened step.
    """
    p, inverse = mixture.p, 1 / mixture.nu
    nu = np.minimum(mixture.nu, 300 if sampled else bounds.NU_MAX)
    longer = steps[:, -1] * (1 + nu * nu / (p * (p + 2)))
    target = np.clip(inverse + longer, 1 / bounds.NU_MAX, inverse + 0.1 + np.abs(steps[:, -1]))
    steps[:, -1] = np.where(
        longer == 0, 0, np.maximum(target, inverse / 10 if sampled else 0) - inverse
    )
