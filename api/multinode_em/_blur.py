"""`reg_covar`: fitting the rows as if each had normal noise of that variance in every column.

Each row is replaced by pairs of copies on either side of it, which share its weight. For normal
components this adds `reg_covar` to the diagonal of each covariance, as scikit-learn does. It serves
every family, and the fit remains one of plain maximum likelihood, so ℓ still never falls.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from functools import partial

import numpy as np

from em_coordinator.data import check_fittable
from em_coordinator.fitting.fit import Progress, Watcher
from em_coordinator.fitting.options import FitOptions, Stop
from em_coordinator.fitting.result import Fit
from em_coordinator.fitting.scoring import Evaluation
from em_coordinator.fitting.search import Interrupted, Search, Selection
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.families import Covariance
from multinode_em._running import Runner

FALLBACK_VARIANCE = 1e-6  # scikit-learn's default
# So many pairs in all, or for each column, give every cluster noise in every direction.
_PAIRS, _PAIRS_PER_COLUMN = 1000, 200
_MOST_CELLS = 20_000_000  # of the offsets; wide data gets fewer pairs, down to 10 a column
_LEAST_SHARED_PAIRS = 8  # with fewer values in a constant column, a cluster could sit on one


class FlatDataWarning(UserWarning):
    """The rows do not vary in every direction, so the fit added a little variance."""


def flatness(data: Block, columns: Sequence[str], search: Search) -> str:
    """Why the likelihood of these rows has no maximum, if noise would give it one; or nothing."""
    if search.base.init is not None and search.base.max_iter == 0:
        return ""
    full = bool({Covariance.FULL, Covariance.TIED} & set(search.covariances))
    try:
        check_fittable(data.rows, columns, 1, data.weights, full)
    except InputError as error:
        return "" if np.isnan(data.rows).all(axis=0).any() else str(error)
    return ""


def lost_to_ties(selection: Selection) -> bool:
    """Whether normal clusters of a handful of rows each collapsed in the race.

    In an example of a few typed points the obvious clusters are the flat ones, and GaussianMixture
    finds them. On more rows, a start that collapses is rightly passed over.
    """
    fit, mixture = selection.best, selection.best.mixture
    is_plain = len(selection.candidates) == 1 and fit.constraints.family.name == "normal"
    is_tiny = fit.n_rows < 2 * (mixture.p + 1) * mixture.g
    return is_plain and is_tiny and any(lap.failure for lap in fit.race)


def select_blurred(
    run: Runner,
    data: Block,
    columns: Sequence[str],
    search: Search,
    watch: Watcher | None,
    variance: float,
) -> Selection:
    """The models of the blurred rows, with the figures of the true ones."""
    # The engine calls a flat component of under 2 (p + 1) rows a collapse. Here it is what was
    # asked for, so the weights are raised. In a search such a component must still not win.
    gain = 2 * (len(columns) + 1) if search.is_single else 1
    copies, scaled = _blurred(data, search, variance, gain)

    def watch_unscaled(progress: Progress) -> None:
        if watch is not None:
            value = progress.log_likelihood
            watch(replace(progress, log_likelihood=value and value / gain))

    try:
        selection = run(copies, columns, scaled, watch_unscaled)
    except Interrupted as stop:
        so_far = stop.selection
        raise Interrupted(so_far and _each_fit(so_far, partial(_unscaled, data, gain))) from None
    except InputError as error:
        if flatness(copies, columns, scaled):
            raise InputError(f"{error} Or raise reg_covar above {variance:g}.") from error
        raise

    def evaluated(fit: Fit) -> Fit:
        options = FitOptions(fit.mixture.g, fit.constraints.family, init=fit.mixture, max_iter=0)
        true = run(data, columns, Search.single(options), None).best
        return replace(_unscaled(data, gain, fit), evaluation=true.evaluation)

    selection = _each_fit(selection, evaluated)
    sound = [
        (selection.criterion.of(each.fit), index)
        for index, each in enumerate(selection.candidates)
        if each.fit is not None and not each.failure
    ]
    return replace(selection, chosen=min(sound)[1]) if sound else selection


def _blurred(data: Block, search: Search, variance: float, gain: int) -> tuple[Block, Search]:
    n, p = data.rows.shape
    pairs = math.ceil(max(_PAIRS, min(_PAIRS_PER_COLUMN * p, _MOST_CELLS / p), 10 * p) / n)
    # A few rows all get the same offsets, and the result is then exact.
    shared = max(p, _LEAST_SHARED_PAIRS)
    shape = (1, shared, p) if shared <= pairs else (n, pairs, p)
    offsets = np.random.default_rng(0).standard_normal(shape)
    flat = offsets.reshape(-1, p)
    root = np.linalg.cholesky(flat.T @ flat / len(flat))
    offsets = offsets @ np.linalg.inv(root).T * math.sqrt(variance)
    rows = data.rows[:, None] + np.concatenate([offsets, -offsets], axis=1)
    copies = rows.shape[1]
    weights = np.ones(n) if data.weights is None else data.weights
    labels, partition = (
        None if each is None else each.repeat(copies)
        for each in (data.labels, search.base.init_labels)
    )
    block = Block(rows.reshape(-1, p), 0, weights.repeat(copies) * (gain / copies), labels)
    tol = search.base.tol * (1 if search.base.stop is Stop.PARAMETERS else gain)
    return block, replace(search, base=replace(search.base, init_labels=partition, tol=tol))


def _unscaled(data: Block, gain: int, fit: Fit) -> Fit:
    return replace(
        fit,
        evaluation=Evaluation(*(value / gain for value in astuple(fit.evaluation))),
        n_rows=len(data) if data.weights is None else int(np.count_nonzero(data.weights)),
        total_weight=data.total_weight,
        trace=tuple(value / gain for value in fit.trace),
        trace_error=fit.trace_error / gain,
        race=tuple(
            replace(lap, log_likelihood=lap.log_likelihood and lap.log_likelihood / gain)
            for lap in fit.race
        ),
        scored=None,
    )


def _each_fit(selection: Selection, change: Callable[[Fit], Fit]) -> Selection:
    candidates = (replace(c, fit=c.fit and change(c.fit)) for c in selection.candidates)
    return replace(selection, candidates=tuple(candidates))
