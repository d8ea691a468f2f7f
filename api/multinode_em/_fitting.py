"""One call of `FiniteMixture.fit`, from its arguments to a model."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from em_coordinator.data import Missing
from em_coordinator.fitting.options import FitOptions
from em_coordinator.fitting.search import Interrupted, Search, Selection
from em_coordinator.results.model_file import Model
from em_coordinator.results.record import model_of
from em_shared.block import Block
from em_shared.errors import InputError
from multinode_em import _blur, _start
from multinode_em._inputs import default_names, labelling_of, rows_of, usable, weights_of
from multinode_em._running import runner_of, watcher_of
from multinode_em._search import search_of
from multinode_em._table import Table, columns_for
from multinode_em._values import member, real
from multinode_em._wording import with_parameters

if TYPE_CHECKING:
    from multinode_em._estimator import FiniteMixture


@dataclass(frozen=True, eq=False)
class Outcome:
    model: Model
    named: bool  # whether X had names of its own
    classes: NDArray[Any] | None = None  # as the caller wrote them; the model has them as text
    candidates: tuple[Model | None, ...] = ()  # one for each of the record's candidates


def fit_rows(
    estimator: "FiniteMixture",
    X: Any,
    sample_weight: ArrayLike | None,
    labels: ArrayLike | None,
    init_labels: ArrayLike | None,
) -> Outcome:
    earlier, missing = (
        _start.earlier_model(estimator),
        member("missing", estimator.missing, Missing),
    )
    rows = rows_of(estimator, X, fitting=True)
    columns = tuple(getattr(estimator, "feature_names_in_", default_names(rows.shape[1])))
    weights, preprocessing = weights_of(X, sample_weight, len(rows)), None
    markers = X._dataset.markers if isinstance(X, Table) else None
    if isinstance(X, Table):
        if earlier is not None and (at := columns_for(earlier, X)) is not None:
            earlier = replace(earlier, columns=tuple(columns[j] for j in at))
        labels = X.labels if labels is None else labels
        init_labels = X.init_labels if init_labels is None else init_labels
        preprocessing = X._dataset.preprocessing
    kept = usable(rows, missing)
    known = labelling_of("labels", labels, kept)
    partition = labelling_of("init_labels", init_labels, kept)
    if not kept.all():
        rows, weights = rows[kept], None if weights is None else weights[kept]
    classes, first = (None if each is None else each.classes for each in (known, partition))
    data = Block(rows, 0, weights, None if classes is None else classes.codes)
    n_rows = len(rows) if weights is None else int(np.count_nonzero(weights))

    names = None if classes is None else classes.names
    if earlier is not None and names is not None:
        earlier = earlier.arranged_for(names)
        names = earlier.classes
    start = None if earlier is None else _start.in_order(earlier, columns)
    if estimator.warm_start and estimator.__sklearn_is_fitted__():
        first = None  # it started the first fit only
    search = search_of(estimator, start, classes, first, fixing=not _start.has_parts(estimator))
    if start is None or search.base.max_iter:
        _check_enough(n_rows, search)
    if _start.has_parts(estimator):
        if start is None:
            start = _start.from_parts(estimator, data, _only_candidate(search))
        search = search_of(estimator, start, classes, first)

    as_model = partial(
        model_of, columns=columns, preprocessing=preprocessing, classes=names, markers=markers
    )
    named = hasattr(estimator, "feature_names_in_")
    values = known.values if known is not None and names == known.classes.names else None
    return outcome_of(
        estimator, partial(_select, estimator, data, columns, search), as_model, named, values
    )


def outcome_of(
    estimator: "FiniteMixture",
    select: Callable[[], Selection],
    as_model: Callable[[Selection], Model],
    named: bool,
    classes: NDArray[Any] | None = None,
) -> Outcome:
    """After an interrupt, the estimator holds the best model so far."""

    def outcome(selection: Selection) -> Outcome:
        alone = tuple(
            as_model(replace(selection, candidates=(each,), chosen=0)) if each.fit else None
            for each in selection.candidates
        )
        return Outcome(as_model(selection), named, classes, alone if len(alone) > 1 else ())

    try:
        return outcome(select())
    except Interrupted as stop:
        if stop.selection is not None:
            estimator._adopt(outcome(stop.selection))
        raise KeyboardInterrupt from None


def _select(
    estimator: "FiniteMixture", data: Block, columns: tuple[str, ...], search: Search
) -> Selection:
    variance, watch = estimator.reg_covar, watcher_of(estimator)
    if variance is not None and math.isinf(real("reg_covar", variance, 0)):
        raise InputError("reg_covar is inf. Give a small variance, such as 1e-6.")
    cause = _blur.flatness(data, columns, search) if variance is None else ""
    with runner_of(estimator) as run:
        if not variance and not cause:
            selection = run(data, columns, search, watch)
            if variance == 0 or not _blur.lost_to_ties(selection):
                return selection
            cause = "Some clusters have too few rows to vary in every direction."
        variance = variance or _blur.FALLBACK_VARIANCE
        selection = _blur.select_blurred(run, data, columns, search, watch, variance)
    if cause:
        warnings.warn(
            f"The fit used reg_covar={variance:g}, on which its log-likelihood depends. Set "
            f"reg_covar to silence this, or mend the cause: {with_parameters(cause)}",
            _blur.FlatDataWarning,
            stacklevel=5,  # the caller of `fit`
        )
    return selection


def _check_enough(n_rows: int, search: Search) -> None:
    """The engine would count the copies that `reg_covar` makes."""
    if n_rows < (least := max(search.base.g, 2)):
        raise InputError(
            f"X has n_samples = {n_rows} rows that count, and the fit needs {least}. "
            "Give more rows, or lower n_components."
        )


def _only_candidate(search: Search) -> FitOptions:
    if not search.is_single:
        raise InputError(
            "weights_init, means_init and precisions_init give the start of one model. "
            "Give one n_components, family and covariance_type."
        )
    return search.at(search.components[0])[0]
