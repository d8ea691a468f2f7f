"""A large fit begins on subsets of its rows, so that few passes over all of them remain.

The data and the seed decide the subsets.
"""

import threading
from dataclasses import dataclass, replace

import numpy as np

from em_coordinator.data.rows import Rows
from em_coordinator.data.subsets import RandomRows
from em_coordinator.fitting.race_rows import RaceRows
from em_coordinator.fitting.settings import Settings, Stop
from em_coordinator.fitting.stopping import FIRST_POINTS
from em_shared.errors import DegenerateError
from em_shared.mixture import Mixture, Shape
from em_shared.steps.iterates import Iterate, State, Steps, StopReason
from em_shared.sums import Sums

_RACE_ROWS = 10_000  # a cluster of 0.5% still has 50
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
        self._for_race: dict[RandomRows, tuple[RaceRows, RaceRows]] = {}
        self._lock = threading.Lock()

    def for_race(self, shape: Shape, seed: int, has_tails: bool = False) -> RaceRows:
        """All the rows, or a draw from the whole."""
        facts, size = self.rows.facts, min(_race_rows(shape), self.rows.facts.n)
        chosen = RandomRows(facts, size, seed, size // shape.g if facts.class_sizes else 0)
        with self._lock:
            if chosen not in self._for_race:
                self._for_race[chosen] = RaceRows.of(self.rows, chosen)
            return self._for_race[chosen][has_tails]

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
    return max(_RACE_ROWS, _ROWS_PER_COLUMN * shape.g * shape.p)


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
        sums = self.sums or steps.e_step(self.mixture, points)
        at = Iterate(self.mixture, sums)
        passes = e_steps + (self.sums is None)
        return State.first(self._with_memory(at, steps), steps.accelerate, points, passes)

    def _with_memory(self, at: Iterate, steps: Steps) -> Iterate:
        """The curvature that was learnt carries over, as it grows in step with the rows' weight."""
        from em_shared.steps.acceleration import remember
        from em_shared.steps.m_step import with_pooled

        if self.learnt is None or self.learnt.memory is None:
            return at
        constraints = with_pooled(steps.constraints, at.mixture, at.sums)
        try:
            updated = steps.m_step(at.mixture, at.sums, constraints)
        except DegenerateError:  # the loop meets it again, and reports it
            return at
        # The latest point must be of these rows: a secant between two data sets means nothing.
        fresh = remember(None, at.mixture, at.sums, constraints, updated)
        growth = at.sums.counts.sum() / self.learnt.sums.counts.sum()
        pairs = self.learnt.memory.pairs * np.array([1, growth, 1])[:, None, None]
        return replace(at, memory=replace(fresh, pairs=pairs))
