"""The paper's Algorithm 4: Aitken's rule for stopping, with its slip corrected.

The rule holds only over plain steps with an exact ℓ. The rest of this file says when to ask it, and
what stands in for it under a sampled integral or at the user's wish.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from em_coordinator.fitting.settings import Settings, Stop
from em_shared.bounds import SIGMA_SHARES, loosest_share, on_skew_bound
from em_shared.mixture import Mixture
from em_shared.steps.iterates import ROUNDING, Iterate, State, Steps, StopReason

FIRST_POINTS = 128
_LAST_POINTS = 512
_WANTED_ERROR = 0.05  # of ℓ: below it, more points change nothing that matters
# A sampled fit that gains less over a window has converged: in ℓ a row, and in ℓ a parameter.
_CREEPING, _CREEPING_ON_BOUND = 5e-5, 3e-3
# Gains are judged over this many iterations where single ones are erratic.
_WINDOW, _NOISY_WINDOW = 10, 15
_PLAIN_WINDOW = 25
# An accelerated fit has levelled when so many iterations together gain less than this share of
# tol. A short window could be a lull, so it must be much quieter.
_LEVELLED = (2, 1e-4), (5, 1e-2), (_WINDOW, 1.0)
# Over a window, on a passing bound. One skew direction has a step for its edge, and needs less care
# once the first bound has settled which maximum it makes for.
_SETTLED_GAIN, _SETTLED_EDGE_GAIN = 1e-4, 1e-2
# With so many rows and no skewness, ℓ has no lulls near a maximum, and passes are dear.
_MANY_ROWS, _NEAR = 100_000, 30  # the latter in units of tol
_LONG_FIT = 25  # iterations; a longer fit has longer lulls, so its windows widen
_MOST_PATIENCE = 6  # times; at 3, one simulated fit in sixty stopped more than tol short


def aitken_remainder(before: float, previous: float, latest: float) -> float:
    """ℓ∞ - ℓ(k) from three consecutive plain EM values; inf unless the gains are shrinking."""
    gain, earlier_gain = latest - previous, previous - before
    if gain <= ROUNDING * abs(latest):
        return 0.0
    if gain >= earlier_gain:
        return math.inf
    rate = gain / earlier_gain
    return gain * rate / (1 - rate)


def until_converged(state: State, steps: Steps, settings: Settings) -> Iterator[State]:
    from em_shared.steps.em import em

    return em(state, steps, Convergence(settings, steps))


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
            met = stop is Stop.LIKELIHOOD and abs(after.ascent[-1] - before.ascent[-1]) < tol
        if met:
            return replace(after, reason=StopReason(stop))
        if after.error > 0:
            after = self._under_noise(after)
        elif stop is Stop.AITKEN:
            after = self._by_aitken(after)
        is_cut_short = after.reason is None and after.iterations == self.max_iter
        if stop is Stop.AITKEN and is_cut_short and after.ascent[-1] - after.ascent[-2] < tol:
            return self._by_looking_ahead(after)
        return after

    def _by_looking_ahead(self, state: State) -> State:
        """Two plain steps that are not kept. A caller who asks for one iteration at a time would
        otherwise never be told that the fit has converged."""
        from em_shared.steps.em import em

        steps = replace(self.steps, accelerate=False)
        two = Convergence(replace(self.settings, max_iter=state.iterations + 2, tol=0), steps)
        *_, ahead = em(state, steps, two)
        state = replace(state, e_steps=ahead.e_steps)
        if ahead.iterations < two.max_iter:
            return state
        remainder = ahead.ascent[-1] - state.ascent[-1] + aitken_remainder(*ahead.ascent[-3:])
        return replace(state, reason=StopReason.AITKEN) if remainder < self.settings.tol else state

    def _by_aitken(self, state: State) -> State:
        """An accelerated fit that has levelled takes the two plain steps that the rule needs."""
        due, tol = max(2 - state.latest.plain_steps, 0), self.settings.tol
        if self.settings.accelerate:
            if not state.plain_steps_due and not _has_levelled(state, tol):
                return state
            state = replace(state, plain_steps_due=due, since=state.iterations)
        if not due and aitken_remainder(*state.ascent[-3:]) < tol:
            return replace(state, reason=StopReason.AITKEN)
        return state

    def _under_noise(self, state: State) -> State:
        """Aitken's ratio is noise here. Once the gain is lost in it, add points, or stop."""
        settings = self.settings
        window = _NOISY_WINDOW if settings.accelerate else _PLAIN_WINDOW
        least = max(settings.tol, _CREEPING * state.latest.sums.total_count / self.steps.unit)
        # On the bound there is no maximum to find more exactly: ℓ only creeps along it.
        if is_on_bound := on_skew_bound(state.best).any():
            parameters = self.steps.constraints.count_parameters(*state.best.shape)
            least = max(least, _CREEPING_ON_BOUND * parameters)
        if window_gain(state.ascent[state.since :], window) >= max(least, state.error):
            return state
        enough = state.points >= _LAST_POINTS or state.error < max(_WANTED_ERROR, least)
        if enough or settings.points is not None or is_on_bound:
            return replace(state, reason=StopReason(settings.stop))
        points = 2 * state.points
        again = Iterate(state.best, self.steps.e_step(state.best, points))
        fresh = State.first(again, settings.accelerate, points, state.e_steps + 1)
        return replace(fresh, trace=state.trace, gained=state.gained, since=len(state.trace))


def _has_levelled(state: State, tol: float) -> bool:
    """Small gains are not enough: on a plateau they are small too, but they grow."""
    trace = state.ascent[state.since :]
    rounding = ROUNDING * abs(trace[-1])
    if window_gain(trace, 2) < 2 * rounding:
        return True
    growing = window_gain(trace, 1) > window_gain(trace[:-1], 1)
    is_large = not state.best.q and state.latest.sums.total_count > _MANY_ROWS
    if is_large and window_gain(trace, 1) < _NEAR * tol:
        return not growing
    patience = min(1 + state.iterations // _LONG_FIT, _MOST_PATIENCE)
    return not growing and any(
        window_gain(trace, patience * w) < share * tol for w, share in _LEVELLED
    )


def _loosened(state: State) -> State:
    """Once the fit has settled on a passing bound of the skewness, it goes on to the next."""
    if not (share := state.sigma_share):
        return state
    least = _SETTLED_EDGE_GAIN if state.best.q == 1 and share < SIGMA_SHARES[0] else _SETTLED_GAIN
    settled = state.reason or window_gain(state.ascent[state.since :], _WINDOW) < least
    return past_its_bound(state) if settled else state


def past_its_bound(state: State) -> State:
    if not (share := state.sigma_share) or not on_skew_bound(state.latest.mixture, share).any():
        return state
    return replace(
        state,
        latest=replace(state.latest, memory=None, stride=1.0, plain_steps=0),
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
    scale = np.sqrt(new.omega_diagonal)[:, :, None]
    changes = (
        new.weights - old.weights,
        (new.mu - old.mu)[:, :, None] / scale,
        (new.sigma - old.sigma) / (new.omega_diagonal if new.is_compact else scale * scale.mT),
        (new.delta - old.delta) / scale,
        1 / new.nu - 1 / old.nu,
    )
    return max(float(np.abs(change).max(initial=0)) for change in changes)
