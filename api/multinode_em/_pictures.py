"""From an estimator and X to what the report and the plots draw."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from em_coordinator.data.dataset import Dataset, Missing
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.reading.arrays import OnePart, dataset_of
from em_coordinator.report.page import write_page
from em_coordinator.report.view import ModelView
from em_coordinator.results.assignments import count_clusters
from em_coordinator.results.profiles import Profiles
from em_shared.errors import InputError
from em_shared.messages import in_python
from multinode_em._attributes import FittedAttributes
from multinode_em._errors import in_python_words
from multinode_em._inputs import is_dask, rows_for
from multinode_em._parameters import threads_of
from multinode_em._table import Table


@contextmanager
def view_of(estimator: FittedAttributes, X: Any, weights: ArrayLike | None) -> Iterator[ModelView]:
    with _view(estimator, _dataset(estimator, X, weights, None)) as view:
        yield view


@contextmanager
def profiles_of(
    estimator: FittedAttributes, X: Any, weights: ArrayLike | None
) -> Iterator[tuple[ModelView, Profiles]]:
    """The estimator's model must have a tree."""
    with _view(estimator, dataset := _dataset(estimator, X, weights, None)) as view:
        profiles = count_clusters(dataset, view.model, view.executor).profiles
        assert profiles is not None
        yield view.showing(profiles.shown), profiles


def write_report(
    estimator: FittedAttributes,
    path: Path,
    X: Any,
    truth: ArrayLike | None,
    weights: ArrayLike | None,
    typed: str,
) -> None:
    """`typed` is the estimator as code."""
    name, notes = "the data", tuple[str, ...]()
    if isinstance(X, Table):
        name, notes, truth = X._dataset.name, X.notes, X.truth if truth is None else truth
    dataset = _dataset(estimator, X, weights, truth)
    command = f"model = {typed}.fit(X)\nmodel.report({path.name!r}, X)"
    with in_python_words(), _view(estimator, dataset) as view:
        counts = count_clusters(dataset, view.model, view.executor)
        write_page(path, view, counts, name=name, command=command, notes=notes)


def _dataset(estimator: FittedAttributes, X: Any, weights: Any, truth: Any) -> Dataset:
    columns = estimator._model.columns
    if is_dask(X):
        raise InputError("A picture needs rows in memory. Compute a sample of X, and give that.")
    rows = OnePart(rows_for(estimator, X, estimator._missing))
    weights = X.weights if weights is None and isinstance(X, Table) else weights
    dataset, _ = dataset_of(rows, columns, Missing.USE, weights, {"truth": truth})
    if not dataset.rows.facts.total_weight:
        raise InputError(f"X has nothing to draw. Give rows with values in {list(columns)}.")
    return dataset


@contextmanager
def _view(estimator: FittedAttributes, dataset: Dataset) -> Iterator[ModelView]:
    model = replace(estimator._model, record=estimator._model.record.worded(in_python))
    with ThreadExecutor(threads_of(estimator.n_jobs)) as executor:
        yield ModelView(model, dataset.preview, executor, first_cluster=0)
