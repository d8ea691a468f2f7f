"""The paper's Algorithm 4: Aitken's rule for stopping, with its slip corrected.

The rule holds only over plain steps with an exact ℓ. The rest of this file says when to ask it, and
what stands in for it under a sampled integral or at the user's wish.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from em_coordinator.fitting.settings import Settings, Stop
from em_shared.mixture import Mixture
from em_shared.steps.bounds import loosest_share, on_skew_bound
from em_shared.steps.em import ROUNDING, Iterate, State, Steps, StopReason

FIRST_POINTS = 128
_LAST_POINTS = 512
_WANTED_ERROR = 0.05  # of ℓ: below it, more points change nothing that matters
# Gains are judged over this many iterations where single ones are erratic.
_WINDOW = 10
_PLAIN_WINDOW = 25
# An accelerated fit has levelled when so many iterations together gain less than this share of
# tol. A short window could be a lull, so it must be much quieter.
_LEVELLED = (2, 1e-4), (5, 1e-2), (_WINDOW, 1.0)
_SETTLED_GAIN = 1e-4  # over a window, on a passing bound
_LONG_FIT = 25  # iterations; a longer fit has longer lulls, so its windows widen


def aitken_remainder(before: float, previous: float, latest: float) -> float:
    """ℓ∞ - ℓ(k) from three consecutive plain EM values; inf unless the gains are shrinking."""
    gain, earlier_gain = latest - previous, previous - before
    if gain <= ROUNDING * abs(latest):
        return 0.0
    if gain >= earlier_gain:
        return math.inf
    rate = gain / earlier_gain
    return gain * rate / (1 - rate)


@dataclass(frozen=True)
class Convergence:
    """The stop rule of a fit."""

    settings: Settings
    steps: Steps

    @property
    def max_iter(self) -> int:
        return self.settings.max_iter

    def judged(self, before: State, after: State) -> State:
        return _loosened(self._by_rule(before, after) if self.settings.tol else after)

    def _by_rule(self, before: State, after: State) -> State:
        stop, tol = self.settings.stop, self.settings.tol
        if stop is Stop.PARAMETERS:
            met = parameter_change(before.latest.mixture, after.latest.mixture) < tol
        else:
            met = stop is Stop.LIKELIHOOD and abs(after.trace[-1] - before.trace[-1]) < tol
        if met:
            return replace(after, reason=StopReason(stop))
        if after.error > 0:
            return self._under_noise(after)
        return self._by_aitken(after) if stop is Stop.AITKEN else after

    def _by_aitken(self, state: State) -> State:
        """An accelerated fit that has levelled takes the two plain steps that the rule needs."""
        due, tol = max(2 - state.latest.plain_steps, 0), self.settings.tol
        if self.settings.accelerate:
            if not state.plain_steps_due and not _has_levelled(state, tol):
                return state
            state = replace(state, plain_steps_due=due, since=state.iterations)
        if not due and aitken_remainder(*state.trace[-3:]) < tol:
            return replace(state, reason=StopReason.AITKEN)
        return state

    def _under_noise(self, state: State) -> State:
        """Aitken's ratio is noise here. Once the gain is lost in it, add points, or stop."""
        settings = self.settings
        window = _WINDOW if settings.accelerate else _PLAIN_WINDOW
        if window_gain(state.trace[state.since :], window) >= max(settings.tol, state.error):
            return state
        enough = state.points >= _LAST_POINTS or state.error < max(_WANTED_ERROR, settings.tol)
        if enough or settings.points is not None:
            return replace(state, reason=StopReason(settings.stop))
        points = 2 * state.points
        again = Iterate(state.best, self.steps.e_step(state.best, points))
        fresh = State.first(again, settings.accelerate, points, state.e_steps + 1)
        return replace(fresh, trace=state.trace, since=len(state.trace))


def _has_levelled(state: State, tol: float) -> bool:
    """Small gains are not enough: on a plateau they are small too, but they grow."""
    trace = state.trace[state.since :]
    rounding = ROUNDING * abs(trace[-1])
    if window_gain(trace, 2) < 2 * rounding:
        return True
    growing = window_gain(trace, 1) > window_gain(trace[:-1], 1)
    patience = min(1 + state.iterations // _LONG_FIT, 3)
    return not growing and any(
        window_gain(trace, patience * w) < share * tol for w, share in _LEVELLED
    )


def _loosened(state: State) -> State:
    """Once the fit has settled on a passing bound of the skewness, it goes on to the next."""
    if not (share := state.sigma_share):
        return state
    settled = state.reason or window_gain(state.trace[state.since :], _WINDOW) < _SETTLED_GAIN
    if not settled or not on_skew_bound(state.latest.mixture, share).any():
        return state
    return replace(
        state,
        latest=Iterate(state.latest.mixture, state.latest.sums),
        sigma_share=loosest_share(state.latest.mixture, share),
        since=state.iterations,
        plain_steps_due=0,
        reason=None,
    )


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
