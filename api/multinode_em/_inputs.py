"""From what a caller passes as X to a Dataset, or to rows for a fitted model."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, timedelta
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from em_coordinator.data.dataset import Dataset, Missing, are_own_names, default_names
from em_coordinator.data.rows import HeldRows
from em_coordinator.engine.predict import Answers, Question
from em_coordinator.reading.arrays import OnePart, Parts, check_values, dataset_of
from em_shared.arrays import Array, Integers
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.messages import listed, quoted
from em_shared.mixture import Mixture
from multinode_em._attributes import FittedAttributes
from multinode_em._table import Table, as_table, columns_for

_R_MISSING = -(2**31)  # NA among R's integers, which reticulate passes on as a number


class Given(NamedTuple):
    dataset: Dataset
    named: bool  # whether X had names of its own
    classes: NDArray[Any] | None  # as the caller wrote them; the Dataset has them as text


def is_dask(X: object) -> bool:
    return hasattr(X, "__dask_graph__")


def given_data(X: Any, missing: Missing, weights: Any, labels: Any, init_labels: Any) -> Given:
    """What `fit` was given. A Table brings its own weights and classes, unless there are others."""
    classes = {"labels": labels, "init-labels": init_labels}
    if isinstance(X, Table) and not isinstance(X._dataset.rows, HeldRows):
        if missing is not Missing.USE or any(v is not None for v in (weights, labels, init_labels)):
            raise InputError("X is on disk. Give its weights, labels and missing to read_table.")
        return Given(X._dataset, are_own_names(X.columns), None)
    if isinstance(X, Table):
        own = {"labels": X.labels, "init-labels": X.init_labels}
        classes = {role: own[role] if each is None else each for role, each in classes.items()}
        weights = X.weights if weights is None else weights
        dataset, values = dataset_of(OnePart(X.rows), X.columns, missing, weights, classes)
        steps, markers = X._dataset.preprocessing, X._dataset.markers
        if (samples := X._dataset.samples) is not None and dataset.rows.facts.n < len(X):
            samples = samples.subset(X._dataset.rows, _complete)
        dataset = replace(dataset, preprocessing=steps, markers=markers, samples=samples)
        return Given(dataset, are_own_names(X.columns), values)
    parts: Parts
    if is_dask(X):
        from em_coordinator.data.dask.scheduler import Scheduler
        from em_coordinator.reading.dask_collections import DaskParts

        X, parts = _outline(X), DaskParts(Scheduler.current(), X, partial(_as_rows, least=0))
    else:
        parts = OnePart(_as_rows(X))
    seen = BaseEstimator()
    with _explained():
        validate_data(seen, X, skip_check_array=True)
    names = getattr(seen, "feature_names_in_", None)
    columns = default_names(parts.width) if names is None else tuple(names)
    dataset, values = dataset_of(parts, columns, missing, weights, classes)
    return Given(dataset, names is not None, values)


def _complete(block: Block) -> Integers:
    return np.flatnonzero(~np.isnan(block.rows).any(axis=1))


def rows_for(estimator: FittedAttributes, X: Any, missing: Missing) -> Array:
    """X in memory, whose width and names must be the estimator's own."""
    if not isinstance(X := as_table(X, estimator), Table):
        _check_names(estimator, X, rows := _as_rows(X))
    elif (at := columns_for(estimator._model, X)) is not None:
        rows = X.rows if at == sorted(at) else np.ascontiguousarray(X.rows[:, at])
    else:
        _check_table(estimator, X.columns)
        rows = X.rows
    check_values(rows, missing)
    return rows


def lazily(estimator: FittedAttributes, question: Question, X: Any, missing: Missing) -> Any:
    """For a Dask array an array, and for a frame a series or frame with its index."""
    mixture, outline = estimator._model.mixture, _outline(X)
    _check_names(estimator, outline, np.empty(outline.shape))
    if hasattr(X, "columns"):
        answer = partial(_of_partition, question, mixture, missing)
        return X.map_partitions(answer, meta=answer(outline))
    empty = _of_chunk(question, mixture, missing, outline)
    return X.rechunk({1: -1}).map_blocks(
        partial(_of_chunk, question, mixture, missing),
        chunks=(X.chunks[0], *((size,) for size in empty.shape[1:])),
        drop_axis=[1] if empty.ndim == 1 else None,
        meta=empty,
    )


def _as_rows(X: Any, least: int = 1) -> Array:
    if isinstance(X, np.ma.MaskedArray):  # scikit-learn would read through the mask
        X = np.where(X.mask, np.nan, X.data)
    if type(X) is np.ndarray and X.dtype == np.float64 and X.ndim == 2 and X.size:
        return np.ascontiguousarray(X)  # scikit-learn's check takes longer than scoring a row
    _refuse_dates(X)
    rules = {"dtype": np.float64, "order": "C", "ensure_all_finite": False, "input_name": "X"}
    with _explained(X):
        rows = np.asarray(check_array(X, ensure_min_samples=least, **rules))
    kinds = X.dtypes if hasattr(X, "iloc") else [getattr(X, "dtype", "")]
    if (is_short := np.array([str(kind) == "int32" for kind in kinds])).any():
        return np.where(is_short & (rows == _R_MISSING), np.nan, rows)
    return rows


def _refuse_dates(X: Any) -> None:
    """NumPy would count them in some unit of its own, and take a missing one for -9e18."""
    name = "X" if getattr(getattr(X, "dtype", None), "kind", "") in ("m", "M") else ""
    columns = getattr(X, "column_names", getattr(X, "columns", ()))
    kinds = X.schema.types if hasattr(X, "column_names") else getattr(X, "dtypes", ())
    for j, kind in enumerate(kinds if len(columns) else ()):
        is_typed = str(kind).lower().startswith(("date", "time", "duration", "period"))
        first = X.iloc[:, j].dropna().iloc[:1] if str(kind) == "object" else ()
        if is_typed or any(isinstance(each, date | timedelta) for each in first):
            name = name or f"The column {quoted(str(columns[j]))}"
    if name:
        raise InputError(
            f"{name} holds dates or durations. Leave it out, or turn it into numbers, such as days "
            "since a start, with NaN where one is missing."
        )


def _outline(collection: Any) -> Any:
    """No rows, with the columns of a Dask array or data frame."""
    if collection.ndim != 2 or not collection.shape[1] > 0:
        raise InputError(
            "X must have two dimensions and a known number of columns. "
            "Reshape one column with x[:, None], or with to_frame()."
        )
    return (
        collection._meta if hasattr(collection, "columns") else np.empty((0, collection.shape[1]))
    )


def _check_names(estimator: FittedAttributes, X: Any, rows: Array) -> None:
    """scikit-learn's own check, and its warning when only one side has names."""
    is_plain = type(X) is np.ndarray and not estimator._fitted.named
    if is_plain and rows.shape[1] == estimator.n_features_in_:
        return
    with _explained():
        validate_data(
            estimator, X if hasattr(X, "shape") else rows, reset=False, skip_check_array=True
        )


def _check_table(estimator: FittedAttributes, names: Sequence[str]) -> None:
    own = estimator._model.columns
    if len(names) != len(own):
        raise InputError(f"X has {len(names)} columns. Give the model's {len(own)}.")
    if estimator._fitted.named and are_own_names(names) and tuple(names) != own:
        raise InputError(f"X has the columns {names}. Give the model's, in order: {list(own)}.")


@contextmanager
def _explained(X: Any = None) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        kinds = X.dtypes.items() if hasattr(X, "iloc") and hasattr(X, "columns") else ()
        if "convert" in str(error) and (words := [str(c) for c, k in kinds if k.kind in "OUS"]):
            raise InputError(
                f"X has text or categories in {listed(words)}. Leave those out, or give X to "
                "read_table, which takes only the measurements."
            ) from error
        raise InputError(f"X cannot be used. {error}") from error


def _of_chunk(question: Question, mixture: Mixture, missing: Missing, chunk: Any) -> Answers:
    check_values(rows := _as_rows(chunk, least=0), missing, None)
    return question(mixture, rows, 1)  # Dask runs the chunks side by side


def _of_partition(question: Question, mixture: Mixture, missing: Missing, frame: Any) -> Any:
    import pandas as pd

    answers = _of_chunk(question, mixture, missing, frame)
    return (pd.Series if answers.ndim == 1 else pd.DataFrame)(answers, index=frame.index)
