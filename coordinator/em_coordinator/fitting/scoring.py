"""Precise log-densities and posteriors of rows, a few blocks at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from em_coordinator.executors.base import Executor
from em_coordinator.fitting.blocks import Shape, cut
from em_shared.arrays import Array
from em_shared.block import Block
from em_shared.mixture import Mixture
from em_shared.steps.jobs import Lattice, Piece, Score, Scores

# Standard errors for a sampled integral: of each row's log-density, and of their sum.
_ROW_ERROR = 3e-4
_TOTAL_ERROR = 0.025
# What the deterministic integrals may be off by in a row, for q = 0 to 3.
_QUADRATURE_ERROR = (0.0, 0.0, 1e-8, 1e-8)
_BATCH_BYTES = 64 << 20


@dataclass(frozen=True, eq=False)
class Scored:
    """The rows of one block."""

    block: Block
    log_density: Array  # (n,)
    posterior: Array  # (n, g)
    variance: Array  # (n,) of log_density


@dataclass(frozen=True)
class Evaluation:
    log_likelihood: float
    error: float  # its standard error if sampled; otherwise an estimate of the quadrature's
    classification_loss: float  # -Σ log of each row's largest posterior, for ICL


def score_rows(executor: Executor, mixture: Mixture, data: Block) -> Iterator[Scored]:
    """The points are those of no fit's loop, and are the same in every call."""
    blocks = cut(data, Shape(mixture.g, mixture.p, mixture.q))
    squares = len(data) if data.weights is None else float(data.weights @ data.weights)
    job = Score(mixture, Lattice(), min(_ROW_ERROR, _TOTAL_ERROR / math.sqrt(squares)))
    batch = max(2 * executor.slots, _BATCH_BYTES // (8 * mixture.g * len(blocks[0])))
    for first in range(0, len(blocks), batch):
        chosen = blocks[first : first + batch]
        yield from map(normalised, chosen, executor.map(job, [Piece(block) for block in chosen]))


def evaluate(scored: Sequence[Scored] | Iterator[Scored], q: int) -> Evaluation:
    likelihood = variance = loss = count = 0.0
    for each in scored:
        weights = np.ones(len(each.block)) if each.block.weights is None else each.block.weights
        likelihood += float((weights * each.log_density).sum())
        variance += float((weights**2 * each.variance).sum())
        loss -= float((weights * np.log(each.posterior.max(axis=1))).sum())
        count += each.block.total_weight
    error = count * _QUADRATURE_ERROR[q] if q < len(_QUADRATURE_ERROR) else math.sqrt(variance)
    return Evaluation(likelihood, error, loss)


def normalised(block: Block, scores: Scores) -> Scored:
    # NumPy reduces over a long axis much faster than over a short one.
    joint = np.array(scores.log_joint.T, order="C")
    peak = joint.max(axis=0)
    joint -= peak
    total = np.exp(joint, out=joint).sum(axis=0)
    joint /= total
    return Scored(block, peak + np.log(total), joint.T, scores.variance)
