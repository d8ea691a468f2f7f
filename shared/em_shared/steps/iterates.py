"""Where a run of EM stands, and what it runs with. Checkpoints store these values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

from em_shared.arrays import Array
from em_shared.bounds import loosest_share
from em_shared.families import Constraints
from em_shared.mixture import Mixture
from em_shared.sums import Sums

ROUNDING = 1e-14  # gains below this share of |ℓ| are rounding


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
    unit: float = 1.0  # the weight that counts as one row, where rows weigh less than 1


@dataclass(frozen=True, eq=False)
class Memory:
    """What the accelerator has learnt: the latest point, and the secant pairs before it."""

    here: Array  # (3, size): the point, the gradient there, and the EM step from it
    pairs: Array  # (3, pairs, size), oldest first: each move, and the fall of the other two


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
    # Under a penalty or with light weights, the running total of the gains; otherwise empty.
    gained: tuple[float, ...] = ()

    @staticmethod
    def first(at: Iterate, accelerate: bool, points: int, e_steps: int) -> "State":
        value, share = at.sums.log_likelihood, loosest_share(at.mixture) if accelerate else 0.0
        return State(at, (value,), points, at.mixture, value, share, e_steps)

    @property
    def iterations(self) -> int:
        return len(self.trace) - 1

    @property
    def error(self) -> float:
        """The standard error of the latest ℓ in the trace."""
        return math.sqrt(self.latest.sums.variance)

    @property
    def ascent(self) -> tuple[float, ...]:
        """What never falls, at the start and after each iteration. Stopping goes by it."""
        return self.gained or self.trace

    def moved_to(self, at: Iterate, gain: float | None, e_steps: int) -> "State":
        """`gain` is None where it is that of ℓ."""
        likelihood, ascent = at.sums.log_likelihood, self.ascent
        is_best = (
            not at.sums.variance > 0 or gain is not None or likelihood >= self.best_log_likelihood
        )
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
            gained=() if gain is None else (*ascent, ascent[-1] + gain),
        )


@dataclass(frozen=True, eq=False)
class Finish:
    """Where a start stands after its burn-in."""

    mixture: Mixture | None  # the last sound parameters; None if there never were any
    sums: Sums | None  # the E-step of `mixture` on the job's block; None exactly when that is
    failure: str  # why the start dropped out; empty if it did not
    e_steps: int


class StopRule(Protocol):
    @property
    def max_iter(self) -> int: ...

    def judged(self, before: State, after: State) -> State:
        """`after` with a reason to stop, or with what the next iteration should do otherwise."""
