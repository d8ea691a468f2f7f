"""What a mixture says about rows in memory, computed on this process's threads."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from em_coordinator.data.rows import HeldRows
from em_coordinator.executors.base import Executor
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.outliers import OutlierScorer
from em_coordinator.fitting.scoring import Precision, Scored, score_rows
from em_shared.arrays import Array, Integers
from em_shared.block import Block
from em_shared.distribution import means
from em_shared.mixture import Mixture
from em_shared.work import row_seconds

Answers = NDArray[Any]
Question = Callable[[Mixture, Array, int | None], Answers]  # of a mixture, rows and threads

_BRIEF_SECONDS = 2e-4  # Starting a thread takes longer.
_SURE = 0.7  # as a posterior: dozens of a rough integral's errors from a tie


def log_densities(mixture: Mixture, rows: Array, threads: int | None) -> Array:
    return _gathered(mixture, rows, threads, lambda _: lambda s: s.log_density, np.float64(0))


def posteriors(mixture: Mixture, rows: Array, threads: int | None) -> Array:
    return _gathered(mixture, rows, threads, lambda _: lambda s: s.posterior, mixture.weights)


def clusters(mixture: Mixture, rows: Array, threads: int | None) -> Answers:
    """A sampled integral is made precise only for the rows that a rough one leaves in doubt."""
    largest = mixture.weights.argmax()

    def likeliest(scored: Scored) -> Answers:
        return np.asarray(scored.posterior.argmax(axis=1))

    def if_sure(scored: Scored) -> Answers:
        return np.where(scored.posterior.max(axis=1) > _SURE, likeliest(scored), -1)

    if not mixture.shape.sampled:
        return _gathered(mixture, rows, threads, lambda _: likeliest, largest)
    found = _gathered(mixture, rows, threads, lambda _: if_sure, largest, Precision.PASS)
    if (doubtful := found < 0).any():
        found[doubtful] = _gathered(mixture, rows[doubtful], threads, lambda _: likeliest, largest)
    return found


def grouped_posteriors(
    groups: Integers, mixture: Mixture, rows: Array, threads: int | None
) -> Array:
    """`groups` has each component's cluster."""
    empty = np.bincount(groups, mixture.weights)
    return _gathered(mixture, rows, threads, lambda _: lambda s: s.grouped(groups).posterior, empty)


def grouped_clusters(
    groups: Integers, mixture: Mixture, rows: Array, threads: int | None
) -> Answers:
    def likeliest(scored: Scored) -> Answers:
        return np.asarray(scored.grouped(groups).posterior.argmax(axis=1))

    return _gathered(mixture, rows, threads, lambda _: likeliest, np.int64(0))


def classified_log_densities(mixture: Mixture, rows: Array, threads: int | None) -> Array:
    """Of each row together with its likeliest cluster."""

    def joint(scored: Scored) -> Array:
        return np.asarray(scored.log_density + np.log(scored.posterior.max(axis=1)))

    return _gathered(mixture, rows, threads, lambda _: joint, np.float64(0))


def outlier_scores(
    common: Mixture,
    references: dict[bytes, Array],
    mixture: Mixture,
    rows: Array,
    threads: int | None,
) -> Array:
    """The rows of any sample are held against draws from the common mixture."""
    scorer = partial(OutlierScorer, mixture=common, references=references)
    return _gathered(mixture, rows, threads, scorer, np.float64("nan"))


def imputations(mixture: Mixture, rows: Array, threads: int | None) -> Array:
    from em_shared.steps.imputation import imputed

    def filled(scored: Scored) -> Array:
        return imputed(mixture, scored.block, scored.posterior)

    return _gathered(mixture, rows, threads, lambda _: filled, mixture.weights @ means(mixture))


def _gathered(
    mixture: Mixture,
    rows: Array,
    threads: int | None,
    reader: Callable[[Executor], Callable[[Scored], Answers]],
    of_empty_row: Answers | np.generic,
    precision: Precision = Precision.ROW,
) -> Answers:
    """A block's scores are read as they arrive, so only the answers are ever held for all rows."""
    answers = np.full((len(rows), *of_empty_row.shape), of_empty_row)
    used = np.flatnonzero(~np.isnan(rows).all(axis=1))
    if len(used):
        block, done = Block(rows if len(used) == len(rows) else rows[used]), 0
        is_brief = len(used) * row_seconds(mixture.shape, mixture.is_compact) < _BRIEF_SECONDS
        with ThreadExecutor(1 if is_brief else threads) as executor:
            scores = score_rows(executor, mixture, HeldRows(block), precision)
            for part in map(reader(executor), scores):
                answers[used[done : done + len(part)]] = part
                done += len(part)
    return answers
