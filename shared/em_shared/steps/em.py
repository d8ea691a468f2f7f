"""The one EM loop. A start's burn-in runs it on a worker, and a fit runs it on any executor."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple, Protocol

import numpy as np

from em_shared.arrays import Array
from em_shared.errors import DegenerateError
from em_shared.families import Constraints, Parameter
from em_shared.mixture import Mixture
from em_shared.steps.acceleration import Memory, from_vector, remember
from em_shared.steps.bounds import loosest_share
from em_shared.steps.collapse import check_occupied, check_sound
from em_shared.sums import Sums

ROUNDING = 1e-14  # gains below this share of |ℓ| are rounding
_TRIALS = 2  # of an accelerated step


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


@dataclass(frozen=True, eq=False)
class Steps:
    """The two steps on some rows, wherever they run, and what they must respect."""

    e_step: Callable[[Mixture, int], Sums]  # with so many points, if the integral is sampled
    m_step: Callable[[Mixture, Sums, Constraints], Mixture]
    constraints: Constraints
    resolution: Array  # (p,) a component narrower than this in a column has collapsed
    accelerate: bool

    def checked(self, mixture: Mixture, sums: Sums) -> Mixture:
        """Raises DegenerateError if the mixture has collapsed. With sigma fixed, none can."""
        if self.constraints.frees(Parameter.SIGMA):
            check_sound(mixture, self.resolution, float(sums.counts.sum()))
        return mixture


@dataclass(frozen=True, eq=False)
class Iterate:
    mixture: Mixture
    sums: Sums  # the E-step of that mixture
    memory: Memory | None = None
    stride: float = 1.0  # the multiple of the accelerated step to try next
    plain_steps: int = 0  # how many of the latest steps, in a row, were plain EM


@dataclass(frozen=True, eq=False)
class State:
    """All of a run of EM, so that it can be saved and taken up again."""

    latest: Iterate
    trace: tuple[float, ...]  # ℓ at the start and after each iteration
    points: int  # of the sampled integral
    best: Mixture  # the latest iterate; under sampling, the best one at these points
    best_log_likelihood: float
    sigma_share: float  # the present bound on skewness
    e_steps: int
    since: int = 0  # the index in the trace from which gains are judged
    plain_steps_due: int = 0  # while there are any, nothing is accelerated
    reason: StopReason | None = None
    failure: str = ""  # what collapsed

    @staticmethod
    def first(at: Iterate, accelerate: bool, points: int, e_steps: int) -> "State":
        likelihood, share = at.sums.log_likelihood, loosest_share(at.mixture) if accelerate else 0.0
        return State(at, (likelihood,), points, at.mixture, likelihood, share, e_steps)

    @property
    def iterations(self) -> int:
        return len(self.trace) - 1

    @property
    def error(self) -> float:
        """The standard error of the latest ℓ in the trace."""
        return math.sqrt(self.latest.sums.variance)

    def moved_to(self, at: Iterate, e_steps: int) -> "State":
        likelihood = at.sums.log_likelihood
        is_best = not at.sums.variance > 0 or likelihood >= self.best_log_likelihood
        return State(
            at,
            (*self.trace, likelihood),
            self.points,
            at.mixture if is_best else self.best,
            likelihood if is_best else self.best_log_likelihood,
            self.sigma_share,
            self.e_steps + e_steps,
            self.since,
            self.plain_steps_due,
        )


class StopRule(Protocol):
    @property
    def max_iter(self) -> int: ...

    def judged(self, before: State, after: State) -> State:
        """`after` with a reason to stop, or with what the next iteration should do otherwise."""


def em(state: State, steps: Steps, stop: StopRule) -> Iterator[State]:
    """The state after each iteration. The last one has a reason."""
    while state.reason is None and state.iterations < stop.max_iter:
        at, constraints = state.latest, replace(steps.constraints, sigma_share=state.sigma_share)
        try:
            check_occupied(at.sums.counts, constraints)
            mixture = steps.m_step(at.mixture, at.sums, constraints)  # Algorithm 3
            new, memory, passes = _accelerated(state, steps.checked(mixture, at.sums), steps)
            if new is None:
                sums, passes = steps.e_step(mixture, state.points), passes + 1  # Algorithm 2
                new = Iterate(mixture, sums, memory, plain_steps=at.plain_steps + 1)
            state = stop.judged(state, state.moved_to(new, passes))  # Algorithm 4
        except (DegenerateError, np.linalg.LinAlgError) as error:
            state = replace(state, reason=StopReason.COLLAPSED, failure=str(error))
        yield state
    if state.reason is None:
        yield replace(state, reason=StopReason.MAX_ITER)


class _Attempt(NamedTuple):
    found: Iterate | None
    memory: Memory | None  # for the plain step to carry on, if nothing was found
    e_steps: int


def _accelerated(state: State, updated: Mixture, steps: Steps) -> _Attempt:
    """Look beyond the M-step's mixture for one that raises ℓ."""
    at, passes = state.latest, 0
    memory = remember(at.memory, at.mixture, at.sums, updated) if steps.accelerate else None
    if memory is None or state.plain_steps_due:
        return _Attempt(None, memory, passes)
    constraints = replace(steps.constraints, sigma_share=state.sigma_share)
    (point, slope, _), direction = memory.here, memory.direction()
    promise, stride = float(slope @ direction), at.stride
    for _ in range(_TRIALS if promise > ROUNDING * abs(at.sums.log_likelihood) else 0):
        try:
            with np.errstate(all="ignore"):
                trial = from_vector(point + stride * direction, at.mixture, constraints)
                steps.checked(trial, at.sums)
            passes += 1
            sums = steps.e_step(trial, state.points)
        except DegenerateError:
            stride /= 4
            continue
        # The share of the first-order gain that came true: 1/2 at the top of a parabola.
        kept = (sums.log_likelihood - at.sums.log_likelihood) / (stride * promise)
        if kept > 0 and sums.counts.min() > 0:
            stride = min(4 * stride, 1e4) if kept > 0.95 else 1.0
            return _Attempt(Iterate(trial, sums, memory, stride), memory, passes)
        stride *= max(0.5 / (1 - min(kept, 0)), 0.05)
    return _Attempt(None, memory.forgotten(), passes)
