"""Results with a line for each source row: the assignments, and the imputed table.

The rows are scored and turned into lines wherever they are.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.excerpt import Excerpt, RemoteOrigin
from em_coordinator.executors.base import Executor
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.outliers import OutlierScorer
from em_coordinator.fitting.scoring import Precision, Scored, normalised, precise_score, score_rows
from em_coordinator.model.model import Model
from em_coordinator.results.counts import ClusterCounts, counts_by_class
from em_shared.arrays import Array, Integers
from em_shared.block import Piece
from em_shared.mixture import Mixture
from em_shared.steps.jobs import Score

if TYPE_CHECKING:
    import pyarrow as pa

Lines = TypeVar("Lines")
# The scores are those of the excerpt. It must be picklable.
_Annotator = Callable[[Excerpt, Scored, OutlierScorer], Lines]


def save_assignments(
    path: Path,
    dataset: Dataset,
    model: Model,
    executor: Executor,
    scored: Iterable[Scored] | None = None,
    precision: Precision = Precision.ROW,
) -> tuple[ClusterCounts, float]:
    """One line for each source row. Also gives the sum of the rows' log-densities."""
    from em_coordinator.results.tables import write_tables

    classes = len(dataset.truth or ())
    counts, total = np.zeros((1 + classes, model.mixture.g), np.int64), 0.0
    annotate = partial(_assigned, model.classes, classes)

    def tables() -> Iterator["pa.Table"]:
        nonlocal counts, total
        for table, more, log_density in _annotated(
            dataset, model.mixture, executor, annotate, scored, precision
        ):
            counts, total = counts + more, total + log_density
            yield table

    write_tables(path, tables())
    return ClusterCounts.of(counts, dataset.truth), total


def _assigned(
    class_names: Sequence[str] | None,
    n_true_classes: int,
    excerpt: Excerpt,
    scored: Scored,
    outliers: OutlierScorer,
) -> tuple["pa.Table", Integers, float]:
    """The lines, their counts, and their total log-density."""
    import pyarrow as pa

    from em_coordinator.results.tables import arrow_column, spread

    posterior = scored.posterior
    g, clusters = posterior.shape[1], posterior.argmax(axis=1)
    scores = {
        "cluster": clusters + 1,
        "log_density": scored.log_density,
        **{f"p_{k + 1}": posterior[:, k] for k in range(g)},
        "uncertainty": 1 - posterior.max(axis=1),
        "outlier_score": outliers(scored),
    }
    cells = {name: arrow_column(values) for name, values in scores.items()}
    if class_names is not None:  # they name the first components
        padded = [*class_names, *[None] * (g - len(class_names))]
        cells["class"] = pa.array(padded, pa.string()).take(clusters)
    lines = {"row": arrow_column(np.arange(excerpt.source.start, excerpt.source.stop) + 1)}
    lines.update(zip(cells, spread(list(cells.values()), excerpt), strict=True))
    for name, texts in excerpt.kept.items():
        while name in lines:
            name += "_data"
        lines[name] = texts
    counts = counts_by_class(n_true_classes, excerpt, scored)
    return pa.table(lines), counts, float(scored.log_density.sum())


def save_imputed(
    path: Path,
    dataset: Dataset,
    model: Model,
    executor: Executor,
    scored: Iterable[Scored] | None = None,
    precision: Precision = Precision.ROW,
) -> None:
    """One line for each source row. A row that was left out has empty cells."""
    from em_coordinator.results.tables import write_tables

    annotate = partial(_filled, model.mixture, model.columns)
    write_tables(path, _annotated(dataset, model.mixture, executor, annotate, scored, precision))


def _filled(
    mixture: Mixture, names: Sequence[str], excerpt: Excerpt, scored: Scored, _: object
) -> "pa.Table":
    import pyarrow as pa

    from em_coordinator.results.tables import arrow_column, spread
    from em_shared.steps.imputation import imputed

    rows = imputed(mixture, excerpt, scored.posterior)
    return pa.table(spread([*map(arrow_column, rows.T)], excerpt), names=list(names))


def _annotated(
    dataset: Dataset,
    mixture: Mixture,
    executor: Executor,
    annotate: _Annotator[Lines],
    scored: Iterable[Scored] | None = None,
    precision: Precision = Precision.ROW,
) -> Iterator[Lines]:
    """In the order of the source. `scored` spares scoring the rows again."""
    origin, rows = dataset.origin, dataset.rows
    if isinstance(origin, RemoteOrigin):
        job = precise_score(mixture, rows.facts, precision)
        yield from origin.each_excerpt(partial(_where_it_lies, job, annotate))
        return
    assert origin is not None
    outliers = OutlierScorer(executor, mixture)
    for each in scored or score_rows(executor, mixture, rows, precision):
        for excerpt in origin.excerpts(each.block, rows.facts.n):
            first = excerpt.first_row - each.block.first_row
            run = slice(first, first + len(excerpt))
            part = Scored(excerpt, each.log_density[run], each.posterior[run], each.variance[run])
            yield annotate(excerpt, part, outliers)


def _where_it_lies(job: Score, annotate: _Annotator[Lines], excerpt: Excerpt) -> Lines:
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


def count_clusters(dataset: Dataset, mixture: Mixture, executor: Executor) -> ClusterCounts:
    """For rows whose assignments are not being written."""
    count = partial(counts_by_class, len(dataset.truth or ()))
    return ClusterCounts.of(
        np.sum([*_annotated(dataset, mixture, executor, count)], 0), dataset.truth
    )
