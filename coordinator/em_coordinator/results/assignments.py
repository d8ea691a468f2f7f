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
from em_coordinator.data.samples import Samples
from em_coordinator.executors.base import Executor
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.outliers import FAR, OutlierScorer
from em_coordinator.fitting.scoring import Precision, Scored, normalised, precise_score, score_rows
from em_coordinator.fitting.study import StudyScore
from em_coordinator.model.model import Model
from em_coordinator.results.counts import ClusterCounts, counts_by_class
from em_coordinator.results.profiles import Members, Profiles, keeping_chances
from em_coordinator.results.samples import SampleMembers, SampleTotals, free_name, sample_chances
from em_shared.arrays import Array, Integers
from em_shared.block import Piece
from em_shared.steps.jobs import Score

if TYPE_CHECKING:
    import pyarrow as pa

Lines = TypeVar("Lines")
# The scores are those of the excerpt. It must be picklable.
_Annotator = Callable[[Excerpt, Scored, OutlierScorer], Lines]
# It hears the clusters of one run of source rows after another: from 1, or 0 for a row left out.
Listener = Callable[[Integers], None]


def save_assignments(
    path: Path,
    dataset: Dataset,
    model: Model,
    executor: Executor,
    scored: Iterable[Scored] | None = None,
    precision: Precision = Precision.ROW,
    listeners: Sequence[Listener] = (),
) -> tuple[ClusterCounts, float]:
    """One line for each source row. Also gives the sum of the rows' log-densities.

    Here and below, any study of the model's must be of the dataset's samples.
    """
    from em_coordinator.results.tables import write_tables

    totals = _Totals(dataset, model, counter := _Counter.of(dataset, model), listeners)

    def tables() -> Iterator["pa.Table"]:
        annotate = partial(_assigned, model.classes, counter)
        for table, part in _annotated(dataset, model, executor, annotate, scored, precision):
            totals.add(part)
            yield table

    write_tables(path, tables())
    return totals.counts(), totals.log_density


def count_clusters(
    dataset: Dataset,
    model: Model,
    executor: Executor,
    listeners: Sequence[Listener] = (),
    by_sample: bool = False,
) -> ClusterCounts:
    """For rows whose assignments are not being written. `by_sample`: even if there is only one."""
    totals = _Totals(dataset, model, counter := _Counter.of(dataset, model, by_sample), listeners)
    for part in _annotated(dataset, model, executor, counter):
        totals.add(part)
    return totals.counts()


class _Count(NamedTuple):
    by_class: Integers
    log_density: float
    members: Members | None
    by_sample: list[SampleMembers]
    clusters: Integers  # of each source row, from 1; 0 if it was left out


@dataclass(frozen=True, eq=False)
class _Counter:
    true_classes: int
    clusters: Integers  # of each component
    chances: Array | None  # for the profiles, which only a model with a tree has
    samples: Samples | None
    sample_chances: Array

    @staticmethod
    def of(dataset: Dataset, model: Model, by_sample: bool = False) -> "_Counter":
        """One file that is no study has no results by sample."""
        facts, samples = dataset.rows.facts, dataset.samples
        if samples is not None and not (len(samples.names) > 1 or model.study or by_sample):
            samples = None
        return _Counter(
            len(dataset.truth or ()),
            model.component_clusters,
            None
            if model.tree is None
            else keeping_chances(model.cluster_weights, facts.n * facts.p),
            samples,
            np.empty(0) if samples is None else sample_chances(model, samples),
        )

    def __call__(self, excerpt: Excerpt, scored: Scored, outliers: OutlierScorer) -> _Count:
        is_needed = self.chances is not None or self.samples is not None
        scores = outliers(scored) if is_needed else np.empty(0)
        return self.count(excerpt, scored.grouped(self.clusters), scores)

    def count(self, excerpt: Excerpt, grouped: Scored, outlier_scores: Array) -> _Count:
        clusters, members, by_sample = grouped.posterior.argmax(axis=1), None, []
        if self.chances is not None:
            members = Members.of(excerpt, clusters, outlier_scores, self.chances)
        for sample, own in self.samples.within(excerpt) if self.samples else ():
            figures = np.array([grouped.log_density[own], outlier_scores[own]])
            rows, chances = excerpt.take(own), self.sample_chances[sample]
            by_sample.append(SampleMembers.of(sample, rows, clusters[own], figures, chances))
        of_source = np.zeros(len(excerpt.source), np.int64)
        of_source[slice(None) if excerpt.positions is None else excerpt.positions] = clusters + 1
        by_class = counts_by_class(self.true_classes, excerpt, grouped)
        return _Count(by_class, float(grouped.log_density.sum()), members, by_sample, of_source)


class _Totals:
    def __init__(
        self, dataset: Dataset, model: Model, counter: _Counter, listeners: Sequence[Listener]
    ) -> None:
        self._truth, self._listeners, self.log_density = dataset.truth, listeners, 0.0
        self._by_class = np.zeros(
            (1 + len(self._truth or ()), len(model.cluster_weights)), np.int64
        )
        self._members: list[Members] = []
        self._by_sample = None if counter.samples is None else SampleTotals(model, counter.samples)

    def add(self, part: _Count) -> None:
        self._by_class += part.by_class
        self.log_density += part.log_density
        if part.members is not None:
            self._members.append(part.members)
        if self._by_sample is not None:
            for members in part.by_sample:
                self._by_sample.add(members)
        for listener in self._listeners:
            listener(part.clusters)

    def counts(self) -> ClusterCounts:
        profiles = Profiles.of(self._members) if self._members else None
        samples = None if self._by_sample is None else self._by_sample.profiles()
        return ClusterCounts.of(self._by_class, self._truth, profiles, samples)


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
        lines[free_name(name, [*lines])] = texts
    if (samples := counter.samples) is not None:
        # It comes last and yields its name, so that no program's columns move.
        names = pa.array(samples.names, pa.string()).take(samples.of_source(excerpt.source))
        lines[free_name("sample_name" if "sample" in lines else "sample", [*lines])] = names
    return pa.table(lines), counter.count(excerpt, grouped, outlier_scores)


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

    annotate = partial(_filled, model, dataset.samples)
    write_tables(path, _annotated(dataset, model, executor, annotate, scored, precision))


def _filled(
    model: Model, samples: Samples | None, excerpt: Excerpt, scored: Scored, _: object
) -> "pa.Table":
    import pyarrow as pa

    from em_coordinator.results.tables import arrow_column, spread
    from em_shared.steps.imputation import imputed

    if model.study is None or samples is None:
        rows = imputed(model.mixture, excerpt, scored.posterior)
    else:
        rows = np.empty(excerpt.rows.shape)
        for sample, own in samples.within(excerpt):
            rows[own] = imputed(model.mixture_of(sample), excerpt.take(own), scored.posterior[own])
    return pa.table(spread([*map(arrow_column, rows.T)], excerpt), names=list(model.columns))


def _annotated(
    dataset: Dataset,
    model: Model,
    executor: Executor,
    annotate: _Annotator[Lines],
    scored: Iterable[Scored] | None = None,
    precision: Precision = Precision.ROW,
) -> Iterator[Lines]:
    """In the order of the source. `scored` spares scoring the rows again."""
    origin, rows, mixture = dataset.origin, dataset.rows, model.mixture
    job = precise_score(mixture, rows.facts, precision)
    study, samples = model.study, dataset.samples
    by_sample = None if study is None or samples is None else StudyScore(job, study, samples)
    if isinstance(origin, RemoteOrigin):
        yield from origin.each_excerpt(partial(_where_it_lies, job, by_sample, annotate))
        return
    assert origin is not None
    outliers = OutlierScorer(executor, mixture)
    if by_sample is not None:
        scored = by_sample.of_rows(executor, rows)
    for each in scored or score_rows(executor, mixture, rows, precision):
        for excerpt in origin.excerpts(each.block, rows.facts.n):
            first = excerpt.first_row - each.block.first_row
            run = slice(first, first + len(excerpt))
            part = Scored(excerpt, each.log_density[run], each.posterior[run], each.variance[run])
            yield annotate(excerpt, part, outliers)


def _where_it_lies(
    job: Score, by_sample: StudyScore | None, annotate: _Annotator[Lines], excerpt: Excerpt
) -> Lines:
    law = tuple(array.tobytes() for array in job.mixture.arrays)
    with ThreadExecutor(1) as here:
        if not len(excerpt):
            scored = Scored(excerpt, np.empty(0), np.empty((0, job.mixture.g)), np.empty(0))
        elif by_sample is None:
            scored = normalised(excerpt, job(Piece(excerpt)))
        else:
            (scored,) = by_sample.of_blocks(here, [excerpt])
        return annotate(excerpt, scored, OutlierScorer(here, job.mixture, _references(law)))


@lru_cache(maxsize=2)
def _references(_mixture: tuple[bytes, ...]) -> dict[bytes, Array]:
    """A process draws them once, not for each excerpt."""
    return {}
