"""The paper's Algorithm 2: the parallel E-step."""

from collections.abc import Sequence

import numpy as np

from em_coordinator.executors.base import Executor, Reducing
from em_coordinator.fitting.blocks import Blocks, runs_of
from em_shared.block import Block, Piece
from em_shared.integral import Lattice
from em_shared.mixture import Mixture
from em_shared.steps.jobs import EStep, Score
from em_shared.sums import Sums, merge


def parallel_e_step(executor: Executor, blocks: Blocks, mixture: Mixture, lattice: Lattice) -> Sums:
    """Each block gives its partial sums and its share of ℓ, and these are added."""
    job = EStep(mixture, lattice, blocks.total_weight)
    if blocks.by_component:
        runs = runs_of(blocks.all, mixture.g, executor.slots)
        pieces = (_by_component(executor, run, job) for run in runs)
        return merge([sums for run in pieces for sums in executor.map(job, run)])
    if isinstance(executor, Reducing):
        return executor.reduce(job, blocks.pieces, merge)
    return merge(executor.map(job, blocks.pieces))


def _by_component(executor: Executor, blocks: Sequence[Block], job: EStep) -> list[Piece]:
    """The multi-EM. τ needs every component's density, so a first round finds those."""
    g = job.mixture.g
    pieces = [Piece(block, k) for block in blocks for k in range(g)]
    scores = executor.map(Score(job.mixture, job.lattice), pieces)
    joints = [
        np.hstack([each.log_joint for each in scores[first : first + g]])
        for first in range(0, len(scores), g)
    ]
    return [Piece(piece.block, piece.component, joints[i // g]) for i, piece in enumerate(pieces)]
