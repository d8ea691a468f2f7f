"""The way in to fitting: fit each candidate of the settings, one or many, and choose the best."""

import itertools
import math
import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import replace
from enum import StrEnum
from typing import Protocol

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.fittable import FittableCheck
from em_coordinator.executors.base import Executor
from em_coordinator.executors.blas import single_threaded_blas
from em_coordinator.fitting.fit import Fitter, Journal, Progress, Watcher
from em_coordinator.fitting.result import Candidate, Fit, Interrupted, SearchResult
from em_coordinator.fitting.settings import ModelSpec, Settings, usual_prior_rows
from em_coordinator.fitting.starts import Contained, contains, given_start
from em_coordinator.fitting.subsets import Subsets
from em_shared.errors import InputError, NoFitError
from em_shared.families import Parameter
from em_shared.integral import MAX_SKEW_RANK
from em_shared.logs import get_logger
from em_shared.messages import Message, component
from em_shared.steps.iterates import StopReason

_log = get_logger(__name__)

_CONCURRENT_CANDIDATES = 8  # more only compete for the GIL
_FEW_FORMS = 4
_LEADING_SHARE = 0.04


class _Round(StrEnum):
    """The ways in which a candidate is fitted. Each ends the name of its journal."""

    FULL = ""
    QUICK = "-quick"
    CATCHING_UP = "-again"  # with a simpler model that has since passed it
    HELD = "-held"


_SHORT_RACES = {_Round.QUICK: 3, _Round.CATCHING_UP: 1}  # starts
_SHORT_BURN_IN = 20


class Journals(Protocol):
    """Where each candidate's journal is kept, so that a search can be resumed."""

    def begin(self, dataset: Dataset, settings: Settings) -> None: ...

    def get(self, name: str) -> Journal | None: ...

    def put(self, name: str, journal: Journal) -> None: ...


def run_search(
    dataset: Dataset,
    settings: Settings,
    executor: Executor,
    watch: Watcher | None = None,
    journals: Journals | None = None,
) -> SearchResult:
    """`watch` may be called from several threads.

    Raises InputError if the rows cannot be fitted, NoFitError if no candidate has a fit, and
    Interrupted in place of KeyboardInterrupt.
    """
    settings.check_start()
    _check_sample_size(dataset, settings)
    if journals is not None:
        journals.begin(dataset, settings)
    counted = dataset.counted
    keeps_scores = settings.is_single and counted is dataset
    with single_threaded_blas():  # The bits of the coordinator's own algebra would depend on it.
        return _Search(counted, settings, executor, watch, journals, keeps_scores).run()


def _check_sample_size(dataset: Dataset, settings: Settings) -> None:
    facts = dataset.rows.facts
    if not settings.is_single and 0 < facts.total_weight < 2 <= facts.n - facts.n_weightless:
        text = (
            "The weights add up to {:g}, but a choice among models needs the number of "
            "observations. Multiply the weights by it, or fit a single model."
        )
        raise InputError(Message(text, facts.total_weight))
    if not settings.is_single and 0 < facts.total_weight < (facts.n - facts.n_weightless) / 2:
        text = (
            "The weights add up to {:g}, which {criterion} takes for the number of observations. "
            "If they are shares or densities, multiply them so that they add up to that number."
        )
        _log.warning(Message(text, facts.total_weight))


class _Search:
    def __init__(
        self,
        dataset: Dataset,
        settings: Settings,
        executor: Executor,
        watch: Watcher | None,
        journals: Journals | None,
        keeps_scores: bool,
    ) -> None:
        self._dataset, self._settings, self._executor = dataset, settings, executor
        self._watch, self._journals, self._keeps_scores = watch, journals, keeps_scores
        self._subsets = Subsets(dataset.rows)
        self._check_fittable = FittableCheck(dataset.rows, dataset.columns)
        self._cancelled = threading.Event()
        self._planned: list[ModelSpec] = []
        self._fitters: dict[ModelSpec, Fitter] = {}
        self._done: dict[ModelSpec, Candidate] = {}
        self._refusals: dict[ModelSpec, InputError] = {}

    def run(self) -> SearchResult:
        settings = self._settings
        try:
            if settings.components:
                self._search(settings.components)
            else:
                self._search_upward()
            if not self._sound_fits(self._planned):
                self._rescue()
        except KeyboardInterrupt:
            raise Interrupted(SearchResult.of(self._so_far(), settings.criterion)) from None
        finally:
            self._cancelled.set()
        candidates = [self._done[spec] for spec in self._planned]
        if (result := SearchResult.of(candidates, settings.criterion)) is not None:
            return result
        if len(self._refusals) == len(candidates):
            raise self._refusals[self._planned[0]]
        raise NoFitError(candidates[0].failure)

    def _search(self, components: Sequence[int]) -> None:
        """The candidates with these numbers of components. For each, q may then rise."""
        p = len(self._dataset.columns)
        self._fit_all(first := [spec for g in components for spec in self._settings.specs(g, p)])
        latest = {g: [s for s in first if s.searched_q and s.shape.g == g] for g in components}
        for q in range(2, min(p, MAX_SKEW_RANK) + 1 if self._settings.q_rises else 0):
            richer = {g: [spec.with_q(q) for spec in specs] for g, specs in latest.items()}
            self._fit_all([spec for specs in richer.values() for spec in specs])
            latest = {
                g: new for g, new in richer.items() if self._best(new) < self._best(latest[g])
            }

    def _search_upward(self) -> None:
        record = math.inf
        for g in itertools.count(self._settings.upward_from):
            self._search([g])
            if (value := self._best([s for s in self._planned if s.shape.g == g])) >= record:
                return
            record = value

    def _best(self, specs: list[ModelSpec]) -> float:
        values = (fit.criterion(self._settings.criterion) for fit in self._sound_fits(specs))
        return min(values, default=math.inf)

    def _rescue(self) -> None:
        """No candidate has a maximum, so each that can be fitted gets a prior and a floor."""
        if self._settings.max_iter and Parameter.SIGMA not in self._settings.fixed:
            self._fit_each(list(self._fitters), _Round.HELD)

    def _fit_all(self, specs: list[ModelSpec]) -> None:
        """Among many forms, most start well from a simpler one. Only leaders get a full race."""
        self._planned += specs
        settings = self._settings
        has_race = settings.init is None and self._dataset.partition is None
        is_usual = has_race and settings.starts is None and settings.burn_in is None
        if not is_usual or len(settings.forms) <= _FEW_FORMS:
            self._fit_each(specs, _Round.FULL)
            return
        self._fit_each(specs, _Round.QUICK)
        ranked = sorted(specs, key=lambda spec: self._best([spec]))
        self._fit_each(ranked[: 1 + math.ceil(_LEADING_SHARE * len(specs))], _Round.FULL)
        self._fit_each(specs, _Round.CATCHING_UP)

    def _simpler(self, rich: ModelSpec) -> list[ModelSpec]:
        return [each for each in self._planned if contains(rich, each)]

    def _is_overtaken(self, spec: ModelSpec, simpler: list[ModelSpec]) -> bool:
        own = _standing(self._done[spec])
        return own > -math.inf and any(_standing(self._done[each]) > own for each in simpler)

    def _fit_each(self, specs: list[ModelSpec], turn: _Round) -> None:
        simpler = {rich: [] if turn is _Round.HELD else self._simpler(rich) for rich in specs}
        # Each comes after all that it contains, so no thread waits for a queued one.
        specs = sorted(specs, key=lambda each: len(simpler[each]))
        if (threads := min(self._executor.slots, len(specs), _CONCURRENT_CANDIDATES)) < 2:
            for spec in specs:
                self._fit(spec, simpler[spec], turn)
            return
        futures: dict[ModelSpec, Future[None]] = {}
        pool = ThreadPoolExecutor(threads, "em-candidate")

        def fit_in_turn(spec: ModelSpec) -> None:
            for other in simpler[spec]:
                if other in simpler:
                    futures[other].result()
            self._fit(spec, simpler[spec], turn)

        try:
            for spec in specs:
                futures[spec] = pool.submit(fit_in_turn, spec)
            for future in futures.values():
                future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _fit(self, spec: ModelSpec, simpler: list[ModelSpec], turn: _Round) -> None:
        """A later round replaces a candidate only by a better one."""
        if turn is _Round.CATCHING_UP and not self._is_overtaken(spec, simpler):
            return
        new, old = self._attempt(spec, simpler, turn), self._done.get(spec)
        if old is None or _standing(new) > _standing(old):
            self._done[spec] = new

    def _attempt(self, spec: ModelSpec, simpler: list[ModelSpec], turn: _Round) -> Candidate:
        settings, journal_name = self._settings, spec.name + turn
        if turn in _SHORT_RACES:
            settings = replace(settings, starts=_SHORT_RACES[turn], burn_in=_SHORT_BURN_IN)

        def watch(progress: Progress) -> None:
            if self._cancelled.is_set():
                raise CancelledError
            if self._journals is not None:
                self._journals.put(journal_name, fitter.journal)
            if self._watch is not None:
                name = "" if settings.is_single else spec.name
                self._watch(replace(progress, candidate=name))

        try:
            spec.check_width()
            is_held = Parameter.SIGMA in settings.fixed
            if settings.init is None or (settings.max_iter and not is_held):
                is_full = not spec.constraints.form.is_diagonal
                self._check_fittable(spec.shape.g, is_full, may_be_flat=bool(settings.ridge))
            own = spec if is_held or not settings.max_iter else self._held(spec, turn)
            # A fit that ends above the best of the simpler ones ends above them all.
            fits = sorted(self._sound_fits(simpler), key=lambda fit: fit.log_likelihood)
            fitter = self._fitters[spec] = Fitter(
                self._subsets,
                own,
                settings,
                self._executor,
                given=given_start(self._dataset.partition, own, settings),
                contained=Contained.of(fits[-1], spec) if fits else None,
                watch=watch,
                journal=None if self._journals is None else self._journals.get(journal_name),
            )
            fit = fitter.fit()
            fit = fit if self._keeps_scores else replace(fit, scored=None)
            return _candidate(spec, fit, "" if settings.is_single else _on_ridge(fit))
        except (InputError, NoFitError) as error:
            if isinstance(error, InputError):
                self._refusals[spec] = error
            return _candidate(spec, None, error.message)

    def _held(self, spec: ModelSpec, turn: _Round) -> ModelSpec:
        """With a floor if the rows have a pile of equal values, and in a rescue a prior as well."""
        race_rows = self._subsets.for_race(spec.shape, self._settings.seed, spec.has_tails)
        if turn is _Round.HELD:
            rows = spec.constraints.regularisation.prior_rows or usual_prior_rows(spec.shape.p)
            return spec.regularised(floor=race_rows.floor, prior_rows=rows)
        needs_floor = not self._settings.ridge and race_rows.has_pile
        return spec.regularised(floor=race_rows.floor) if needs_floor else spec

    def _sound_fits(self, specs: list[ModelSpec]) -> list[Fit]:
        candidates = map(self._done.__getitem__, specs)
        return [each.fit for each in candidates if each.fit and not each.failure]

    def _so_far(self) -> list[Candidate]:
        def unfinished(spec: ModelSpec, fit: Fit | None) -> Candidate:
            return _candidate(spec, fit, "" if fit else "interrupted")

        fitters = list(self._fitters.items())
        return [self._done.get(spec) or unfinished(spec, each.so_far()) for spec, each in fitters]


def _standing(candidate: Candidate) -> float:
    return candidate.fit.log_likelihood if candidate.fit and not candidate.failure else -math.inf


def _candidate(spec: ModelSpec, fit: Fit | None, failure: str) -> Candidate:
    if fit is not None and fit.reason is StopReason.COLLAPSED:
        failure = fit.warnings[0]
    family, form = spec.constraints.family, spec.constraints.form
    return Candidate(spec.shape.g, family, form, fit, failure, spec.searched_q)


def _on_ridge(fit: Fit) -> str:
    """Why its ℓ says more of the ridge than of the rows, though they are enough for its model."""
    extra, form, (g, p, _) = fit.constraints.regularisation, fit.constraints.form, fit.mixture.shape
    needed, sizes = 2 if form.is_diagonal else p + 1, fit.mixture.weights * fit.total_weight
    is_free = extra.ridge is not None and not extra.prior_rows and form.letters[0] == "V"
    if not is_free or not sizes.min() < needed - 0.5 or fit.total_weight < 2 * needed * g:
        return ""
    text = "Only {ridge} bounds the density of component {}, which has {:.0f} of the rows."
    return Message(text, component(int(sizes.argmin())), sizes.min())
