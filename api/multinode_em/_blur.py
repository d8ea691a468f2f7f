"""`reg_covar`: fitting the rows as if each had normal noise of that variance in every column.

Each row is replaced by pairs of copies on either side of it, which share its weight. For normal
components this adds `reg_covar` to the diagonal of each covariance, as scikit-learn does. It serves
every family, and the fit remains one of plain maximum likelihood, so ℓ still never falls.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from em_coordinator.data import check_fittable
from em_coordinator.fitting.options import FitOptions
from em_coordinator.fitting.search import Candidate, Search, Selection
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.families import Covariance

FALLBACK_VARIANCE = 1e-6  # scikit-learn's default
# So many pairs in all, or for each column, give every cluster noise in every direction.
_PAIRS, _PAIRS_PER_COLUMN = 1000, 50
_LEAST_SHARED_PAIRS = 8  # with fewer values in a constant column, a cluster could sit on one


class FlatDataWarning(UserWarning):
    """The rows do not vary in every direction, so the fit added a little variance."""


def flatness(data: Block, columns: Sequence[str], search: Search) -> str:
    """Why the likelihood of these rows has no maximum; empty if it may have one."""
    if search.base.init is not None and search.base.max_iter == 0:
        return ""
    full = bool({Covariance.FULL, Covariance.TIED} & set(search.covariances))
    try:
        check_fittable(data.rows, columns, 1, data.weights, full)
    except InputError as error:
        return str(error)
    return ""


def blurred(data: Block, search: Search, variance: float) -> tuple[Block, Search]:
    n, p = data.rows.shape
    pairs = math.ceil(max(_PAIRS, _PAIRS_PER_COLUMN * p) / n)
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
    block = Block(rows.reshape(-1, p), 0, weights.repeat(copies) / copies, labels)
    return block, replace(search, base=replace(search.base, init_labels=partition))


def evaluated_again(selection: Selection, run: Callable[[Search], Selection]) -> Selection:
    """The same models with the figures of the true rows, on which `run` works."""

    def again(candidate: Candidate) -> Candidate:
        if (fit := candidate.fit) is None:
            return candidate
        options = FitOptions(candidate.g, candidate.family, init=fit.mixture, max_iter=0)
        true = run(Search.single(options)).best
        sizes = replace(fit, n_rows=true.n_rows, total_weight=true.total_weight)
        return replace(candidate, fit=replace(sizes, evaluation=true.evaluation, scored=None))

    candidates = tuple(map(again, selection.candidates))
    sound = [
        (selection.criterion.of(each.fit), index)
        for index, each in enumerate(candidates)
        if each.fit is not None and not each.failure
    ]
    return Selection(candidates, selection.criterion, min(sound)[1] if sound else selection.chosen)
