"""The way in to fitting: run a Search, with one candidate or many, and choose the best."""

import itertools
import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Protocol

import numpy as np

from em_coordinator.data.rows import HeldRows, Rows, as_rows
from em_coordinator.data.rows.fittable import FittableCheck
from em_coordinator.data.rows.picks import weighty
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.fit import Fitter, Journal, Progress, Watcher
from em_coordinator.fitting.nesting import Contained, contains, embed
from em_coordinator.fitting.options import FitOptions
from em_coordinator.fitting.result import Fit
from em_coordinator.fitting.samples import Samples
from em_coordinator.fitting.search import Candidate, Interrupted, Search, Selection, candidate_name
from em_coordinator.fitting.stopping import StopReason
from em_shared.block import Block
from em_shared.errors import InputError, NoFitError
from em_shared.families import Covariance, Parameter

_CONCURRENT_CANDIDATES = 8  # more only compete for the GIL


class Journals(Protocol):
    """Where each candidate's journal is kept, so that a search can be resumed."""

    def get(self, name: str) -> Journal | None: ...

    def put(self, name: str, journal: Journal) -> None: ...


def select(
    data: Block | Rows,
    columns: Sequence[str],
    search: Search,
    executor: Executor,
    watch: Watcher | None = None,
    journals: Journals | None = None,
    partition: Rows | None = None,
) -> Selection:
    """`columns` names them in messages. `watch` may be called from several threads.

    `partition` takes the place of `init_labels` where an array of n is too large to hold: it is
    the same rows, with the first clusters as their labels.

    Raises InputError if the rows cannot be fitted, NoFitError if no candidate has a fit, and
    Interrupted in place of KeyboardInterrupt.
    """
    rows = as_rows(data)
    if search.base.init_labels is not None:
        if not isinstance(rows, HeldRows):
            raise InputError("init_labels needs rows in memory. Give a partition, or init.")
        partition = HeldRows(replace(rows.block, labels=search.base.init_labels))
    if weightless := rows.facts.n_weightless:
        rows, partition = rows.subset(weighty), partition and partition.subset(weighty)
    selector = _Selector(rows, partition, columns, search, executor, watch, journals)
    return selector.run(keep_scores=not weightless)


class _Selector:
    def __init__(
        self,
        data: Rows,
        partition: Rows | None,
        columns: Sequence[str],
        search: Search,
        executor: Executor,
        watch: Watcher | None,
        journals: Journals | None,
    ) -> None:
        self._samples, self._partition = Samples(data), partition
        self._check_fittable = FittableCheck(data, columns)
        self._columns, self._search = columns, search
        self._executor, self._watch, self._journals = executor, watch, journals
        self._cancelled = threading.Event()
        self._fitters: dict[FitOptions, Fitter] = {}
        self._done: dict[FitOptions, Candidate] = {}
        self._refusals: list[InputError] = []
        self._planned: list[FitOptions] = []

    def run(self, keep_scores: bool) -> Selection:
        search = self._search
        self._keep_scores = keep_scores and search.is_single
        try:
            if search.components:
                self._fit_all([each for g in search.components for each in search.at(g)])
            else:
                self._search_upward()
        except KeyboardInterrupt:
            raise Interrupted(self._chosen(self._so_far())) from None
        finally:
            self._cancelled.set()
        candidates = [self._done[options] for options in self._planned]
        if (selection := self._chosen(candidates)) is not None:
            return selection
        if len(self._refusals) == len(candidates):
            raise self._refusals[0]
        raise NoFitError(candidates[0].failure)

    def _search_upward(self) -> None:
        record = np.inf
        for g in itertools.count(self._search.base.g):
            self._fit_all(planned := self._search.at(g))
            sound = (self._done[each] for each in planned if not self._done[each].failure)
            value = min(
                (self._search.criterion.of(each.fit) for each in sound if each.fit), default=np.inf
            )
            if value >= record:
                return
            record = value

    def _fit_all(self, planned: list[FitOptions]) -> None:
        self._planned += planned
        if len(planned) == 1:
            self._fit(planned[0], [])
            return
        p, futures = len(self._columns), dict[FitOptions, Future[None]]()
        pool = ThreadPoolExecutor(min(self._executor.slots, _CONCURRENT_CANDIDATES), "em-candidate")

        def simpler(rich: FitOptions) -> list[FitOptions]:
            q, same_g = rich.skew_rank(p), (each for each in planned if each.g == rich.g)
            return [
                s for s in same_g if contains(rich.constraints, q, s.constraints, s.skew_rank(p))
            ]

        def fit_after(options: FitOptions, others: list[FitOptions]) -> None:
            for other in others:
                futures[other].result()
            self._fit(options, others)

        try:
            # Each is submitted after all that it contains, so no thread waits for a queued one.
            for options in sorted(planned, key=lambda each: len(simpler(each))):
                futures[options] = pool.submit(fit_after, options, simpler(options))
            for future in futures.values():
                future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _fit(self, options: FitOptions, simpler: list[FitOptions]) -> None:
        name = candidate_name(options.g, options.family, options.covariance)

        def watch(progress: Progress) -> None:
            if self._cancelled.is_set():
                raise CancelledError
            if self._journals is not None:
                self._journals.put(name, self._fitters[options].journal)
            if self._watch is not None:
                self._watch(
                    progress if self._search.is_single else replace(progress, candidate=name)
                )

        try:
            held = Parameter.SIGMA in options.fixed
            if options.init is None or (options.max_iter and not held):
                full = options.covariance in (Covariance.FULL, Covariance.TIED)
                self._check_fittable(options.g, full)
            seeded = replace(options, contained=self._contained(options, simpler))
            journal = None if self._journals is None else self._journals.get(name)
            self._fitters[options] = Fitter(
                self._samples, self._partition, seeded, self._executor, watch, journal
            )
            fit = self._fitters[options].run()
            self._done[options] = _candidate(
                options, fit if self._keep_scores else replace(fit, scored=None)
            )
        except (InputError, NoFitError) as error:
            if isinstance(error, InputError):
                self._refusals.append(error)
            self._done[options] = _candidate(options, None, str(error))

    def _contained(self, options: FitOptions, simpler: list[FitOptions]) -> tuple[Contained, ...]:
        """The best of the simpler fits: a fit that ends above it ends above them all."""
        fits = [
            each.fit
            for each in map(self._done.__getitem__, simpler)
            if each.fit and not each.failure
        ]
        q = options.skew_rank(len(self._columns))
        best = sorted(fits, key=lambda fit: fit.log_likelihood)[-1:]
        return tuple(
            embed(f.mixture, f.log_likelihood, options.constraints, q, options.held_nu)
            for f in best
        )

    def _so_far(self) -> list[Candidate]:
        return [
            self._done.get(options) or _candidate(options, fitter.so_far())
            for options, fitter in list(self._fitters.items())
        ]

    def _chosen(self, candidates: list[Candidate]) -> Selection | None:
        """A collapsed fit is returned, with its warning, only when nothing is sound."""
        criterion = self._search.criterion
        ranks = [
            (bool(each.failure), 0.0 if each.failure else round(criterion.of(each.fit), 6), index)
            for index, each in enumerate(candidates)
            if each.fit is not None
        ]
        return Selection(tuple(candidates), criterion, min(ranks)[2]) if ranks else None


def _candidate(options: FitOptions, fit: Fit | None, failure: str = "interrupted") -> Candidate:
    if fit is not None:
        failure = fit.warnings[0] if fit.reason is StopReason.COLLAPSED else ""
    return Candidate(options.g, options.family, options.covariance, fit, failure)
