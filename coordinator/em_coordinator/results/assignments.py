"""Results with a line for each source row: the assignments, and the imputed table.

The rows are scored and turned into lines wherever they are.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.excerpt import Excerpt, RemoteOrigin
from em_coordinator.executors.base import Executor
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.outliers import FAR, OutlierScorer
from em_coordinator.fitting.scoring import Precision, Scored, normalised, precise_score, score_rows
from em_coordinator.model.model import Model
from em_coordinator.results.counts import ClusterCounts, counts_by_class
from em_coordinator.results.profiles import Members, Profiles, keeping_chances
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

    counter, parts = _Counter.of(dataset, model), []

    def tables() -> Iterator["pa.Table"]:
        annotate = partial(_assigned, model.classes, counter)
        for table, part in _annotated(
            dataset, model.mixture, executor, annotate, scored, precision
        ):
            parts.append(part)
            yield table

    write_tables(path, tables())
    return _total(parts, dataset), sum(part.log_density for part in parts)


class _Count(NamedTuple):
    by_class: Integers
    log_density: float
    members: Members | None


@dataclass(frozen=True, eq=False)
class _Counter:
    true_classes: int
    clusters: Integers  # of each component
    chances: Array | None  # for the profiles, which only a model with a tree has

    @staticmethod
    def of(dataset: Dataset, model: Model) -> "_Counter":
        chances = None if model.tree is None else keeping_chances(model, dataset.rows.facts)
        return _Counter(len(dataset.truth or ()), model.component_clusters, chances)

    def __call__(self, excerpt: Excerpt, scored: Scored, outliers: OutlierScorer) -> _Count:
        return self.count(excerpt, scored.grouped(self.clusters), partial(outliers, scored))

    def count(self, excerpt: Excerpt, grouped: Scored, outliers: Callable[[], Array]) -> _Count:
        members = None
        if self.chances is not None:
            members = Members.of(
                excerpt, grouped.posterior.argmax(axis=1), outliers(), self.chances
            )
        by_class = counts_by_class(self.true_classes, excerpt, grouped)
        return _Count(by_class, float(grouped.log_density.sum()), members)


def _total(parts: Sequence[_Count], dataset: Dataset) -> ClusterCounts:
    members = [part.members for part in parts if part.members is not None]
    counts = np.sum([part.by_class for part in parts], axis=0)
    return ClusterCounts.of(counts, dataset.truth, Profiles.of(members) if members else None)


def _assigned(
    class_names: Sequence[str] | None,
    counter: _Counter,
    excerpt: Excerpt,
    scored: Scored,
    outliers: OutlierScorer,
) -> tuple["pa.Table", _Count]:
    import pyarrow as pa

    from em_coordinator.results.tables import arrow_column, spread

    posterior = (grouped := scored.grouped(counter.clusters)).posterior
    g, clusters = posterior.shape[1], posterior.argmax(axis=1)
    scores = {
        "cluster": clusters + 1,
        "log_density": scored.log_density,
        **{f"p_{k + 1}": posterior[:, k] for k in range(g)},
        "uncertainty": 1 - posterior.max(axis=1),
        "outlier_score": (outlier_scores := outliers(scored)),
    }
    if counter.chances is not None:
        scores["far"] = (outlier_scores > FAR).astype(np.int64)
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
    return pa.table(lines), counter.count(excerpt, grouped, lambda: outlier_scores)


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


def count_clusters(dataset: Dataset, model: Model, executor: Executor) -> ClusterCounts:
    """For rows whose assignments are not being written."""
    counter = _Counter.of(dataset, model)
    return _total([*_annotated(dataset, model.mixture, executor, counter)], dataset)
