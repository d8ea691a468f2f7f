"""Score the rows and turn each excerpt into lines of a result, wherever the rows are."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.excerpt import Excerpt, RemoteOrigin
from em_coordinator.executors.base import Executor
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.outliers import OutlierScorer
from em_coordinator.fitting.scoring import Scored, normalised, precise_score, score_rows
from em_shared.arrays import Array
from em_shared.block import Piece
from em_shared.mixture import Mixture
from em_shared.steps.jobs import Score

Lines = TypeVar("Lines")
# The scores are those of the excerpt. It must be picklable.
Annotator = Callable[[Excerpt, Scored, OutlierScorer], Lines]


def annotated(
    dataset: Dataset,
    mixture: Mixture,
    executor: Executor,
    annotate: Annotator[Lines],
    scored: Iterable[Scored] | None = None,
) -> Iterator[Lines]:
    """In the order of the source. `scored` spares scoring the rows again."""
    origin, rows = dataset.origin, dataset.rows
    if isinstance(origin, RemoteOrigin):
        job = precise_score(mixture, rows.facts)
        yield from origin.each_excerpt(partial(_where_it_lies, job, annotate))
        return
    assert origin is not None
    outliers = OutlierScorer(executor, mixture)
    for each in scored or score_rows(executor, mixture, rows):
        for excerpt in origin.excerpts(each.block, rows.facts.n):
            first = excerpt.first_row - each.block.first_row
            run = slice(first, first + len(excerpt))
            part = Scored(excerpt, each.log_density[run], each.posterior[run], each.variance[run])
            yield annotate(excerpt, part, outliers)


def _where_it_lies(job: Score, annotate: Annotator[Lines], excerpt: Excerpt) -> Lines:
    if len(excerpt):
        scored = normalised(excerpt, job(Piece(excerpt)))
    else:
        scored = Scored(excerpt, np.empty(0), np.empty((0, job.mixture.g)), np.empty(0))
    law = tuple(array.tobytes() for array in job.mixture.arrays)
    with ThreadExecutor(1) as here:
        return annotate(excerpt, scored, OutlierScorer(here, job.mixture, _references(law)))


@lru_cache(maxsize=2)
def _references(_mixture: tuple[bytes, ...]) -> dict[bytes, Array]:
    """A process draws them once, not for each excerpt."""
    return {}
