"""`FiniteMixture.intervals`, and the comparison of numbers of components."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.rows import HeldRows
from em_coordinator.engine import compare as comparing
from em_coordinator.engine.fit import Remote
from em_coordinator.engine.intervals import intervals
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.uncertainty.result import (
    USUAL_LEVEL,
    USUAL_REPLICATES,
    Intervals,
    Tracker,
    untracked,
)
from em_shared.errors import InputError
from multinode_em._attributes import FittedAttributes
from multinode_em._errors import in_python_words, warn
from multinode_em._inputs import given_data, is_dask, rows_for
from multinode_em._parameters import Parameters, fit_seed_of, place_of, settings_of, watcher_of
from multinode_em._table import Table, as_table, check_columns_on_disk
from multinode_em._values import optional_whole, real, whole

_STARTS = "init", "weights_init", "means_init", "precisions_init", "warm_start", "fixed"
_REPORTS = 10  # of progress, for each count


def intervals_of(
    estimator: FittedAttributes,
    X: Any,
    level: float | None,
    bootstrap: int | None,
    sample_weight: ArrayLike | None,
    labels: ArrayLike | None,
) -> Intervals:
    model = estimator._model
    with in_python_words():
        level = USUAL_LEVEL if level is None else real("level", level, 0)
        count = optional_whole("bootstrap", bootstrap, 2)
        seed = fit_seed_of(estimator)
        dataset = _dataset_for(estimator, X, sample_weight, labels)
        with _executor(estimator, dataset) as executor:
            track = _tracker(estimator)
            found = intervals(model, dataset, executor, level, count, seed=seed, track=track)
    for each in found.warnings:
        warn(each)
    return found


def compare(
    X: Any,
    n_components: int | Iterable[int] | None = None,
    *,
    bootstrap: int | None = USUAL_REPLICATES,
    sample_weight: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    **parameters: Any,
) -> list[dict[str, Any]]:
    """Fit each number of components, and test it against the next by a bootstrap likelihood ratio.

    It is `em-coordinator compare`. X, `sample_weight` and `labels` are as for `FiniteMixture.fit`,
    and `parameters` are those of `FiniteMixture`, such as `family`, `random_state` or `workers`.
    Flat rows are refused, unless `reg_covar` is given.
    `n_components` is by default 1 to 4. `bootstrap` is the number of replicates for each test;
    0 or None gives only the criteria.

    Each dict has `components`, `log_likelihood`, `n_parameters`, `bic`, `icl` and `entropy`; of the
    test, `against`, `statistic`, `p_value`, `replicates` and `failed`; and a `note`.
    """
    if starts := [name for name in _STARTS if name in parameters]:
        raise InputError(f"{starts[0]} is about the start of one model. Leave it out of compare.")
    try:
        given = Parameters(n_components, **parameters)
    except TypeError as error:
        name = str(error).rpartition("argument ")[2]
        raise InputError(f"compare has no parameter {name}. See FiniteMixture's.") from None
    with in_python_words():
        count, settings = whole("bootstrap", bootstrap or 0, 0), settings_of(given)
        dataset = given_data(as_table(X), given._missing, sample_weight, labels, None).dataset
        with _executor(given, dataset) as executor:
            lines = comparing.compare(
                dataset, settings, executor, count, watch=watcher_of(given), track=_tracker(given)
            )
    return [each.entries(for_python=True) for each in lines]


def _dataset_for(estimator: FittedAttributes, X: Any, weights: Any, labels: Any) -> Dataset:
    """In the model's columns."""
    missing, columns = estimator._missing, estimator._model.columns
    X = as_table(X, estimator)
    if isinstance(X, Table) and not isinstance(X._dataset.rows, HeldRows):
        check_columns_on_disk(estimator._model, X)
        return given_data(X, missing, weights, labels, None).dataset
    if not is_dask(X):
        samples = None
        if isinstance(X, Table):
            samples = X._dataset.samples  # The engine asks only whether they are shifted.
            weights = X.weights if weights is None else weights
            labels = X.labels if labels is None else labels
        given = given_data(rows_for(estimator, X, missing), missing, weights, labels, None)
        return replace(given.dataset, samples=samples)
    dataset, named, _ = given_data(X, missing, weights, labels, None)
    is_renamed = named and estimator._fitted.named and dataset.columns != columns
    if is_renamed or len(dataset.columns) != len(columns):
        raise InputError(
            f"X has the columns {list(dataset.columns)}. Give the model's, in order: "
            f"{list(columns)}."
        )
    return dataset


@contextmanager
def _executor(given: Parameters, dataset: Dataset) -> Iterator[Executor]:
    """A coordinator service runs only whole fits, so with one this work stays in the process."""
    given = copy(given)
    given.coordinator = None
    with place_of(given, dataset.rows) as place:
        assert not isinstance(place, Remote)
        yield place


def _tracker(given: Parameters) -> Tracker:
    shown: dict[str, int] = {}

    def track(what: str, done: int, total: int) -> None:
        if shown.get(what, 0) < (part := _REPORTS * done // total):
            shown[what] = part
            print(f"{what}: {done:,} of {total:,}", flush=True)

    return track if given.verbose else untracked
