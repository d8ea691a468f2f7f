"""The paper's parallel E-step and M-step (its Algorithms 2 and 3), on any executor."""

from collections.abc import Sequence

import numpy as np

from em_coordinator.executors.base import Executor
from em_coordinator.fitting.blocks import Shape
from em_shared.block import Block
from em_shared.families import Constraints, Covariance
from em_shared.mixture import Mixture
from em_shared.steps.jobs import EStep, Lattice, MStep, Part, Piece, Score
from em_shared.sums import Sums, merge


class ParallelSteps:
    def __init__(
        self,
        executor: Executor,
        blocks: Sequence[Block],
        by_component: bool,
        constraints: Constraints,
        lattice: Lattice,
    ) -> None:
        self._executor, self._by_component, self._constraints = executor, by_component, constraints
        self._pieces = [Piece(block) for block in blocks]
        self._total_weight = sum(block.total_weight for block in blocks)
        self.lattice = lattice
        self.passes = 0

    def sums(self, mixture: Mixture) -> Sums:
        pieces = self._component_pieces(mixture) if self._by_component else self._pieces
        self.passes += 1
        return merge(self._executor.map(EStep(mixture, self.lattice, self._total_weight), pieces))

    def maximise(self, mixture: Mixture, sums: Sums) -> Mixture:
        job = MStep(self._constraints, float(sums.counts.sum()))
        seconds = Shape(mixture.g, mixture.p, mixture.q).m_step_seconds
        apart = self._by_component or self._executor.shares_well(seconds)
        if self._constraints.covariance is Covariance.TIED or not apart:
            return self._executor.map(job, [Part(mixture, sums)])[0]
        each = [slice(k, k + 1) for k in range(mixture.g)]
        parts = [Part(mixture.select(one), sums.select(one)) for one in each]
        return Mixture.join(self._executor.map(job, parts))

    def _component_pieces(self, mixture: Mixture) -> list[Piece]:
        """The multi-EM. τ needs every component's density, so a first round finds those."""
        g = mixture.g
        pieces = [Piece(piece.block, k) for piece in self._pieces for k in range(g)]
        scores = self._executor.map(Score(mixture, self.lattice), pieces)
        joints = [
            np.hstack([each.log_joint for each in scores[first : first + g]])
            for first in range(0, len(scores), g)
        ]
        return [
            Piece(piece.block, piece.component, joints[i // g]) for i, piece in enumerate(pieces)
        ]
