"""A ridge: fitting the rows as if each had normal noise of a given variance in every column.

Each row is replaced by pairs of copies on either side of it, which share its weight. For normal
components this adds the variance to the diagonal of each covariance, as scikit-learn's `reg_covar`
does. It serves every family, and the fit remains one of plain maximum likelihood, so ℓ never falls.
"""

import math
from collections.abc import Callable
from dataclasses import astuple, replace
from functools import partial

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.fittable import FittableCheck, check_enough
from em_coordinator.data.rows import Facts, HeldRows, held
from em_coordinator.data.subsets import weighty
from em_coordinator.fitting.fit import Progress, Watcher
from em_coordinator.fitting.result import Fit, Interrupted, SearchResult
from em_coordinator.fitting.scoring import Evaluation
from em_coordinator.fitting.settings import Settings, Stop
from em_shared.arrays import Flags
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.messages import Message

Searcher = Callable[[Dataset, Settings, Watcher | None], SearchResult]

USUAL_RIDGE = 1e-6  # scikit-learn's default
# So many pairs in all, or for each column, give every cluster noise in every direction.
_PAIRS, _PAIRS_PER_COLUMN = 1000, 200
_MOST_CELLS = 20_000_000  # of the offsets; wide data gets fewer pairs, down to 10 a column
_LEAST_SHARED_PAIRS = 8  # with fewer values in a constant column, a cluster could sit on one


def search_with_ridge(
    search: Searcher,
    dataset: Dataset,
    settings: Settings,
    ridge: float | None,
    watch: Watcher | None,
) -> tuple[SearchResult, str]:
    """Also the cause, if `ridge` is None and the rows needed one."""
    flatness = _flatness(dataset, settings) if ridge is None else ""
    if not ridge and not flatness:
        result = search(dataset, settings, watch)
        if ridge == 0 or not _lost_to_ties(result):
            return result, ""
        flatness = "Some clusters have too few rows to vary in every direction."
    if settings.init is None or settings.max_iter:  # the search itself would count the copies
        check_enough(dataset.rows.facts.n - dataset.rows.facts.n_weightless, settings.least_g)
    return _search_copies(search, dataset, settings, ridge or USUAL_RIDGE, watch), flatness


def _flatness(dataset: Dataset, settings: Settings) -> str:
    """Why the likelihood of these rows has no maximum, if noise would give it one; or nothing."""
    if settings.init is not None and settings.max_iter == 0:
        return ""
    rows = dataset.rows.subset(weighty) if dataset.rows.facts.n_weightless else dataset.rows
    try:
        FittableCheck(rows, dataset.columns)(1, not all(f.is_diagonal for f in settings.forms))
    except InputError as error:
        is_empty = np.logical_and.reduce([*dataset.rows.scan(_empty_columns)])
        return "" if is_empty.any() else error.message
    return ""


def _empty_columns(block: Block) -> Flags:
    return np.asarray(np.isnan(block.rows).all(axis=0))


def _lost_to_ties(result: SearchResult) -> bool:
    """Whether normal clusters of a handful of rows each collapsed in the race.

    In an example of a few typed points the obvious clusters are the flat ones, and GaussianMixture
    finds them. On more rows, a start that collapses is rightly passed over.
    """
    fit, mixture = result.best, result.best.mixture
    is_plain = len(result.candidates) == 1 and fit.constraints.family.name == "normal"
    is_tiny = fit.n_rows < 2 * (mixture.p + 1) * mixture.g
    return is_plain and is_tiny and any(start.failure for start in fit.race)


def _search_copies(
    search: Searcher, dataset: Dataset, settings: Settings, variance: float, watch: Watcher | None
) -> SearchResult:
    """The models of the noisy copies, with the figures of the true rows."""
    # The loop calls a flat component of under 2 (p + 1) rows a collapse. Here it is what was
    # asked for, so the weights are raised. In a search such a component must still not win.
    gain = 2 * (len(dataset.columns) + 1) if settings.is_single else 1
    copies = _noisy_copies(dataset, variance, gain)
    scaled = replace(settings, tol=settings.tol * (1 if settings.stop is Stop.PARAMETERS else gain))
    unscaled = partial(_unscaled, dataset.rows.facts, gain)

    def watch_unscaled(progress: Progress) -> None:
        if watch is not None:
            value = progress.log_likelihood
            watch(replace(progress, log_likelihood=value and value / gain))

    def evaluated(fit: Fit) -> Fit:
        only = Settings((fit.mixture.g,), (fit.constraints.family,), init=fit.mixture, max_iter=0)
        true = search(replace(dataset, partition=None), only, None).best
        return replace(unscaled(fit), evaluation=true.evaluation)

    try:
        result = search(copies, scaled, watch_unscaled)
    except Interrupted as stop:
        raise Interrupted(stop.result and _each_fit(stop.result, unscaled)) from None
    except InputError as error:
        if _flatness(copies, scaled):
            text = "{} Or raise reg_covar above {:g}."
            raise InputError(Message(text, error.message, variance)) from error
        raise
    return _each_fit(result, evaluated)


def _noisy_copies(dataset: Dataset, variance: float, gain: int) -> Dataset:
    block = held(dataset.rows, "reg_covar")
    n, p = block.rows.shape
    pairs = math.ceil(max(_PAIRS, min(_PAIRS_PER_COLUMN * p, _MOST_CELLS / p), 10 * p) / n)
    # A few rows all get the same offsets, and the result is then exact.
    shared = max(p, _LEAST_SHARED_PAIRS)
    shape = (1, shared, p) if shared <= pairs else (n, pairs, p)
    offsets = np.random.default_rng(0).standard_normal(shape)
    flat = offsets.reshape(-1, p)
    root = np.linalg.cholesky(flat.T @ flat / len(flat))
    offsets = offsets @ np.linalg.inv(root).T * math.sqrt(variance)
    rows = block.rows[:, None] + np.concatenate([offsets, -offsets], axis=1)
    copies = rows.shape[1]
    weights = (np.ones(n) if block.weights is None else block.weights).repeat(copies)

    def labelled_as(source: Block) -> HeldRows:
        labels = None if source.labels is None else source.labels.repeat(copies)
        return HeldRows(Block(rows.reshape(-1, p), 0, weights * (gain / copies), labels))

    partition = dataset.partition and labelled_as(held(dataset.partition, "reg_covar"))
    return replace(dataset, rows=labelled_as(block), partition=partition)


def _unscaled(facts: Facts, gain: int, fit: Fit) -> Fit:
    return replace(
        fit,
        evaluation=Evaluation(*(value / gain for value in astuple(fit.evaluation))),
        n_rows=facts.n - facts.n_weightless,
        total_weight=facts.total_weight,
        trace=tuple(value / gain for value in fit.trace),
        trace_error=fit.trace_error / gain,
        race=tuple(
            replace(start, log_likelihood=start.log_likelihood and start.log_likelihood / gain)
            for start in fit.race
        ),
        scored=None,
    )


def _each_fit(result: SearchResult, change: Callable[[Fit], Fit]) -> SearchResult:
    candidates = [replace(each, fit=each.fit and change(each.fit)) for each in result.candidates]
    return SearchResult.of(candidates, result.criterion) or result
