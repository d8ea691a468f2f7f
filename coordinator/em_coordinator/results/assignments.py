"""Writing the assignments, and counting the clusters on the way."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.excerpt import Excerpt
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.outliers import OutlierScorer
from em_coordinator.fitting.scoring import Scored
from em_coordinator.model.model import Model
from em_coordinator.results.annotating import annotated
from em_coordinator.results.counts import ClusterCounts, counts_by_class
from em_shared.arrays import Integers

if TYPE_CHECKING:
    import pyarrow as pa


def save_assignments(
    path: Path,
    dataset: Dataset,
    model: Model,
    executor: Executor,
    scored: Iterable[Scored] | None = None,
) -> tuple[ClusterCounts, float]:
    """One line for each source row. Also gives the sum of the rows' log-densities."""
    from em_coordinator.results.tables import write_tables

    classes = len(dataset.truth or ())
    counts, total = np.zeros((1 + classes, model.mixture.g), np.int64), 0.0
    annotate = partial(_assigned, model.classes, classes)

    def tables() -> Iterator["pa.Table"]:
        nonlocal counts, total
        for table, more, log_density in annotated(
            dataset, model.mixture, executor, annotate, scored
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

    from em_coordinator.results.tables import column, spread

    posterior = scored.posterior
    g, clusters = posterior.shape[1], posterior.argmax(axis=1)
    scores = {
        "cluster": clusters + 1,
        "log_density": scored.log_density,
        **{f"p_{k + 1}": posterior[:, k] for k in range(g)},
        "uncertainty": 1 - posterior.max(axis=1),
        "outlier_score": outliers(scored),
    }
    cells = {name: column(values) for name, values in scores.items()}
    if class_names is not None:  # they name the first components
        padded = [*class_names, *[None] * (g - len(class_names))]
        cells["class"] = pa.array(padded, pa.string()).take(clusters)
    lines = {"row": column(np.arange(excerpt.source.start, excerpt.source.stop) + 1)}
    lines.update(zip(cells, spread(list(cells.values()), excerpt), strict=True))
    for name, texts in excerpt.kept.items():
        while name in lines:
            name += "_data"
        lines[name] = texts
    counts = counts_by_class(n_true_classes, excerpt, scored)
    return pa.table(lines), counts, float(scored.log_density.sum())
