"""Finding clusters: choose a mixture that describes the rows, then group its components."""

import time
from dataclasses import replace

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.rows import Facts
from em_coordinator.engine.alignment import aligned
from em_coordinator.engine.fit import FitInterrupted, Fitted, Remote, fitted_of, places, search
from em_coordinator.engine.plans import ClusterPlan, ClusterSettings, plan_for
from em_coordinator.engine.study import evaluated, for_samples
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.fit import Progress, Watcher
from em_coordinator.fitting.result import Fit, Interrupted, SearchResult
from em_coordinator.fitting.search import Journals
from em_coordinator.grouping.merging import Moments, tree_of
from em_shared.messages import counted
from em_shared.mixture import Mixture
from em_shared.steps.iterates import StopReason

_MOST_SEARCHED = 30
_LEAST_ROWS = 4.5  # A component with fewer holds stray rows, and no population.
_MOST_STRAYS = 0.2  # of the rows; if there are more, they are the data


def cluster(
    dataset: Dataset,
    wanted: ClusterSettings,
    place: Executor | Remote,
    *,
    threads: int | None = None,
    watch: Watcher | None = None,
    journals: Journals | None = None,
) -> Fitted:
    """The model has a tree. Raises FitInterrupted in place of KeyboardInterrupt.

    `threads` are for what runs in this process beside a service or Dask.
    """
    has_weightless, began = bool(dataset.rows.facts.n_weightless), time.perf_counter()
    if (samples := dataset.samples) is not None and len(samples.names) > 1:
        dataset = replace(dataset, samples=replace(samples, is_study=True))
    used, watch, least = dataset.counted, watch or (lambda _: None), wanted.count or 1
    with places(place, used, threads) as (executor, for_draws):
        watch(Progress("start"))
        plan = plan_for(aligned(used, wanted.mixture.seed, threads, watch), wanted)
        seconds = time.perf_counter() - began
        try:
            result, flatness = search(plan.dataset, plan.settings, for_draws, True, watch, journals)
            if not wanted.mixture.components and plan.dataset.partition is None:
                result = _further(result, plan, for_draws, watch)
        except Interrupted as stop:
            if stop.result is None:
                raise FitInterrupted(None) from None
            so_far = _without_strays(stop.result, used.rows.facts, least)
            raise FitInterrupted(_grouped(so_far, used, plan, wanted)) from None
        result = _without_strays(result, used.rows.facts, least)
        fitted = replace(_grouped(result, used, plan, wanted), flatness=flatness)
        try:
            began = time.perf_counter()
            model = for_samples(fitted.model, used, executor, watch)
            spent = {"start": seconds}
            if model.study is not None:
                spent["samples"] = time.perf_counter() - began
            model, scored = evaluated(model, result.best, used, executor, watch, spent)
        except KeyboardInterrupt:
            raise FitInterrupted(fitted) from None
    return replace(fitted, model=model, scored=None if has_weightless else scored)


def _further(
    result: SearchResult, plan: ClusterPlan, place: Executor | Remote, watch: Watcher
) -> SearchResult:
    """If the search ended at its limit with a cluster for each component, there may be more."""
    fit, last = result.best, max(plan.settings.components)
    more = tuple(range(last + 1, min(_MOST_SEARCHED, int(fit.n_rows / _LEAST_ROWS)) + 1))
    if not more or tree_of(Moments.of(fit.mixture, fit.total_weight)).suggested < last:
        return result
    forms = tuple(dict.fromkeys([fit.constraints.form, *plan.settings.forms[:2]]))
    settings = replace(plan.settings, components=more, forms=forms)
    try:
        others = search(plan.dataset, settings, place, True, watch, None)[0].candidates
    except Interrupted:
        raise Interrupted(result) from None
    return SearchResult.of([*result.candidates, *others], result.criterion) or result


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


def _grouped(
    result: SearchResult, dataset: Dataset, plan: ClusterPlan, wanted: ClusterSettings
) -> Fitted:
    fit, facts = result.best, dataset.rows.facts
    # The others are about single components, which a user of clusters need not trust.
    is_broken = fit.reason in (StopReason.COLLAPSED, StopReason.INTERRUPTED)
    fitted = fitted_of(_with_best(result, replace(fit, warnings=fit.warnings[:is_broken])), dataset)
    mixture, tree = plan.grouped(fit.mixture, facts.total_weight / facts.weight_unit)
    reasons = [*tree.reasons]
    if strays := result.candidates[result.chosen].g - fit.mixture.g:
        reasons.append(f"Left out: {counted(strays, 'component')} of under five rows.")
    tree = replace(tree.recut(min(wanted.count or tree.count, tree.g)), reasons=tuple(reasons))
    return replace(fitted, model=replace(fitted.model, mixture=mixture, tree=tree))
