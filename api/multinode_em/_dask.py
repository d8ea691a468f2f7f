"""Fitting and predicting on a Dask array or data frame, which never comes to this process."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from em_coordinator.data import Missing
from em_coordinator.executors.release import on_same_release
from em_coordinator.fitting.search import Selection
from em_coordinator.results.record import model_of
from em_shared.errors import InputError
from em_shared.mixture import Mixture
from multinode_em import _start
from multinode_em._fitting import Outcome, outcome_of
from multinode_em._inputs import check_columns, check_values, default_names
from multinode_em._running import watcher_of
from multinode_em._scoring import Answers, Question
from multinode_em._search import search_of
from multinode_em._values import member

if TYPE_CHECKING:
    from multinode_em._estimator import FiniteMixture


def fit_collection(
    estimator: "FiniteMixture", X: Any, sample_weight: Any, labels: Any, init_labels: Any
) -> Outcome:
    from em_coordinator.executors.dask import select_collection

    unsupported = {
        "workers or coordinator": bool(estimator.workers or estimator.coordinator),
        "weights_init, means_init or precisions_init": _start.has_parts(estimator),
        "reg_covar": bool(estimator.reg_covar),
    }
    for name, is_set in unsupported.items():
        if is_set:
            raise InputError(f"{name} needs rows in memory. Leave it out, or fit X.compute().")
    names = _names(X)
    named = names is not None and all(isinstance(name, str) for name in names)
    columns = tuple(names or ()) if named else default_names(_width(X))
    earlier = _start.earlier_model(estimator)
    start = None if earlier is None else _start.in_order(earlier, columns)
    search = search_of(estimator, start, None, None)
    if init_labels is not None and not (estimator.warm_start and start is not None):
        search = replace(search, base=replace(search.base, init_labels=init_labels))
    missing = member("missing", estimator.missing, Missing)

    def select() -> Selection:
        return select_collection(X, search, watcher_of(estimator), sample_weight, labels, missing)[
            0
        ]

    return outcome_of(estimator, select, partial(model_of, columns=columns), named)


def lazily(estimator: "FiniteMixture", question: Question, X: Any) -> Any:
    """An array for an array, and for a frame a series or frame with its index."""
    mixture, names = estimator._model.mixture, _names(X)
    check_columns(estimator, names, _width(X))
    if names is not None:
        answer = on_same_release(partial(_of_partition, question, mixture))
        return X.map_partitions(answer, meta=answer(X._meta))
    empty = _of_chunk(question, mixture, np.empty((0, mixture.p)))
    return X.rechunk({1: -1}).map_blocks(
        on_same_release(partial(_of_chunk, question, mixture)),
        chunks=(X.chunks[0], *((size,) for size in empty.shape[1:])),
        drop_axis=[1] if empty.ndim == 1 else None,
        meta=empty,
    )


def _names(X: Any) -> list[Any] | None:
    return list(X.columns) if hasattr(X, "columns") else None


def _width(X: Any) -> int:
    if X.ndim != 2 or not X.shape[1] > 0:
        raise InputError("X is not a table of known width. Give a 2-D Dask array or a data frame.")
    return int(X.shape[1])


def _of_chunk(question: Question, mixture: Mixture, chunk: Any) -> Answers:
    rows = np.ascontiguousarray(chunk, dtype=np.float64)
    check_values(rows)
    return question(mixture, rows, 1)  # Dask runs the chunks side by side


def _of_partition(question: Question, mixture: Mixture, frame: Any) -> Any:
    import pandas as pd

    answers = _of_chunk(question, mixture, frame.to_numpy(np.float64, na_value=np.nan))
    return (pd.Series if answers.ndim == 1 else pd.DataFrame)(answers, index=frame.index)
