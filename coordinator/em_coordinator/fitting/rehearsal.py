"""Converging on a sample, so that few passes over all the rows remain."""

from dataclasses import dataclass, replace

import numpy as np

from em_coordinator.fitting.loop import FIRST_POINTS, State
from em_coordinator.fitting.options import FitOptions, Stop
from em_coordinator.fitting.parallel_steps import ParallelSteps
from em_coordinator.fitting.stopping import StopReason
from em_shared.errors import DegenerateError
from em_shared.mixture import Mixture
from em_shared.steps.acceleration import remember
from em_shared.steps.climb import Position
from em_shared.sums import Sums

# In ℓ. A sample's maximum is off by half a nat for each parameter, so more care would be wasted.
_TOL = 0.1


@dataclass(frozen=True, eq=False)
class Handover:
    """What a climb begins with."""

    mixture: Mixture
    sums: Sums | None = None  # its E-step on the climb's own rows, if that is known
    learnt: Position | None = None  # where a climb on fewer rows ended

    def after(self, state: State) -> "Handover":
        """A collapse on a sample says little about more rows, so they get the same start."""
        if state.reason is StopReason.COLLAPSED:
            return self
        return Handover(state.best, None, state.position)

    def position(self, steps: ParallelSteps) -> Position:
        """The curvature that was learnt carries over, as it grows in step with the rows' weight."""
        start = Position(self.mixture, self.sums or steps.sums(self.mixture))
        if self.learnt is None or self.learnt.memory is None:
            return start
        try:
            updated = steps.maximise(start.mixture, start.sums)
        except DegenerateError:  # the loop meets it again, and reports it
            return start
        # The latest point must be of these rows: a secant between two data sets means nothing.
        fresh = remember(None, start.mixture, start.sums, updated)
        growth = start.sums.counts.sum() / self.learnt.sums.counts.sum()
        pairs = self.learnt.memory.pairs * np.array([1, growth, 1])[:, None, None]
        return replace(start, memory=replace(fresh, pairs=pairs))


def on_a_sample(options: FitOptions) -> FitOptions:
    """The user's blocks and stopping rule are meant for all the rows."""
    return replace(
        options,
        tol=_TOL,
        stop=Stop.AITKEN,
        points=options.points or FIRST_POINTS,
        blocks=None,
    )
