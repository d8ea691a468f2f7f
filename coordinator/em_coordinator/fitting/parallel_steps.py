"""The paper's parallel E-step and M-step (its Algorithms 2 and 3), on any executor."""

from collections.abc import Sequence

import numpy as np

from em_coordinator.data.rows import Rows
from em_coordinator.executors.base import Executor, Reducing
from em_coordinator.fitting.blocks import Shape, batches, by_component, cut
from em_coordinator.fitting.options import FitOptions
from em_shared.block import Block
from em_shared.families import Covariance
from em_shared.mixture import Mixture
from em_shared.steps.jobs import EStep, Lattice, MStep, Part, Piece, Score
from em_shared.sums import Sums, merge


class ParallelSteps:
    def __init__(
        self, executor: Executor, data: Rows, options: FitOptions, lattice: Lattice
    ) -> None:
        facts = data.facts
        shape = Shape(options.g, facts.p, options.skew_rank(facts.p))
        self._executor, self.constraints = executor, options.constraints
        self._by_component = by_component(facts.n, options.blocks, options.split)
        self._blocks = cut(data, shape, options.blocks, options.split)
        self._pieces = [Piece(block) for block in self._blocks]
        self._total_weight = facts.total_weight
        self.lattice = lattice
        self.passes = 0

    def sums(self, mixture: Mixture) -> Sums:
        job, executor = EStep(mixture, self.lattice, self._total_weight), self._executor
        self.passes += 1
        if self._by_component:
            runs = batches(self._blocks, mixture.g, executor.slots)
            pieces = (self._component_pieces(mixture, run) for run in runs)
            return merge([sums for run in pieces for sums in executor.map(job, run)])
        if isinstance(executor, Reducing):
            return executor.reduce(job, self._pieces, merge)
        return merge(executor.map(job, self._pieces))

    def maximise(self, mixture: Mixture, sums: Sums) -> Mixture:
        job = MStep(self.constraints, float(sums.counts.sum()))
        seconds = Shape(mixture.g, mixture.p, mixture.q).m_step_seconds
        apart = self._by_component or self._executor.shares_well(seconds)
        if self.constraints.covariance is Covariance.TIED or not apart:
            return self._executor.map(job, [Part(mixture, sums)])[0]
        each = [slice(k, k + 1) for k in range(mixture.g)]
        parts = [Part(mixture.select(one), sums.select(one)) for one in each]
        return Mixture.join(self._executor.map(job, parts))

    def _component_pieces(self, mixture: Mixture, blocks: Sequence[Block]) -> list[Piece]:
        """The multi-EM. τ needs every component's density, so a first round finds those."""
        g = mixture.g
        pieces = [Piece(block, k) for block in blocks for k in range(g)]
        scores = self._executor.map(Score(mixture, self.lattice), pieces)
        joints = [
            np.hstack([each.log_joint for each in scores[first : first + g]])
            for first in range(0, len(scores), g)
        ]
        return [
            Piece(piece.block, piece.component, joints[i // g]) for i, piece in enumerate(pieces)
        ]
