"""One model's fit: race of starts → EM on growing subsets → EM on all rows → precise ℓ."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from em_coordinator.data.rows import Rows
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.blocks import Blocks
from em_coordinator.fitting.e_step import parallel_e_step
from em_coordinator.fitting.m_step import parallel_m_step
from em_coordinator.fitting.race import ranking, run_race
from em_coordinator.fitting.result import Fit, StartResult
from em_coordinator.fitting.scoring import Evaluation, Scored, evaluate
from em_coordinator.fitting.settings import ModelSpec, Settings
from em_coordinator.fitting.starts import Contained
from em_coordinator.fitting.stopping import FIRST_POINTS, past_its_bound, until_converged
from em_coordinator.fitting.subsets import Beginning, Subsets, on_a_subset
from em_coordinator.fitting.warnings import warnings_of
from em_shared.arrays import Array
from em_shared.errors import DegenerateError, NoFitError
from em_shared.integral import Lattice
from em_shared.messages import Message, recovered
from em_shared.mixture import Mixture
from em_shared.steps.iterates import Finish, State, Steps, StopReason
from em_shared.steps.warm_up import tiny_race
from em_shared.sums import Sums


@dataclass(frozen=True)
class Progress:
    stage: str  # "compile", "start", "em" or "evaluate": the keys of Fit.seconds
    iteration: int = 0  # in "start", of the run on a subset; 0 during the race
    log_likelihood: float | None = None
    candidate: str = ""  # which model this is about, when there are several


Watcher = Callable[[Progress], None]


@dataclass(frozen=True, eq=False)
class Journal:
    """All that a fit has worked out so far. Given it again, the fit goes on from there."""

    finishes: tuple[Finish, ...] = ()
    runs: tuple[State, ...] = ()  # of EM on all rows; the last may be unfinished
    subset_runs: tuple[State, ...] = ()  # those that led to them; likewise


def steps_on(
    executor: Executor, rows: Rows, spec: ModelSpec, settings: Settings, least_spread: Array
) -> Steps:
    blocks = Blocks.of(rows, spec.shape, spec.is_compact, settings.blocks, settings.split)

    def e_step(mixture: Mixture, points: int) -> Sums:
        return parallel_e_step(executor, blocks, mixture, Lattice(points, settings.seed))

    m_step = partial(parallel_m_step, executor, blocks.by_component)
    unit, prior_rows = rows.facts.weight_unit, spec.constraints.regularisation.prior_rows
    spec = spec.regularised(prior_rows=unit * prior_rows) if prior_rows else spec
    return Steps(e_step, m_step, spec.constraints, least_spread, settings.accelerate, unit)


class Fitter:
    """Fits one model to rows that are fittable and have no weight of 0."""

    def __init__(
        self,
        subsets: Subsets,
        spec: ModelSpec,
        settings: Settings,
        executor: Executor,
        *,
        given: Mixture | None,
        contained: Contained | None,
        watch: Watcher,
        journal: Journal | None,
    ) -> None:
        self._subsets, self._rows = subsets, subsets.rows
        self._spec, self._settings, self._executor = spec, settings, executor
        self._given, self._contained, self._watch = given, contained, watch
        self.journal = journal or Journal()  # it is up to date whenever `watch` is called
        self._points = settings.points or FIRST_POINTS
        self._race_rows = subsets.for_race(spec.shape, settings.seed, spec.has_tails)
        self._steps = steps_on(executor, self._rows, spec, settings, self._race_rows.resolution)
        self._seconds = dict.fromkeys(("compile", "start", "em", "evaluate"), 0.0)
        self._starts: list[int | None] = []  # for each run so far, its number in the race
        self._subset_runs = 0

    def fit(self) -> Fit:
        with self._stage("compile"):
            self._executor.map(
                *tiny_race(self._spec.shape.q, self._spec.constraints.form, self._executor.slots)
            )
        try:
            if self._given is None:
                self._run_the_winner(self._race())
            else:
                self._run(Beginning(self._given), None)
            self._overtake_the_simpler_model()
        except DegenerateError as error:
            text = "The start is not valid: {}. Try another start."
            raise NoFitError(Message(text, recovered(str(error)))) from error
        index = self._best_run()
        mixture = self._ordered(self.journal.runs[index].best).compacted()
        with self._stage("evaluate"):
            evaluation, scored = evaluate(self._executor, mixture, self._rows)
        return self._result(index, mixture, evaluation, scored)

    def so_far(self) -> Fit | None:
        """The best iterate yet, with the loop's own ℓ. It needs no executor."""
        if not self._starts or len(self.journal.runs) < len(self._starts):
            return None
        index = self._best_run()
        state = self.journal.runs[index]
        evaluation = Evaluation(state.best_log_likelihood, state.error, math.nan)
        return self._result(index, self._ordered(state.best), evaluation, None)

    def _race(self) -> tuple[Finish, ...]:
        if not self.journal.finishes:
            with self._stage("start"):
                finishes = run_race(
                    self._executor,
                    self._race_rows.block,
                    self._spec,
                    self._settings,
                    self._steps.resolution,
                    self._contained,
                )
                self.journal = Journal(tuple(finishes))
        return self.journal.finishes

    def _run_the_winner(self, finishes: tuple[Finish, ...]) -> None:
        """If it collapses after all, the next start takes over.

        The start from a simpler fit comes last. It arrives converged, so its lead says little, and
        the best fresh start runs in any case.
        """
        fresh = len(finishes) - (self._contained is not None)
        for number in ranking(finishes, self._spec.constraints):
            finish = finishes[number]
            if finish.failure and self._starts:
                return
            assert finish.mixture is not None
            is_same = self._race_rows.is_whole and self._steps.unit == 1
            is_same &= not self._spec.shape.sampled  # The race may have had fewer points.
            beginning = Beginning(finish.mixture, finish.sums if is_same else None)
            if self._settings.max_iter:
                for size in self._subsets.growing_sizes(self._spec.shape):
                    beginning = self._run_on_subset(beginning, size)
            if self._run(beginning, number).reason is not StopReason.COLLAPSED and number < fresh:
                return

    def _overtake_the_simpler_model(self) -> None:
        """A model must not end below one that it contains."""
        if (simpler := self._contained) is not None:
            state = self.journal.runs[self._best_run()]
            behind = simpler.log_likelihood > state.best_log_likelihood
            if behind or state.reason is StopReason.COLLAPSED:
                self._run(Beginning(simpler.exact), None)

    def _run_on_subset(self, beginning: Beginning, size: int) -> Beginning:
        """It counts as part of the start, and none of its passes is full."""
        index, settings = self._subset_runs, on_a_subset(self._settings)
        self._subset_runs += 1
        earlier = self.journal.subset_runs[:index]
        state = next(iter(self.journal.subset_runs[index:]), None)
        if state is not None and state.reason is not None:
            return beginning.after(state)
        with self._stage("start"):
            rows = self._subsets.of_size(size, settings.seed)
            steps = steps_on(self._executor, rows, self._spec, settings, self._steps.resolution)
            state = state or beginning.state(steps, self._points, 0)
            for each in until_converged(state, steps, settings):
                self.journal = replace(self.journal, subset_runs=(*earlier, each))
                self._watch(Progress("start", each.iterations))
        return beginning.after(self.journal.subset_runs[index])

    def _run(self, beginning: Beginning, start: int | None) -> State:
        index, steps = len(self._starts), self._steps
        earlier, later = self.journal.runs[:index], self.journal.runs[index + 1 :]
        with self._stage("em"):
            if index < len(self.journal.runs):
                state = self.journal.runs[index]
            else:
                state = beginning.state(steps, self._points, earlier[-1].e_steps if earlier else 0)
                if start is None:  # Another fit brought it to the bound, and has settled there.
                    state = past_its_bound(state)
            self.journal = replace(self.journal, runs=(*earlier, state, *later))
            self._starts.append(start)
            for each in until_converged(state, steps, self._settings):
                self.journal = replace(self.journal, runs=(*earlier, each, *later))
                self._watch(Progress("em", each.iterations, each.trace[-1]))
        return self.journal.runs[index]

    def _best_run(self) -> int:
        """The highest sound one. If all collapsed, the first: their ℓ means nothing."""
        runs = self.journal.runs[: len(self._starts)]
        sound = [i for i, state in enumerate(runs) if state.reason is not StopReason.COLLAPSED]
        return max(sound, key=lambda i: runs[i].best_log_likelihood, default=0)

    def _ordered(self, mixture: Mixture) -> Mixture:
        if self._given is not None or self._rows.facts.class_sizes is not None:
            return mixture
        return mixture.select(np.argsort(-mixture.weights, kind="stable"))

    def _result(
        self,
        index: int,
        mixture: Mixture,
        evaluation: Evaluation,
        scored: tuple[Scored, ...] | None,
    ) -> Fit:
        facts, runs = self._rows.facts, self.journal.runs
        state = runs[index]
        late = {start: run.failure for start, run in zip(self._starts, runs, strict=False)}
        race = tuple(
            StartResult(
                each.sums.log_likelihood * self._steps.unit if each.sums else None,
                each.failure or late.get(number, ""),
            )
            for number, each in enumerate(self.journal.finishes)
        )
        fit = Fit(
            mixture=mixture,
            constraints=self._spec.constraints,
            evaluation=evaluation,
            n_rows=facts.n,
            total_weight=facts.total_weight,
            reason=state.reason or StopReason.INTERRUPTED,
            trace=state.trace if state.iterations else (evaluation.log_likelihood,),
            trace_error=state.error if state.iterations else evaluation.error,
            e_steps=runs[-1].e_steps,
            race=race,
            winner=self._starts[index],
            seconds=self._seconds,
            workers=tuple(self._executor.usage()),
            scored=scored,
        )
        return replace(fit, warnings=tuple(warnings_of(fit, state, self._steps, self._settings)))

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        self._watch(Progress(name))
        began = time.perf_counter()
        try:
            yield
        finally:
            self._seconds[name] += time.perf_counter() - began
