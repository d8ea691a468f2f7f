"""The table of --impute: the model's columns, with each hole's conditional mean."""

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.excerpt import Excerpt
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.scoring import Scored
from em_coordinator.model.model import Model
from em_coordinator.results.annotating import annotated
from em_shared.mixture import Mixture

if TYPE_CHECKING:
    import pyarrow as pa


def save_imputed(
    path: Path,
    dataset: Dataset,
    model: Model,
    executor: Executor,
    scored: Iterable[Scored] | None = None,
) -> None:
    """One line for each source row. A row that was left out has empty cells."""
    from em_coordinator.results.tables import write_tables

    annotate = partial(_filled, model.mixture, model.columns)
    write_tables(path, annotated(dataset, model.mixture, executor, annotate, scored))


def _filled(
    mixture: Mixture, names: Sequence[str], excerpt: Excerpt, scored: Scored, _: object
) -> "pa.Table":
    import pyarrow as pa

    from em_coordinator.results.tables import column, spread
    from em_shared.steps.imputation import imputed

    rows = imputed(mixture, excerpt, scored.posterior)
    return pa.table(spread([*map(column, rows.T)], excerpt), names=list(names))
