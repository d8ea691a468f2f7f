"""What a mixture says about rows in memory, computed on this process's threads."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from em_coordinator.data.rows import HeldRows
from em_coordinator.executors.base import Executor
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.outliers import OutlierScorer
from em_coordinator.fitting.scoring import Scored, score_rows
from em_shared.arrays import Array
from em_shared.block import Block
from em_shared.distribution import means
from em_shared.mixture import Mixture

Answers = NDArray[Any]
Question = Callable[[Mixture, Array, int | None], Answers]  # of a mixture, rows and threads


def log_densities(mixture: Mixture, rows: Array, threads: int | None) -> Array:
    return _gathered(mixture, rows, threads, lambda _: lambda s: s.log_density, np.float64(0))


def posteriors(mixture: Mixture, rows: Array, threads: int | None) -> Array:
    return _gathered(mixture, rows, threads, lambda _: lambda s: s.posterior, mixture.weights)


def clusters(mixture: Mixture, rows: Array, threads: int | None) -> Answers:
    largest = mixture.weights.argmax()
    return _gathered(mixture, rows, threads, lambda _: lambda s: s.posterior.argmax(1), largest)


def classified_log_densities(mixture: Mixture, rows: Array, threads: int | None) -> Array:
    """Of each row together with its likeliest cluster."""

    def joint(scored: Scored) -> Array:
        return np.asarray(scored.log_density + np.log(scored.posterior.max(axis=1)))

    return _gathered(mixture, rows, threads, lambda _: joint, np.float64(0))


def outlier_scores(mixture: Mixture, rows: Array, threads: int | None) -> Array:
    return _gathered(
        mixture, rows, threads, lambda pool: OutlierScorer(pool, mixture), np.float64("nan")
    )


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
) -> Answers:
    """A block's scores are read as they arrive, so only the answers are ever held for all rows."""
    answers = np.full((len(rows), *of_empty_row.shape), of_empty_row)
    used = np.flatnonzero(~np.isnan(rows).all(axis=1))
    if len(used):
        block, done = Block(rows if len(used) == len(rows) else rows[used]), 0
        with ThreadExecutor(threads) as executor:
            for part in map(reader(executor), score_rows(executor, mixture, HeldRows(block))):
                answers[used[done : done + len(part)]] = part
                done += len(part)
    return answers
