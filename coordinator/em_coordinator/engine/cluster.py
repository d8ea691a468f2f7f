"""Finding clusters: choose a mixture that describes the rows, then group its components."""

import time
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.rows import Facts, HeldRows, gather
from em_coordinator.data.subsets import weighty
from em_coordinator.engine.fit import FitInterrupted, Fitted, Remote, fitted_of, search
from em_coordinator.executors.base import Executor, Reducing
from em_coordinator.executors.blas import single_threaded_blas
from em_coordinator.executors.choice import open_executor
from em_coordinator.fitting.fit import Progress, Watcher
from em_coordinator.fitting.result import Fit, Interrupted, SearchResult
from em_coordinator.fitting.scoring import evaluate
from em_coordinator.fitting.search import Journals
from em_coordinator.fitting.settings import USUAL_PRIOR, Criterion, Settings
from em_coordinator.grouping.cells import balanced_sample, grain
from em_coordinator.grouping.merging import tree_of
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.families import FAMILIES, Family
from em_shared.forms import FORMS, FULL, Form
from em_shared.logs import get_logger
from em_shared.messages import Message, counted
from em_shared.mixture import Mixture
from em_shared.steps.iterates import StopReason

_log = get_logger(__name__)

# With so many rows for each column, or in all, many components can trace any shape. With fewer,
# the form of sigma must be chosen with care.
_AMPLE_ROWS_PER_COLUMN, _AMPLE_ROWS = 100, 1000
_SEARCHED_COMPONENTS, _SPARE_COMPONENTS = 9, 3  # at most; or so many beyond the clusters
_MOST_SEARCHED = 30
_COMPONENTS, _COMPONENTS_PER_CLUSTER, _ROWS_PER_COMPONENT = 80, 2, 20
_ITERATIONS = 12  # More trace the density more closely, and find no other groups.
_SAMPLE_ROWS, _SAMPLE_SHARE, _MOST_SAMPLE_CELLS = 10_000, 0.1, 5_000_000
_WIDEST_SEARCHED, _WIDEST_FULL = 40, 100  # columns; beyond, a full sigma costs too much
_LEAST_ROWS = 4.5  # A component with fewer holds stray rows, and no population.
_MOST_STRAYS = 0.2  # of the rows; if there are more, they are the data


@dataclass(frozen=True, eq=False)
class ClusterSettings:
    """What is empty or None is chosen from the data."""

    count: int | None = None  # of the clusters
    components: tuple[int, ...] = ()
    families: tuple[Family, ...] = ()
    forms: tuple[Form, ...] = ()
    skew_ranks: tuple[int, ...] = ()
    q_rises: bool = False
    criterion: Criterion = Criterion.BIC
    nu: float | None = None
    prior: float = USUAL_PRIOR
    ridge: tuple[float, ...] = ()
    max_iter: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.count is not None and self.count < 1:
            raise InputError(Message("{clusters} is {}. Give a number from 1.", self.count))


@dataclass(frozen=True, eq=False)
class _Plan:
    """The fit that gives the components."""

    dataset: Dataset
    settings: Settings
    reason: str


def cluster(
    dataset: Dataset,
    wanted: ClusterSettings,
    place: Executor | Remote,
    *,
    watch: Watcher | None = None,
    journals: Journals | None = None,
) -> Fitted:
    """The model has a tree. Raises FitInterrupted in place of KeyboardInterrupt."""
    has_weightless, began = bool(dataset.rows.facts.n_weightless), time.perf_counter()
    used = dataset.subset(weighty) if has_weightless else dataset
    watch = watch or (lambda _: None)
    # A service runs only searches, and Dask pays only for the rows that it holds.
    here = open_executor(rows=used.rows) if isinstance(place, Remote) else nullcontext(place)
    with single_threaded_blas(), here as executor:
        watch(Progress("start"))
        plan = _plan(used, wanted)
        seconds = time.perf_counter() - began
        try:
            with open_executor() if isinstance(place, Reducing) else nullcontext(place) as where:
                result, flatness = search(plan.dataset, plan.settings, where, True, watch, journals)
                if not wanted.components and plan.dataset.partition is None:
                    result = _further(result, plan, where, watch)
        except Interrupted as stop:
            if stop.result is None:
                raise FitInterrupted(None) from None
            so_far = _without_strays(stop.result, used.rows.facts, wanted.count or 1)
            raise FitInterrupted(_grouped(so_far, used, plan, wanted)) from None
        result = _without_strays(result, used.rows.facts, wanted.count or 1)
        try:
            watch(Progress("evaluate"))
            result = _on_all_rows(result, used, executor, seconds)
        except KeyboardInterrupt:
            raise FitInterrupted(_grouped(result, used, plan, wanted)) from None
        fitted = _grouped(result, used, plan, wanted)
    return replace(fitted, flatness=flatness, scored=None if has_weightless else fitted.scored)


def _further(
    result: SearchResult, plan: _Plan, place: Executor | Remote, watch: Watcher
) -> SearchResult:
    """If the search ended at its limit with a cluster for each component, there may be more."""
    fit, last = result.best, max(plan.settings.components)
    more = tuple(range(last + 1, min(_MOST_SEARCHED, int(fit.n_rows / _LEAST_ROWS)) + 1))
    if not more or tree_of(fit.mixture, fit.total_weight).suggested < last:
        return result
    forms = tuple(dict.fromkeys([fit.constraints.form, *plan.settings.forms[:2]]))
    settings = replace(plan.settings, components=more, forms=forms)
    try:
        others = search(plan.dataset, settings, place, True, watch, None)[0].candidates
    except Interrupted:
        raise Interrupted(result) from None
    return SearchResult.of([*result.candidates, *others], result.criterion) or result


def _plan(dataset: Dataset, wanted: ClusterSettings) -> _Plan:
    n, p, least = dataset.rows.facts.n, len(dataset.columns), wanted.count or 1
    if wanted.components and (g := max(wanted.components)) < least:
        text = "{components} is {}, but each cluster needs a component. The mixture gets {}."
        _log.warning(Message(text, g, least))
        wanted = replace(wanted, components=(least,))
    family = wanted.families or (FAMILIES["normal"],)
    ranks = wanted.skew_ranks, wanted.criterion, 1, wanted.q_rises
    settings = Settings((), family, (FULL,), *ranks, nu=wanted.nu, seed=wanted.seed)
    settings = replace(settings, prior=wanted.prior, ridge=wanted.ridge)
    if n < 2:
        raise InputError(f"The data has {counted(n, 'sample')}. Clusters need more rows.")
    size = f"{counted(n, 'row')} of {counted(p, 'column')}"
    if n < min(_AMPLE_ROWS_PER_COLUMN * p, _AMPLE_ROWS):
        block = gather(dataset.rows, weighty)
        distinct = len(np.unique(np.nan_to_num(block.rows, nan=np.inf), axis=0))
        _check_count(least, distinct)
        most = min(max(_SEARCHED_COMPONENTS, least + _SPARE_COMPONENTS), max(distinct // 2, least))
        may_be_full = p <= min(_WIDEST_SEARCHED, n // 2)
        forms = tuple(form for form in FORMS.values() if may_be_full or form.is_diagonal)
        settings = replace(
            settings,
            components=tuple(g for g in wanted.components or range(1, most + 1) if g >= least),
            forms=wanted.forms or (forms if p > 1 else (FULL, FORMS["tied"])),
            # So few components will not follow the steps, and the rounding's own variance serves.
            ridge=wanted.ridge or tuple((grain(block.rows) / 3).tolist()),
            max_iter=Settings.max_iter if wanted.max_iter is None else wanted.max_iter,
        )
        reason = f"With {size}, the shape and the number of the components were searched for."
        return _Plan(_held(dataset, block), settings, reason)
    usual = max(min(_COMPONENTS, n // _ROWS_PER_COMPONENT), _COMPONENTS_PER_CLUSTER * least)
    rows = max(_SAMPLE_ROWS, min(int(_SAMPLE_SHARE * n), _MOST_SAMPLE_CELLS // p))
    cells = max(wanted.components, default=min(usual, n))
    sample = balanced_sample(
        dataset.rows, cells, max(rows, _ROWS_PER_COMPONENT * cells), wanted.seed
    )
    assert sample.labels is not None
    _check_count(least, g := int(sample.labels.max()) + 1)
    settings = replace(
        settings,
        components=(g,),
        forms=wanted.forms or (FULL if p <= _WIDEST_FULL else FORMS["diag"],),
    )
    settings = replace(settings, ridge=wanted.ridge or tuple(grain(sample.rows).tolist()))
    if wanted.max_iter is None:
        settings = replace(settings, max_iter=_ITERATIONS, tol=0, accelerate=False)
    else:
        settings = replace(settings, max_iter=wanted.max_iter)
    reason = f"With {size}, many small components trace the density."
    if len(sample) < n:
        reason += f" They were fitted to {len(sample):,} rows, drawn so as to keep the rare ones."
    fitted = replace(_held(dataset, replace(sample, labels=None)), partition=HeldRows(sample))
    return _Plan(fitted, settings, reason)


def _held(dataset: Dataset, block: Block) -> Dataset:
    """Weights that stand for under a row each would leave the criterion and the prior no scale."""
    if block.weights is not None:
        block = replace(block, weights=block.weights / dataset.rows.facts.weight_unit)
    return Dataset(dataset.columns, HeldRows(block))


def _check_count(count: int, distinct: int) -> None:
    if count > distinct:
        text = "{clusters} is {}, but the data has only {}. Ask for fewer clusters."
        raise InputError(Message(text, count, counted(distinct, "distinct row")))


def _without_strays(result: SearchResult, facts: Facts, least: int) -> SearchResult:
    """The best candidate that has enough components without those of stray rows.

    Such rows then lie far from every component, and take no cluster.
    """
    fits = {
        i: each.fit for i, each in enumerate(result.candidates) if each.fit and not each.failure
    }
    ranked = sorted(fits, key=lambda i: fits[i].criterion(result.criterion))
    rows = facts.total_weight / facts.weight_unit
    for index in result.chosen, *ranked:
        fit = fits.get(index, result.best)
        kept = np.flatnonzero(rows * fit.mixture.weights > _LEAST_ROWS)
        if fit.mixture.weights[kept].sum() < 1 - _MOST_STRAYS:
            kept = np.arange(fit.mixture.g)
        if len(kept) >= least:
            part = fit.mixture.select(kept)
            mixture: Mixture = replace(part, weights=part.weights / part.weights.sum())
            return _with_best(replace(result, chosen=index), replace(fit, mixture=mixture))
    return result


def _with_best(result: SearchResult, fit: Fit) -> SearchResult:
    candidates = list(result.candidates)
    candidates[result.chosen] = replace(candidates[result.chosen], fit=fit)
    return replace(result, candidates=tuple(candidates))


def _on_all_rows(
    result: SearchResult, dataset: Dataset, executor: Executor, start_seconds: float
) -> SearchResult:
    fit, facts, began = result.best, dataset.rows.facts, time.perf_counter()
    evaluation, scored = evaluate(executor, fit.mixture, dataset.rows)
    seconds = dict(fit.seconds)
    seconds["start"] += start_seconds
    seconds["evaluate"] += time.perf_counter() - began
    fit = replace(fit, evaluation=evaluation, scored=scored, seconds=seconds)
    return _with_best(result, replace(fit, n_rows=facts.n, total_weight=facts.total_weight))


def _grouped(
    result: SearchResult, dataset: Dataset, plan: _Plan, wanted: ClusterSettings
) -> Fitted:
    fit, facts = result.best, dataset.rows.facts
    # The others are about single components, which a user of clusters need not trust.
    is_broken = fit.reason in (StopReason.COLLAPSED, StopReason.INTERRUPTED)
    fitted = fitted_of(_with_best(result, replace(fit, warnings=fit.warnings[:is_broken])), dataset)
    reasons = [plan.reason]
    if strays := result.candidates[result.chosen].g - fit.mixture.g:
        reasons.append(f"Left out: {counted(strays, 'component')} of under five rows.")
    tree = tree_of(fit.mixture, facts.total_weight / facts.weight_unit)
    tree = replace(tree.recut(min(wanted.count or tree.count, tree.g)), reasons=tuple(reasons))
    return replace(fitted, model=replace(fitted.model, tree=tree))
