"""The table of --impute: the model's columns, with each hole's conditional mean."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from em_coordinator.data import Dataset
from em_coordinator.fitting.scoring import Scored
from em_coordinator.results.model_file import Model
from em_shared.arrays import Array


def save_imputed(path: Path, dataset: Dataset, model: Model, scored: Iterable[Scored]) -> None:
    """One line for each source row. A row that was left out has empty cells."""
    from em_coordinator.results.tables import write_table
    from em_shared.steps.imputation import imputed

    def chunks() -> Iterator[list[Array]]:
        written, positions = 0, dataset.source_rows
        for each in scored:
            table = imputed(model.mixture, each.block, each.posterior)
            if positions is not None:
                places = positions[each.block.first_row :][: len(table)] - written
                rows, table = table, np.full((places[-1] + 1, model.mixture.p), np.nan)
                table[places] = rows
            written += len(table)
            yield list(table.T)
        yield list(np.full((model.mixture.p, dataset.n_source_rows - written), np.nan))

    write_table(path, model.columns, chunks())
