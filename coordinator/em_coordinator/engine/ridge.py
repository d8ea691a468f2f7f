"""Flat rows, whose likelihood has no maximum, and the small ridge that gives it one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.fittable import FittableCheck
from em_coordinator.fitting.fit import Watcher
from em_coordinator.fitting.result import SearchResult
from em_coordinator.fitting.settings import Settings
from em_shared.arrays import Array
from em_shared.errors import InputError
from em_shared.messages import Message

Searcher = Callable[[Dataset, Settings, Watcher | None], SearchResult]

_USUAL_RIDGE = 1e-6  # scikit-learn's default
# As shares of a column's variance: enough to compute with, and too little to blur the clusters.
_LEAST_SHARE, _MOST_SHARE = 1e-10, 1e-4
_LOST_SHARE = 1e-12  # a smaller ridge is lost in rounding


def search_with_ridge(
    search: Searcher, dataset: Dataset, settings: Settings, mends: bool, watch: Watcher | None
) -> tuple[SearchResult, str]:
    """With `mends`, flat rows get a ridge. Also gives a warning with the cause, if they did."""
    if settings.ridge:
        _check_ridge(dataset, settings)
    if settings.ridge or not mends:
        return search(dataset, settings, watch), ""
    # A search would pass over the candidates that flat rows rule out. A single fit refuses them.
    if not (flatness := "" if settings.is_single else _flatness(dataset, settings)):
        try:
            if not _lost_to_ties(result := search(dataset, settings, watch)):
                return result, ""
            flatness = "Some clusters have too few rows to vary in every direction."
        except InputError:
            if not (flatness := _flatness(dataset, settings)):
                raise
    variances = _variances(dataset)
    usual = np.clip(_USUAL_RIDGE, _LEAST_SHARE * variances, _MOST_SHARE * variances)
    ridge = np.where(variances > 0, usual, _USUAL_RIDGE)
    result = search(dataset, replace(settings, ridge=tuple(ridge.tolist())), watch)
    text = (
        "The fit used a small {ridge}, on which its log-likelihood depends. Set {ridge} to "
        "silence this, or mend the cause: {}"
    )
    return result, Message(text, flatness)


def _check_ridge(dataset: Dataset, settings: Settings) -> None:
    ridge = np.array(settings.ridge)
    variances = _variances(dataset)
    is_lost = (
        variances.all()
        and ridge.size in (1, len(variances))
        and (ridge < _LOST_SHARE * variances).any()
    )
    if is_lost and (flatness := _flatness(dataset, settings)):
        raise InputError(Message("{} Or raise {ridge} above {:g}.", flatness, ridge.min()))


def _variances(dataset: Dataset) -> Array:
    rows = np.ma.masked_invalid(dataset.preview.rows)
    return np.asarray(np.where(rows.ptp(axis=0).filled(0) > 0, rows.var(axis=0).filled(0), 0))


def _flatness(dataset: Dataset, settings: Settings) -> str:
    """Why the likelihood of these rows has no maximum, if a ridge would give it one; or nothing."""
    if settings.init is not None and settings.max_iter == 0:
        return ""
    check = FittableCheck(dataset.counted.rows, dataset.columns)
    try:
        check(1, not all(form.is_diagonal for form in settings.forms))
    except InputError as error:
        check(1, full_covariance=False, may_be_flat=True)
        return error.message
    return ""


def _lost_to_ties(result: SearchResult) -> bool:
    """Whether normal clusters of a handful of rows each collapsed in the race.

    In an example of a few typed points the obvious clusters are the flat ones, and GaussianMixture
    finds them. On more rows, a start that collapses is rightly passed over.
    """
    fit, mixture = result.best, result.best.mixture
    is_plain = len(result.candidates) == 1 and fit.constraints.family.name == "normal"
    is_tiny = fit.n_rows < 2 * (mixture.p + 1) * mixture.g
    is_rescued = fit.constraints.regularisation.floor is not None
    return is_plain and is_tiny and (is_rescued or any(start.failure for start in fit.race))
