"""The way in to fitting: fit each candidate of the settings, one or many, and choose the best."""

import itertools
import math
import threading
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Protocol

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.fittable import FittableCheck
from em_coordinator.data.subsets import weighty
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.fit import Fitter, Journal, Progress, Watcher
from em_coordinator.fitting.result import Candidate, Fit, Interrupted, SearchResult
from em_coordinator.fitting.settings import ModelSpec, Settings
from em_coordinator.fitting.starts import Contained, contains, given_start
from em_coordinator.fitting.subsets import Subsets
from em_shared.errors import InputError, NoFitError
from em_shared.families import Parameter
from em_shared.steps.em import StopReason

_CONCURRENT_CANDIDATES = 8  # more only compete for the GIL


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
    if journals is not None:
        journals.begin(dataset, settings)
    has_weightless = bool(dataset.rows.facts.n_weightless)
    counted = dataset.subset(weighty) if has_weightless else dataset
    keeps_scores = settings.is_single and not has_weightless
    return _Search(counted, settings, executor, watch, journals, keeps_scores).run()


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
        self._refusals: list[InputError] = []

    def run(self) -> SearchResult:
        settings = self._settings
        try:
            if settings.components:
                self._fit_all([spec for g in settings.components for spec in self._specs(g)])
            else:
                self._search_upward()
        except KeyboardInterrupt:
            raise Interrupted(SearchResult.of(self._so_far(), settings.criterion)) from None
        finally:
            self._cancelled.set()
        candidates = [self._done[spec] for spec in self._planned]
        if (result := SearchResult.of(candidates, settings.criterion)) is not None:
            return result
        if len(self._refusals) == len(candidates):
            raise self._refusals[0]
        raise NoFitError(candidates[0].failure)

    def _specs(self, g: int) -> list[ModelSpec]:
        return self._settings.specs(g, len(self._dataset.columns))

    def _search_upward(self) -> None:
        record = math.inf
        for g in itertools.count(self._settings.upward_from):
            self._fit_all(specs := self._specs(g))
            values = (fit.criterion(self._settings.criterion) for fit in self._sound_fits(specs))
            if (value := min(values, default=math.inf)) >= record:
                return
            record = value

    def _fit_all(self, specs: list[ModelSpec]) -> None:
        self._planned += specs
        if len(specs) == 1:
            self._fit(specs[0], [])
            return
        simpler = {rich: [each for each in specs if contains(rich, each)] for rich in specs}
        futures: dict[ModelSpec, Future[None]] = {}
        pool = ThreadPoolExecutor(min(self._executor.slots, _CONCURRENT_CANDIDATES), "em-candidate")

        def fit_in_turn(spec: ModelSpec) -> None:
            for other in simpler[spec]:
                futures[other].result()
            self._fit(spec, simpler[spec])

        try:
            # Each is submitted after all that it contains, so no thread waits for a queued one.
            for spec in sorted(simpler, key=lambda each: len(simpler[each])):
                futures[spec] = pool.submit(fit_in_turn, spec)
            for future in futures.values():
                future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _fit(self, spec: ModelSpec, simpler: list[ModelSpec]) -> None:
        settings = self._settings

        def watch(progress: Progress) -> None:
            if self._cancelled.is_set():
                raise CancelledError
            if self._journals is not None:
                self._journals.put(spec.name, self._fitters[spec].journal)
            if self._watch is not None:
                name = "" if settings.is_single else spec.name
                self._watch(replace(progress, candidate=name))

        try:
            is_held = Parameter.SIGMA in settings.fixed
            if settings.init is None or (settings.max_iter and not is_held):
                self._check_fittable(spec.shape.g, not spec.constraints.form.is_diagonal)
            # A fit that ends above the best of the simpler ones ends above them all.
            fits = sorted(self._sound_fits(simpler), key=lambda fit: fit.log_likelihood)
            self._fitters[spec] = Fitter(
                self._subsets,
                spec,
                settings,
                self._executor,
                given=given_start(self._dataset.partition, spec, settings),
                contained=Contained.of(fits[-1], spec) if fits else None,
                watch=watch,
                journal=None if self._journals is None else self._journals.get(spec.name),
            )
            fit = self._fitters[spec].fit()
            self._done[spec] = _candidate(
                spec, fit if self._keeps_scores else replace(fit, scored=None)
            )
        except (InputError, NoFitError) as error:
            if isinstance(error, InputError):
                self._refusals.append(error)
            self._done[spec] = _candidate(spec, None, error.message)

    def _sound_fits(self, specs: list[ModelSpec]) -> list[Fit]:
        candidates = map(self._done.__getitem__, specs)
        return [each.fit for each in candidates if each.fit and not each.failure]

    def _so_far(self) -> list[Candidate]:
        return [
            self._done.get(spec) or _candidate(spec, fitter.so_far())
            for spec, fitter in list(self._fitters.items())
        ]


def _candidate(spec: ModelSpec, fit: Fit | None, failure: str = "interrupted") -> Candidate:
    if fit is not None:
        failure = fit.warnings[0] if fit.reason is StopReason.COLLAPSED else ""
    return Candidate(spec.shape.g, spec.constraints.family, spec.constraints.form, fit, failure)
