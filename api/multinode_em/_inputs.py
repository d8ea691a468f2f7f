"""From what a caller passes as X, weights and labels to the engine's arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import validate_data

from em_coordinator.data import Classes, Missing
from em_coordinator.data.dataset import LARGEST_VALUE
from em_shared.arrays import Array, Flags
from em_shared.block import UNKNOWN_LABEL
from em_shared.errors import InputError
from multinode_em._table import Table, columns_for
from multinode_em._values import numbers


def is_dask(X: object) -> bool:
    return hasattr(X, "__dask_graph__")


def default_names(p: int) -> tuple[str, ...]:
    """Those that the reader gives to a file without any."""
    return tuple(f"V{j + 1}" for j in range(p))


def are_own(names: Sequence[str]) -> bool:
    return tuple(names) != default_names(len(names))


def rows_of(estimator: Any, X: Any, fitting: bool) -> Array:
    """With `fitting`, the estimator takes X's width and names. Otherwise they must be its own."""
    rules = {"dtype": np.float64, "order": "C", "ensure_all_finite": "allow-nan"}
    if isinstance(X, Table):
        rows = X.rows
        if fitting:
            set_columns(estimator, X.columns, are_own(X.columns))
        elif (at := columns_for(estimator._model, X)) is None:
            check_columns(estimator, X.columns, len(X.columns))
        elif at != sorted(at):
            rows = np.ascontiguousarray(rows[:, at])
    else:
        if isinstance(X, np.ma.MaskedArray):  # scikit-learn would read through the mask
            X = np.where(X.mask, np.nan, X.data)
        try:
            rows = validate_data(
                estimator, X, reset=fitting, ensure_min_samples=1 + fitting, **rules
            )
        except ValueError as error:
            raise InputError(f"X cannot be used. {error}") from error
    check_values(rows)
    if estimator.missing == Missing.ERROR and np.isnan(rows).any():
        row, column = np.argwhere(np.isnan(rows))[0]
        raise InputError(
            f"X contains NaN, first in row {row} and column {column}. Set missing='use'."
        )
    return np.asarray(rows)


def check_values(rows: Array) -> None:
    largest = max(np.fmax.reduce(rows, None, initial=0), -np.fmin.reduce(rows, None, initial=0))
    if largest > LARGEST_VALUE:
        raise InputError(
            f"X holds a value of size {largest:g}, above the limit of {LARGEST_VALUE:g}. "
            "Rescale that column, or mark the value as missing with NaN."
        )


def set_columns(estimator: Any, names: Sequence[str], named: bool) -> None:
    estimator.n_features_in_ = len(names)
    if named:
        estimator.feature_names_in_ = np.array(names, dtype=object)
    else:
        vars(estimator).pop("feature_names_in_", None)


def check_columns(estimator: Any, names: Sequence[object] | None, p: int) -> None:
    """For the kinds of X that scikit-learn cannot check."""
    if p != estimator.n_features_in_:
        raise InputError(f"X has {p} columns. Give the model's {estimator.n_features_in_}.")
    own = list(getattr(estimator, "feature_names_in_", ()))
    named = names is not None and all(isinstance(name, str) for name in names)
    if own and named and list(names or ()) not in (own, list(default_names(p))):
        raise InputError(f"X has the columns {names}. Give the model's, in order: {own}.")


def weights_of(X: Any, sample_weight: ArrayLike | None, n: int) -> Array | None:
    if sample_weight is None:
        return X.weights if isinstance(X, Table) else None
    weights = numbers("sample_weight", sample_weight)
    weights = numbers("sample_weight", np.full(n, weights) if weights.ndim == 0 else weights, (n,))
    if weights.min() < 0 or not weights.any():
        raise InputError(
            "sample_weight is negative, or every weight is zero. Give each row a count from 0 up."
        )
    return weights


def usable(rows: Array, missing: Missing) -> Flags:
    holes = np.isnan(rows)
    return np.asarray(~(holes.any(axis=1) if missing is Missing.DROP else holes.all(axis=1)))


@dataclass(frozen=True, eq=False)
class Labelling:
    values: NDArray[Any]  # each class as the caller wrote it
    classes: Classes


def labelling_of(name: str, labels: Any, kept: Flags) -> Labelling | None:
    """The classes of the rows that are kept, in the reader's order.

    None, NaN and empty text are unknown, and so is -1, as in scikit-learn's semi-supervised models.
    """
    if labels is None:
        return None
    from em_coordinator.data.classes import united

    # NumPy would turn a NaN among strings into the text "nan".
    column = np.asarray(labels, dtype=object)
    if column.shape != kept.shape:
        raise InputError(f"{name} has shape {column.shape}. Give one for each of {len(kept)} rows.")
    items = column[kept].tolist()
    known = [value for value in set(items) if not _is_unknown(value)]
    if not known:
        return None
    spelt = {_spelling(value): value for value in known}
    if len(spelt) < len(known):
        raise InputError(f"{name} has classes that differ only in their type. Use one type.")
    numeric = all(isinstance(value, Real) for value in known)
    values = sorted(known) if numeric else [spelt[text] for text in united(list(spelt))]
    code = {value: k for k, value in enumerate(values)}
    codes = np.array([code.get(item, UNKNOWN_LABEL) for item in items], dtype=np.int64)
    classes = Classes(tuple(map(_spelling, values)), codes)
    return Labelling(np.array(values, dtype=None if numeric else object), classes)


def _is_unknown(value: Any) -> bool:
    try:
        return bool(value is None or value != value or value in (-1, ""))
    except TypeError:  # pandas' NA is neither true nor false
        return True


def _spelling(value: object) -> str:
    """Whole numbers become floats in a column with holes, and should keep their names."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
