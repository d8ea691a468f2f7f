"""Read files into a data set."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from em_coordinator.data.dataset import Classes, Dataset
from em_coordinator.data.options import ReadOptions


def read_dataset(
    paths: Sequence[str | Path],
    options: ReadOptions,
    progress: Callable[[int, int], None] | None = None,
) -> Dataset:
    import pyarrow as pa
    from pyarrow import csv

    table = pa.concat_tables([csv.read_csv(path) for path in paths])
    roles = options.truth, options.labels, options.init_labels
    columns = options.columns or tuple(
        f.name
        for f in table.schema
        if f.type in (pa.int64(), pa.float64())
        and f.name not in (*roles, options.weights, *options.exclude)
    )

    def classes(name: str | None) -> Classes | None:
        if name is None:
            return None
        names, codes = np.unique(table[name].to_numpy().astype(str), return_inverse=True)
        return Classes(tuple(names.tolist()), codes)

    rows = np.column_stack([table[name].to_numpy().astype(float) for name in columns])
    truth, labels, init_labels = map(classes, roles)
    weights = table[options.weights].to_numpy().astype(float) if options.weights else None
    name = Path(paths[0]).stem
    return Dataset(name, rows, columns, len(rows), None, truth, labels, init_labels, weights)


def read_for_model(
    paths: Sequence[str | Path],
    columns: Sequence[str],
    preprocessing: dict[str, Any] | None,
    options: ReadOptions,
    progress: Callable[[int, int], None] | None = None,
) -> Dataset:
    return read_dataset(paths, ReadOptions(columns=tuple(columns), truth=options.truth), progress)
