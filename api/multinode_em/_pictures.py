"""From an estimator and X to what the report and the plots draw."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from em_coordinator.data.dataset import Dataset, Missing
from em_coordinator.data.excerpt import LocalOrigin
from em_coordinator.engine.study import as_the_model_sees, for_samples
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.uncertainty.result import Intervals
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
from multinode_em._samples import adapted
from multinode_em._table import Table, as_table


@contextmanager
def view_of(estimator: FittedAttributes, X: Any, weights: ArrayLike | None) -> Iterator[ModelView]:
    with _view(estimator, X, weights, None) as (view, _):
        yield view


@contextmanager
def profiles_of(
    estimator: FittedAttributes, X: Any, weights: ArrayLike | None
) -> Iterator[tuple[ModelView, Profiles]]:
    """The estimator's model must have a tree."""
    with _view(estimator, X, weights, None) as (view, dataset):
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
    intervals: Intervals | None = None,
) -> None:
    """`typed` is the estimator as code."""
    name, notes = "the data", tuple[str, ...]()
    if isinstance(X := as_table(X, estimator), Table):
        name, notes = X._dataset.name, tuple(map(in_python, X._dataset.all_notes))
    more = ""
    if intervals is not None:
        replicates = intervals.replicates or None
        more = f", intervals=True, level={intervals.level}, bootstrap={replicates}"
    command = f"model = {typed}.fit(X)\nmodel.report({path.name!r}, X{more})"
    with in_python_words(), _view(estimator, X, weights, truth) as (view, dataset):
        counts = count_clusters(dataset, view.model, view.executor)
        write_page(path, view, counts, name=name, command=command, notes=notes, intervals=intervals)


@contextmanager
def _view(
    estimator: FittedAttributes, X: Any, weights: Any, truth: Any
) -> Iterator[tuple[ModelView, Dataset]]:
    X = as_table(X, estimator)
    with ThreadExecutor(threads_of(estimator.n_jobs)) as executor:
        if isinstance(X, Table) and weights is None and truth is None:
            model, dataset = adapted(estimator, X, executor)
        else:
            dataset = _dataset(estimator, X, weights, truth)
            model = for_samples(estimator._model, dataset, executor)
        dataset.check_not_empty()
        model = replace(model, record=model.record.worded(in_python))
        rows = as_the_model_sees(model, dataset).preview
        yield ModelView(model, rows, executor, first_cluster=0), dataset


def _dataset(estimator: FittedAttributes, X: Any, weights: Any, truth: Any) -> Dataset:
    if is_dask(X):
        raise InputError("A picture needs rows in memory. Compute a sample of X, and give that.")
    rows, samples = OnePart(rows_for(estimator, X, estimator._missing)), None
    if isinstance(X, Table):
        weights, truth = (
            X.weights if weights is None else weights,
            X.truth if truth is None else truth,
        )
        samples = X._dataset.samples
    dataset, _ = dataset_of(rows, estimator._model.columns, Missing.USE, weights, {"truth": truth})
    if samples is not None and isinstance(X._dataset.origin, LocalOrigin):
        assert isinstance(dataset.origin, LocalOrigin)
        origin = replace(X._dataset.origin, truth=dataset.origin.truth)
        return replace(dataset, samples=samples, origin=origin)
    return dataset
