"""Precise log-densities and posteriors of rows, a few blocks at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial

import numpy as np

from em_coordinator.data.rows import Facts, Rows
from em_coordinator.executors.base import Executor, Reducing
from em_coordinator.fitting.blocks import cut, runs_of
from em_shared.arrays import Array, Integers
from em_shared.block import Block, Piece
from em_shared.integral import Lattice
from em_shared.mixture import Mixture
from em_shared.steps.jobs import Score
from em_shared.sums import Scores

# Standard errors for a sampled integral: of each row's log-density, and of their sum.
_ROW_ERROR = 3e-4
_TOTAL_ERROR = 0.025
# A fit's own ℓ may have this error a row in all, which is far below its change from sample to
# sample. It spares a large fit most of its points.
_FIT_ERROR, _MOST_ROW_ERROR = 1.5e-5, 3e-3
# What the deterministic integrals may be off by in a row, for q = 0 to 3.
_QUADRATURE_ERROR = (0.0, 0.0, 1e-8, 1e-8)
_KEPT_POSTERIORS = 8_000_000


@dataclass(frozen=True, eq=False)
class Scored:
    """The rows of one block."""

    block: Block
    log_density: Array  # (n,)
    posterior: Array  # (n, g)
    variance: Array  # (n,) of log_density

    def grouped(self, clusters: Integers) -> "Scored":
        """With a posterior for each cluster. `clusters` has that of each component."""
        if (clusters == np.arange(len(clusters))).all():
            return self
        posterior = np.zeros((clusters.max() + 1, len(self.posterior)))
        for cluster, own in zip(clusters.tolist(), self.posterior.T, strict=True):
            posterior[cluster] += own
        return replace(self, posterior=np.minimum(posterior, 1, out=posterior).T)


@dataclass(frozen=True)
class Evaluation:
    log_likelihood: float
    error: float  # its standard error if sampled; otherwise an estimate of the quadrature's
    classification_loss: float  # -Σ log of each row's largest posterior, for ICL

    @staticmethod
    def total(parts: "Sequence[Evaluation]", is_sampled: bool) -> "Evaluation":
        errors = [each.error for each in parts]
        return Evaluation(
            sum(each.log_likelihood for each in parts),
            math.hypot(*errors) if is_sampled else sum(errors),
            sum(each.classification_loss for each in parts),
        )


class Precision(Enum):
    """What a sampled integral must be good enough for."""

    PASS = auto()  # as in an E-step
    FIT = auto()  # the sum over the rows
    ROW = auto()


def precise_score(mixture: Mixture, facts: Facts, precision: Precision = Precision.ROW) -> Score:
    """The points are those of no fit's loop, and are the same in every call."""
    error = min(_ROW_ERROR, _TOTAL_ERROR / math.sqrt(facts.squared_weight or 1))
    if precision is Precision.FIT:
        error = max(error, min(_FIT_ERROR * math.sqrt(facts.n), _MOST_ROW_ERROR))
    return Score(mixture, Lattice(), None if precision is Precision.PASS else error)


def score_rows(
    executor: Executor, mixture: Mixture, rows: Rows, precision: Precision = Precision.ROW
) -> Iterator[Scored]:
    job = precise_score(mixture, rows.facts, precision)
    for run in runs_of(cut(rows, mixture.shape, mixture.is_compact), mixture.g, executor.slots):
        yield from map(normalised, run, executor.map(job, [Piece(block) for block in run]))


def evaluate(
    executor: Executor, mixture: Mixture, data: Rows, may_keep: bool = True
) -> tuple[Evaluation, tuple[Scored, ...] | None]:
    """Also the rows' scores, if they are here and few enough to keep."""
    facts, kept = data.facts, None
    if isinstance(executor, Reducing):
        job = partial(_piece_totals, precise_score(mixture, facts, Precision.FIT))
        totals = executor.reduce(
            job, [*map(Piece, cut(data, mixture.shape, mixture.is_compact))], _added
        )
    else:
        stream = score_rows(executor, mixture, data, Precision.FIT)
        kept = tuple(stream) if may_keep and facts.n * mixture.g <= _KEPT_POSTERIORS else None
        totals = _added([*map(_totals, kept or stream)])
    likelihood, variance, loss = totals.tolist()
    sampled = mixture.q >= len(_QUADRATURE_ERROR)
    error = math.sqrt(variance) if sampled else facts.total_weight * _QUADRATURE_ERROR[mixture.q]
    return Evaluation(likelihood, error, loss), kept


def _piece_totals(job: Score, piece: Piece) -> Array:
    return _totals(normalised(piece.block, job(piece)))


def _totals(scored: Scored) -> Array:
    """ℓ, its variance, and the classification loss."""
    if (weights := scored.block.weights) is None:
        weights = np.ones(len(scored.block))
    return np.array(
        [
            (weights * scored.log_density).sum(),
            (weights**2 * scored.variance).sum(),
            -(weights * np.log(scored.posterior.max(axis=1))).sum(),
        ]
    )


def _added(parts: Sequence[Array]) -> Array:
    return sum(parts, np.zeros(3))


def normalised(block: Block, scores: Scores) -> Scored:
    # NumPy reduces over a long axis much faster than over a short one.
    joint = np.array(scores.log_joint.T, order="C")
    peak = joint.max(axis=0)
    joint -= peak
    total = np.exp(joint, out=joint).sum(axis=0)
    joint /= total
    return Scored(block, peak + np.log(total), joint.T, scores.variance)
