"""When to stop: Aitken's rule (the paper's Algorithm 4, corrected) and the two simpler ones."""

import math
from collections.abc import Sequence
from enum import StrEnum

import numpy as np

from em_shared.mixture import Mixture
from em_shared.steps.climb import ROUNDING


class StopReason(StrEnum):
    AITKEN = "aitken"
    LIKELIHOOD = "likelihood"
    PARAMETERS = "parameters"
    MAX_ITER = "max_iter"
    COLLAPSED = "collapsed"
    INTERRUPTED = "interrupted"

    @property
    def converged(self) -> bool:
        return self in (StopReason.AITKEN, StopReason.LIKELIHOOD, StopReason.PARAMETERS)


def aitken_remainder(before: float, previous: float, latest: float) -> float:
    """ℓ∞ - ℓ(k) from three consecutive plain EM values; inf unless the gains are shrinking."""
    gain, earlier_gain = latest - previous, previous - before
    if gain <= ROUNDING * abs(latest):
        return 0.0
    if gain >= earlier_gain:
        return math.inf
    rate = gain / earlier_gain
    return gain * rate / (1 - rate)


def window_gain(trace: Sequence[float], window: int) -> float:
    """How far the last `window` values rose above the best before them; inf without enough."""
    if len(trace) <= window:
        return math.inf
    return max(trace[-window:]) - max(trace[-2 * window : -window])


def parameter_change(old: Mixture, new: Mixture) -> float:
    """The largest change of any parameter, with columns measured in the component's own scale."""
    scale = np.sqrt(np.diagonal(new.omega, axis1=1, axis2=2))[:, :, None]
    changes = (
        new.weights - old.weights,
        (new.mu - old.mu)[:, :, None] / scale,
        (new.sigma - old.sigma) / (scale * scale.mT),
        (new.delta - old.delta) / scale,
        1 / new.nu - 1 / old.nu,
    )
    return max(float(np.abs(change).max(initial=0)) for change in changes)
