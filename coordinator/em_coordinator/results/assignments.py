"""Writing assignments.csv, and tallying the clusters on the way."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from em_coordinator.data import Dataset
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.outliers import OutlierScorer
from em_coordinator.fitting.scoring import Scored
from em_coordinator.results.agreement import Agreement, confusion
from em_coordinator.results.model_file import Model
from em_shared.arrays import Integers


@dataclass(frozen=True, eq=False)
class Tally:
    sizes: Integers  # (g,) rows assigned to each cluster
    agreement: Agreement | None  # when the classes are known


def save_assignments(
    path: Path, dataset: Dataset, model: Model, scored: Iterable[Scored], executor: Executor
) -> Tally:
    from em_coordinator.results.tables import Assigned, write_assignments

    g, truth = model.mixture.g, dataset.truth
    sizes = np.zeros(g, dtype=np.int64)
    table = np.zeros((0 if truth is None else len(truth.names), g), dtype=np.int64)

    outliers = OutlierScorer(executor, model.mixture)

    def chunks() -> Iterator[Assigned]:
        for each in scored:
            clusters = each.posterior.argmax(axis=1)
            sizes[:] += np.bincount(clusters, minlength=g)
            if truth is not None:
                codes = truth.codes[each.block.first_row :][: len(clusters)]
                table[:] += confusion(codes, clusters, *table.shape)
            extra = {"uncertainty": 1 - each.posterior.max(axis=1), "outlier_score": outliers(each)}
            yield Assigned(each.posterior, each.log_density, extra)

    write_assignments(path, dataset, chunks(), g, model.classes)
    return Tally(sizes, None if truth is None else Agreement(truth.names, table))
