"""One iteration of EM, plain or accelerated. The race and the main loop both climb with it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from em_shared.arrays import Array
from em_shared.errors import DegenerateError
from em_shared.families import Constraints, Parameter
from em_shared.mixture import Mixture
from em_shared.steps.acceleration import Memory, remember
from em_shared.steps.collapse import check_occupied, check_sound
from em_shared.steps.coordinates import from_vector
from em_shared.sums import Sums

_TRIALS = 2
# Gains below this share of |ℓ| are rounding.
ROUNDING = 1e-14


class Steps(Protocol):
    """The two steps, wherever they run."""

    def sums(self, mixture: Mixture) -> Sums: ...

    def maximise(self, mixture: Mixture, sums: Sums) -> Mixture: ...


@dataclass(frozen=True, eq=False)
class Position:
    mixture: Mixture
    sums: Sums  # the E-step of that mixture
    memory: Memory | None = None
    stride: float = 1.0  # the multiple of the accelerated step to try next
    plain_steps: int = 0  # how many of the latest steps, in a row, were plain EM


@dataclass(frozen=True, eq=False)
class Climber:
    steps: Steps
    constraints: Constraints
    resolution: Array
    accelerate: bool

    def advance(self, at: Position, plain: bool = False) -> Position:
        """The next iterate. Raises DegenerateError if the EM step from here collapses."""
        if self.constraints.frees(Parameter.SIGMA):
            check_occupied(at.sums.counts)
        total = float(at.sums.counts.sum())
        updated = self.steps.maximise(at.mixture, at.sums)
        self._check(updated, total)
        memory = remember(at.memory, at.mixture, at.sums, updated) if self.accelerate else None
        if memory is not None and not plain:
            if (leap := self._leap(at, memory, total)) is not None:
                return leap
            memory = memory.forgotten()
        return Position(updated, self.steps.sums(updated), memory, 1.0, at.plain_steps + 1)

    def _check(self, mixture: Mixture, total: float) -> None:
        if self.constraints.frees(Parameter.SIGMA):  # or ℓ is bounded, and nothing can collapse
            check_sound(mixture, self.resolution, total)

    def _leap(self, at: Position, memory: Memory, total: float) -> Position | None:
        """An accelerated step that raises ℓ, or None."""
        point, slope, _ = memory.here
        direction = memory.direction()
        promise, stride = float(slope @ direction), at.stride
        for _ in range(_TRIALS if promise > ROUNDING * abs(at.sums.log_likelihood) else 0):
            try:
                with np.errstate(all="ignore"):
                    trial = from_vector(point + stride * direction, at.mixture, self.constraints)
                    self._check(trial, total)
                sums = self.steps.sums(trial)
            except DegenerateError:
                stride /= 4
                continue
            # The share of the first-order gain that came true: 1/2 at the top of a parabola.
            kept = (sums.log_likelihood - at.sums.log_likelihood) / (stride * promise)
            if kept > 0 and sums.counts.min() > 0:
                return Position(trial, sums, memory, min(4 * stride, 1e4) if kept > 0.95 else 1.0)
            stride *= max(0.5 / (1 - min(kept, 0)), 0.05)
        return None
