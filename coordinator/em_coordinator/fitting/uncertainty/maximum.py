"""Whether a model is at a maximum of some rows, and which bounds hold it there."""

from dataclasses import replace

import numpy as np

from em_coordinator.fitting.settings import Settings
from em_coordinator.fitting.stopping import FIRST_POINTS, until_converged
from em_coordinator.fitting.subsets import Beginning
from em_coordinator.fitting.uncertainty.estimates import sigma_whitened
from em_shared.arrays import Array, Flags, diagonals
from em_shared.bounds import SIGMA_SHARES, on_skew_bound
from em_shared.errors import DegenerateError
from em_shared.families import Constraints, Parameter
from em_shared.mixture import Mixture
from em_shared.steps.iterates import State, Steps, StopReason

_TRIAL_ITERATIONS = 10
# In ℓ. A model that gains this much is about half a standard error from its maximum.
_CLEAR_GAIN = 0.1
# A sampled fit stops while it still creeps by about this much for each parameter.
_CREEPING_GAIN = 0.02
_SOFTENING_ITERATIONS = 2000
_HELD_SHARE = 0.5  # of sigma in some direction


def first_state(mixture: Mixture, steps: Steps) -> State:
    return Beginning(mixture).state(steps, FIRST_POINTS, 0)


def rises_from(start: State, steps: Steps) -> bool:
    """Whether a few iterations raise ℓ, less any penalty, by more than a fit leaves undone."""
    least = _CLEAR_GAIN
    if start.error:
        parameters = steps.constraints.count_parameters(*start.best.shape)
        least += 3 * start.error / steps.unit + _CREEPING_GAIN * parameters
    return any(
        state.reason is StopReason.COLLAPSED or state.ascent[-1] - state.ascent[0] > least
        for state in until_converged(start, steps, Settings(max_iter=_TRIAL_ITERATIONS))
    )


def has_edge(mixture: Mixture, constraints: Constraints) -> Flags:
    """(g,) whether the skewness is on its bound, or so near it that ℓ has no usable curvature."""
    is_free = constraints.frees(Parameter.SIGMA)
    return on_skew_bound(mixture, SIGMA_SHARES[1]) & is_free


def softened(start: State, steps: Steps) -> tuple[Mixture, float]:
    """The maximum under a lower bound on skewness, and the share of sigma that this stands for.

    The edge then has a width, and so ℓ has derivatives, but the weights and the means hardly move.
    The width falls as the rows grow, to stay below their standard errors.
    """
    from em_shared.steps.acceleration import within_bounds
    from em_shared.steps.m_step import with_pooled

    at = start.latest
    share = float(np.clip(1 / at.sums.total_count, SIGMA_SHARES[0] / 10, SIGMA_SHARES[0]))
    steps = replace(steps, constraints=replace(steps.constraints, sigma_share=share))
    mixture = within_bounds(
        at.mixture, at.sums, with_pooled(steps.constraints, at.mixture, at.sums)
    )
    # Without a share of its own, the loop never goes on to a sharper bound.
    state = replace(first_state(mixture, steps), sigma_share=0.0)
    *_, state = until_converged(state, steps, Settings(max_iter=_SOFTENING_ITERATIONS))
    if state.reason is StopReason.COLLAPSED:
        raise DegenerateError(state.failure)
    return state.best, share


def least_variances(constraints: Constraints, p: int) -> Array:
    """(p,) what the floor or the ridge holds sigma above."""
    extra, variances = constraints.regularisation, np.zeros(p)
    for each in extra.floor, extra.ridge:
        variances = variances if each is None else np.maximum(variances, each)
    return variances


class ThinParts:
    """The directions in which the floor, the ridge or the bound on skewness decides sigma."""

    def __init__(self, mixture: Mixture, constraints: Constraints, sigma_share: float = 0.0):
        least = least_variances(constraints, mixture.p)
        self._is_diagonal = constraints.form.is_diagonal
        self._columns = (least > _HELD_SHARE * mixture.sigma_diagonal) & self._is_diagonal
        reach = np.sqrt(sigma_share) * mixture.delta
        if least.any() and not self._is_diagonal:
            roots = np.broadcast_to(np.diag(np.sqrt(least)), mixture.sigma.shape)
            reach = np.concatenate([reach, roots], axis=2)
        vectors, sizes, _ = np.linalg.svd(sigma_whitened(mixture, reach), full_matrices=False)
        if mixture.is_compact:
            normals = sigma_whitened(mixture, vectors)
        else:
            normals = mixture.sigma_whitening.mT @ vectors
        self._normals = [n[:, s**2 > _HELD_SHARE] for n, s in zip(normals, sizes, strict=True)]
        self._variances = mixture.sigma_diagonal
        has_normals = np.array([each.size > 0 for each in self._normals])
        self.components: Flags = has_normals | self._columns.any(axis=1)

    def of(self, mixture: Mixture) -> Array:
        """Those parts of another mixture's sigmas, each in units of its first value."""
        parts = [(mixture.sigma_diagonal / self._variances)[self._columns]]
        for normals, sigma in zip(self._normals, mixture.sigma, strict=True):
            block = (normals.T * sigma if mixture.is_compact else normals.T @ sigma) @ normals
            parts.append(diagonals(block) if self._is_diagonal else block.ravel())
        return np.concatenate(parts)
