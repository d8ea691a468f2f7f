"""The main loop. Its whole state is one value, so a fit can be saved and taken up again."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from em_coordinator.fitting.options import FitOptions, Stop
from em_coordinator.fitting.parallel_steps import ParallelSteps
from em_coordinator.fitting.stopping import (
    StopReason,
    aitken_remainder,
    parameter_change,
    window_gain,
)
from em_shared.arrays import Array
from em_shared.errors import DegenerateError
from em_shared.mixture import Mixture
from em_shared.steps.bounds import loosest_share, on_skew_bound
from em_shared.steps.climb import ROUNDING, Climber, Position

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


@dataclass(frozen=True, eq=False)
class State:
    position: Position
    trace: tuple[float, ...]  # ℓ at the start and after each iteration
    points: int  # of the sampled integral
    best: Mixture  # the latest iterate; under sampling, the best one at these points
    best_log_likelihood: float
    since: int = 0  # the index in the trace from which gains are judged
    checks_left: int = 0  # plain steps still to take before Aitken's rule can speak
    sigma_share: float | None = None  # the present bound on skewness; None before the first step
    e_steps: int = 0
    reason: StopReason | None = None
    failure: str = ""  # what collapsed

    @staticmethod
    def first(position: Position, points: int, e_steps: int) -> "State":
        likelihood = position.sums.log_likelihood
        return State(position, (likelihood,), points, position.mixture, likelihood, e_steps=e_steps)

    @property
    def iterations(self) -> int:
        return len(self.trace) - 1

    @property
    def error(self) -> float:
        """The standard error of the latest ℓ in the trace."""
        return math.sqrt(self.position.sums.variance)


def iterate(
    state: State, steps: ParallelSteps, options: FitOptions, resolution: Array
) -> Iterator[State]:
    """The state after each iteration. The last one has a reason."""
    while state.reason is None:
        share = state.sigma_share
        if share is None:
            share = loosest_share(state.position.mixture) if options.accelerate else 0.0
            state = replace(state, sigma_share=share)
        steps.constraints = replace(options.constraints, sigma_share=share)
        climber = Climber(steps, steps.constraints, resolution, options.accelerate)
        steps.lattice, steps.passes = replace(steps.lattice, points=state.points), state.e_steps
        if state.iterations >= options.max_iter:
            state = replace(state, reason=StopReason.MAX_ITER)
        else:
            try:
                state = _loosened(_next(state, climber, steps, options))
            except DegenerateError as error:
                state = replace(state, reason=StopReason.COLLAPSED, failure=str(error))
        state = replace(state, e_steps=steps.passes)
        yield state


def _loosened(state: State) -> State:
    """Once the fit has settled on a passing bound of the skewness, it goes on to the next."""
    if not (share := state.sigma_share):
        return state
    settled = state.reason or window_gain(state.trace[state.since :], _WINDOW) < _SETTLED_GAIN
    if not settled or not on_skew_bound(state.position.mixture, share).any():
        return state
    return replace(
        state,
        position=Position(state.position.mixture, state.position.sums),
        sigma_share=loosest_share(state.position.mixture, share),
        since=state.iterations,
        checks_left=0,
        reason=None,
    )


def _next(state: State, climber: Climber, steps: ParallelSteps, options: FitOptions) -> State:
    position = climber.advance(state.position, plain=state.checks_left > 0)
    likelihood, sampled = position.sums.log_likelihood, position.sums.variance > 0
    is_best = not sampled or likelihood >= state.best_log_likelihood
    new = replace(
        state,
        position=position,
        trace=(*state.trace, likelihood),
        best=position.mixture if is_best else state.best,
        best_log_likelihood=likelihood if is_best else state.best_log_likelihood,
    )
    if options.tol == 0:
        return new
    if options.stop is Stop.PARAMETERS:
        met = parameter_change(state.position.mixture, position.mixture) < options.tol
    else:
        met = options.stop is Stop.LIKELIHOOD and abs(likelihood - state.trace[-1]) < options.tol
    if met:
        return replace(new, reason=StopReason(options.stop))
    if sampled:
        return _judge_under_noise(new, steps, options)
    return _judge_by_aitken(new, options) if options.stop is Stop.AITKEN else new


def _judge_by_aitken(state: State, options: FitOptions) -> State:
    """The rule holds only over plain steps, so an accelerated fit that has levelled takes two."""
    missing_steps = max(2 - state.position.plain_steps, 0)
    if options.accelerate:
        if state.checks_left == 0 and not _has_levelled(state, options.tol):
            return state
        state = replace(state, checks_left=missing_steps, since=state.iterations)
    if missing_steps == 0 and aitken_remainder(*state.trace[-3:]) < options.tol:
        return replace(state, reason=StopReason.AITKEN)
    return state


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


def _judge_under_noise(state: State, steps: ParallelSteps, options: FitOptions) -> State:
    """Aitken's ratio is noise here. Once the gain is lost in it, add points, and at last stop."""
    window = _WINDOW if options.accelerate else _PLAIN_WINDOW
    if window_gain(state.trace[state.since :], window) >= max(options.tol, state.error):
        return state
    enough = state.points >= _LAST_POINTS or state.error < max(_WANTED_ERROR, options.tol)
    if enough or options.points is not None:
        return replace(state, reason=StopReason(options.stop))
    steps.lattice = replace(steps.lattice, points=2 * state.points)
    position = Position(state.best, steps.sums(state.best))
    fresh = State.first(position, 2 * state.points, state.e_steps)
    return replace(fresh, trace=state.trace, since=len(state.trace))
