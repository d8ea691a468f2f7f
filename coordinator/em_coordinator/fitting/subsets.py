"""A large fit begins on subsets of its rows, so that few passes over all of them remain.

The data and the seed decide the subsets.
"""

import threading
from dataclasses import dataclass, replace

import numpy as np

from em_coordinator.data.rows import HeldRows, Rows, gather
from em_coordinator.data.subsets import RandomRows
from em_coordinator.fitting.settings import Settings, Stop
from em_coordinator.fitting.stopping import FIRST_POINTS
from em_shared.block import Block
from em_shared.errors import DegenerateError
from em_shared.mixture import Mixture, Shape
from em_shared.steps.acceleration import remember
from em_shared.steps.em import Iterate, State, Steps, StopReason
from em_shared.sums import Sums

_RACE_ROWS = 10_000  # a cluster of 0.5% still has 50
_SAMPLED_RACE_ROWS = 2_000  # where each row needs a sampled integral
_ROWS_PER_COLUMN = 10
# All the subsets together then cost a seventh of a pass for each iteration, and each ends within
# about 4 nats a parameter of the next one's maximum.
_GROWTH = 8
_LEAST_GROWTH = 2  # over the race's rows; a smaller subset would add nothing to them
# In ℓ. A subset's maximum is off by half a nat for each parameter, so more care would be wasted.
_TOL = 0.1


class Subsets:
    """Each is drawn once, and serves all the candidates of a search."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self._drawn: dict[RandomRows, Rows] = {}
        self._lock = threading.Lock()

    def for_race(self, shape: Shape, seed: int) -> Block:
        """The rows that the starts run on: all of them, or a draw from the whole."""
        rows, size = self.rows, _race_rows(shape)
        if isinstance(rows, HeldRows) and rows.facts.n <= size:
            return rows.block
        return gather(rows, RandomRows(rows.facts, size, seed, known=size // shape.g))

    def growing_sizes(self, shape: Shape) -> list[int]:
        """Empty unless n is well above the race's rows."""
        sizes, size = [], self.rows.facts.n
        while (size := size // _GROWTH) >= _LEAST_GROWTH * _race_rows(shape):
            sizes.append(size)
        return sizes[::-1]

    def of_size(self, size: int, seed: int) -> Rows:
        chosen = RandomRows(self.rows.facts, size, seed)
        with self._lock:
            if chosen not in self._drawn:
                self._drawn[chosen] = self.rows.subset(chosen)
            return self._drawn[chosen]


def _race_rows(shape: Shape) -> int:
    usual = _SAMPLED_RACE_ROWS if shape.sampled else _RACE_ROWS
    return max(usual, _ROWS_PER_COLUMN * shape.g * shape.p)


def on_a_subset(settings: Settings) -> Settings:
    """The user's blocks and stopping rule are meant for all the rows."""
    points = settings.points or FIRST_POINTS
    return replace(settings, tol=_TOL, stop=Stop.AITKEN, points=points, blocks=None)


@dataclass(frozen=True, eq=False)
class Beginning:
    """What a run of EM begins with."""

    mixture: Mixture
    sums: Sums | None = None  # its E-step on the run's own rows, if that is known
    learnt: Iterate | None = None  # where a run on fewer rows ended

    def after(self, state: State) -> "Beginning":
        """A collapse on a subset says little about more rows, so they get the same start."""
        if state.reason is StopReason.COLLAPSED:
            return self
        return Beginning(state.best, None, state.latest)

    def state(self, steps: Steps, points: int, e_steps: int) -> State:
        at = Iterate(self.mixture, self.sums or steps.e_step(self.mixture, points))
        passes = e_steps + (self.sums is None)
        return State.first(self._with_memory(at, steps), steps.accelerate, points, passes)

    def _with_memory(self, at: Iterate, steps: Steps) -> Iterate:
        """The curvature that was learnt carries over, as it grows in step with the rows' weight."""
        if self.learnt is None or self.learnt.memory is None:
            return at
        try:
            updated = steps.m_step(at.mixture, at.sums, steps.constraints)
        except DegenerateError:  # the loop meets it again, and reports it
            return at
        # The latest point must be of these rows: a secant between two data sets means nothing.
        fresh = remember(None, at.mixture, at.sums, updated)
        growth = at.sums.counts.sum() / self.learnt.sums.counts.sum()
        pairs = self.learnt.memory.pairs * np.array([1, growth, 1])[:, None, None]
        return replace(at, memory=replace(fresh, pairs=pairs))
