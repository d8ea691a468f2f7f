"""Writing the assignments, and tallying the clusters on the way."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from em_coordinator.data.excerpt import Excerpt
from em_coordinator.data.opened import Data
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.outliers import OutlierScorer
from em_coordinator.fitting.scoring import Scored
from em_coordinator.results.agreement import Agreement, confusion
from em_coordinator.results.annotating import annotated
from em_coordinator.results.model_file import Model
from em_shared.arrays import Integers

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True, eq=False)
class Tally:
    sizes: Integers  # (g,) rows assigned to each cluster
    agreement: Agreement | None  # when the classes are known


def save_assignments(
    path: Path, data: Data, model: Model, executor: Executor, scored: Iterable[Scored] | None = None
) -> tuple[Tally, float]:
    """One line for each source row. Also gives the sum of the rows' log-densities."""
    from em_coordinator.results.tables import write_tables

    truth = data.dataset.truth
    classes = 0 if truth is None else len(truth.names)
    counts, total = np.zeros((1 + classes, model.mixture.g), np.int64), 0.0
    annotate = partial(_assigned, model.classes, classes)

    def tables() -> Iterator["pa.Table"]:
        nonlocal counts, total
        for table, more, log_density in annotated(data, model.mixture, executor, annotate, scored):
            counts, total = counts + more, total + log_density
            yield table

    write_tables(path, tables())
    return Tally(counts[0], None if truth is None else Agreement(truth.names, counts[1:])), total


def _assigned(
    class_names: Sequence[str] | None,
    n_true_classes: int,
    excerpt: Excerpt,
    scored: Scored,
    outliers: OutlierScorer,
) -> tuple["pa.Table", Integers, float]:
    """The lines; the clusters' sizes above their counts by true class; the total log-density."""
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

    counts = np.bincount(clusters, minlength=g)[None]
    if n_true_classes:
        counts = np.vstack([counts, confusion(excerpt.codes["truth"], clusters, n_true_classes, g)])
    return pa.table(lines), counts, float(scored.log_density.sum())
