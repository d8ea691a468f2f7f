"""From an estimator and X to what the report and the plots draw."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from em_coordinator.data import Dataset, Missing
from em_coordinator.data.opened import LocalData
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.report.page import write_page
from em_coordinator.report.scene import Scene
from em_coordinator.report.tally import tally_of
from em_shared.arrays import Flags
from em_shared.block import Block
from em_shared.errors import InputError
from multinode_em._inputs import is_dask, labelling_of, rows_of, usable, weights_of
from multinode_em._running import threads_of
from multinode_em._table import Table
from multinode_em._wording import as_python, python_errors

if TYPE_CHECKING:
    from multinode_em._estimator import FiniteMixture


@contextmanager
def scene_of(estimator: "FiniteMixture", X: Any, weights: ArrayLike | None) -> Iterator[Scene]:
    with _scene(estimator, _block(estimator, X, weights)[0]) as scene:
        yield scene


def write_report(
    estimator: "FiniteMixture",
    path: Path,
    X: Any,
    truth: ArrayLike | None,
    weights: ArrayLike | None,
) -> None:
    data, kept = _block(estimator, X, weights)
    name, notes = "the data", tuple[str, ...]()
    if isinstance(X, Table):
        name, notes, truth = X._dataset.name, X.notes, X.truth if truth is None else truth
    known, model = labelling_of("truth", truth, kept), estimator._model
    classes = None if known is None else known.classes
    dataset = Dataset(name, data.rows, model.columns, len(data), truth=classes)
    command = f"model = {estimator!r}.fit(X)\nmodel.report({path.name!r}, X)"
    with python_errors(), _scene(estimator, data) as scene:
        tally = tally_of(LocalData.of(dataset), model.mixture, scene.executor)
        write_page(path, scene, tally, name=name, command=command, notes=notes)


def _block(estimator: "FiniteMixture", X: Any, sample_weight: Any) -> tuple[Block, Flags]:
    """The rows that hold any value, and which of X's they are."""
    columns = estimator._model.columns
    if is_dask(X):
        raise InputError("A picture needs rows in memory. Compute a sample of X, and give that.")
    rows = rows_of(estimator, X, fitting=False)
    weights, kept = weights_of(X, sample_weight, len(rows)), usable(rows, Missing.USE)
    if not kept.all():
        rows, weights = rows[kept], None if weights is None else weights[kept]
    if not (data := Block(rows, 0, weights)).total_weight:
        raise InputError(f"X has nothing to draw. Give rows with values in {list(columns)}.")
    return data, kept


@contextmanager
def _scene(estimator: "FiniteMixture", data: Block) -> Iterator[Scene]:
    record: dict[str, Any] = estimator._model.fit | {"warnings": estimator.warnings_}
    if candidates := record.get("candidates"):
        record["candidates"] = [c | {"failure": as_python(c["failure"])} for c in candidates]
    with ThreadExecutor(threads_of(estimator.n_jobs)) as executor:
        yield Scene(replace(estimator._model, fit=record), data, executor, first_cluster=0)
