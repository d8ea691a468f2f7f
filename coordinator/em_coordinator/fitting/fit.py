"""One fit: race of starts → growing samples → loop on all rows → precise evaluation."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from em_coordinator.data.rows import Rows
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.blocks import Shape
from em_coordinator.fitting.cautions import cautions
from em_coordinator.fitting.given_start import given_start
from em_coordinator.fitting.loop import FIRST_POINTS, State, iterate
from em_coordinator.fitting.options import FitOptions
from em_coordinator.fitting.parallel_steps import ParallelSteps
from em_coordinator.fitting.race import ranking, run_race
from em_coordinator.fitting.rehearsal import Handover, on_a_sample
from em_coordinator.fitting.result import Fit, Lap
from em_coordinator.fitting.samples import Samples
from em_coordinator.fitting.scoring import Evaluation, Scored, evaluate
from em_coordinator.fitting.stopping import StopReason
from em_shared.errors import DegenerateError, NoFitError
from em_shared.mixture import Mixture
from em_shared.steps.collapse import resolution
from em_shared.steps.jobs import Finish, Lattice
from em_shared.steps.warm_up import tiny_e_step


@dataclass(frozen=True)
class Progress:
    stage: str  # "compile", "start", "em" or "evaluate": the keys of Fit.seconds
    iteration: int = 0  # in "start", of the climb on a sample; 0 during the race
    log_likelihood: float | None = None
    candidate: str = ""  # which model this is about, when there are several


Watcher = Callable[[Progress], None]


@dataclass(frozen=True, eq=False)
class Journal:
    """All that a fit has worked out so far. Given it again, the fit goes on from there."""

    finishes: tuple[Finish, ...] = ()
    climbs: tuple[State, ...] = ()  # the last may be unfinished
    rehearsals: tuple[State, ...] = ()  # the climbs on samples that led to them; likewise


class Fitter:
    """Fits one mixture to rows that have passed `check_fittable` and have no weight of 0."""

    def __init__(
        self,
        samples: Samples,
        partition: Rows | None,
        options: FitOptions,
        executor: Executor,
        watch: Watcher = lambda _: None,
        journal: Journal | None = None,
    ) -> None:
        self._samples, self._data = samples, samples.data
        self._options, self._executor, self._watch = options, executor, watch
        self.journal = journal or Journal()  # it is up to date whenever `watch` is called
        p = self._data.facts.p
        self._shape = Shape(options.g, p, options.skew_rank(p))
        self._lattice = Lattice(options.points or FIRST_POINTS, options.seed)
        self._steps = ParallelSteps(executor, self._data, options, self._lattice)
        self._given = given_start(partition, self._shape, options)
        self._sample = samples.for_race(self._shape, options.seed)
        self._resolution = resolution(self._sample.rows)
        self._seconds = dict.fromkeys(("compile", "start", "em", "evaluate"), 0.0)
        self._starts: list[int | None] = []  # for each climb, its number in the race
        self._rehearsed = 0

    def run(self) -> Fit:
        with self._stage("compile"):
            self._executor.map(*tiny_e_step(self._shape.q, self._executor.slots))
        try:
            if self._given is None:
                self._race_and_climb()
            else:
                self._climb(Handover(self._given), None)
            self._overtake_simpler_models()
        except DegenerateError as error:
            raise NoFitError(f"The start is not valid: {error}. Try another start.") from error
        index = self._best_climb()
        mixture = self._ordered(self.journal.climbs[index].best)
        with self._stage("evaluate"):
            evaluation, scored = evaluate(self._executor, mixture, self._data)
        return self._result(index, mixture, evaluation, scored)

    def so_far(self) -> Fit | None:
        """The best iterate yet, with the loop's own ℓ. It needs no executor."""
        if not self._starts or len(self.journal.climbs) < len(self._starts):
            return None
        index = self._best_climb()
        state = self.journal.climbs[index]
        evaluation = Evaluation(state.best_log_likelihood, state.error, math.nan)
        return self._result(index, self._ordered(state.best), evaluation, None)

    def _race_and_climb(self) -> None:
        if not self.journal.finishes:
            with self._stage("start"):
                finishes = run_race(
                    self._executor,
                    self._sample,
                    self._shape,
                    self._options,
                    self._resolution,
                    self._lattice,
                )
                self.journal = Journal(tuple(finishes))
        # Starts from simpler fits come last. They arrive converged, so their lead says little, and
        # the best fresh start climbs in any case. If it collapses after all, the next takes over.
        fresh = len(self.journal.finishes) - len(self._options.contained)
        for number in ranking(self.journal.finishes):
            if self.journal.finishes[number].failure and self._starts:
                return
            if self._climb_from(number).reason is not StopReason.COLLAPSED and number < fresh:
                return

    def _climb_from(self, number: int) -> State:
        finish = self.journal.finishes[number]
        assert finish.mixture is not None
        whole = len(self._sample) == self._data.facts.n
        handover = Handover(finish.mixture, finish.sums if whole else None)
        for size in self._samples.growing_sizes(self._shape) if self._options.max_iter else ():
            handover = self._rehearse(handover, size)
        return self._climb(handover, number)

    def _rehearse(self, handover: Handover, size: int) -> Handover:
        """Climb on a sample. It counts as part of the start, and none of its passes is full."""
        index, options = self._rehearsed, on_a_sample(self._options)
        self._rehearsed += 1
        earlier = self.journal.rehearsals[:index]
        state = next(iter(self.journal.rehearsals[index:]), None)
        if state is not None and state.reason is not None:
            return handover.after(state)
        with self._stage("start"):
            sample = self._samples.of_size(size, options.seed)
            steps = ParallelSteps(self._executor, sample, options, self._lattice)
            if state is None:
                state = State.first(handover.position(steps), self._lattice.points, steps.passes)
            for each in iterate(state, steps, options, self._resolution):
                self.journal = replace(self.journal, rehearsals=(*earlier, each))
                self._watch(Progress("start", each.iterations))
        return handover.after(self.journal.rehearsals[index])

    def _overtake_simpler_models(self) -> None:
        """A model must not end below one that it contains, so climb from any that is ahead."""
        for simpler in self._options.contained:
            state = self.journal.climbs[self._best_climb()]
            behind = simpler.log_likelihood > state.best_log_likelihood
            if behind or state.reason is StopReason.COLLAPSED:
                self._climb(Handover(simpler.exact), None)

    def _climb(self, handover: Handover, start: int | None) -> State:
        index = len(self._starts)
        earlier, later = self.journal.climbs[:index], self.journal.climbs[index + 1 :]
        with self._stage("em"):
            if index < len(self.journal.climbs):
                state = self.journal.climbs[index]
            else:
                self._steps.lattice = self._lattice
                self._steps.passes = earlier[-1].e_steps if earlier else 0
                position = handover.position(self._steps)
                state = State.first(position, self._lattice.points, self._steps.passes)
            self.journal = replace(self.journal, climbs=(*earlier, state, *later))
            self._starts.append(start)
            for each in iterate(state, self._steps, self._options, self._resolution):
                self.journal = replace(self.journal, climbs=(*earlier, each, *later))
                self._watch(Progress("em", each.iterations, each.trace[-1]))
        return self.journal.climbs[index]

    def _best_climb(self) -> int:
        """The highest sound one. If all collapsed, the first: their ℓ means nothing."""
        climbs = self.journal.climbs[: len(self._starts)]
        sound = [i for i, state in enumerate(climbs) if state.reason is not StopReason.COLLAPSED]
        return max(sound, key=lambda i: climbs[i].best_log_likelihood, default=0)

    def _ordered(self, mixture: Mixture) -> Mixture:
        if self._given is not None or self._data.facts.class_sizes is not None:
            return mixture
        return mixture.select(np.argsort(-mixture.weights, kind="stable"))

    def _result(
        self,
        index: int,
        mixture: Mixture,
        evaluation: Evaluation,
        scored: tuple[Scored, ...] | None,
    ) -> Fit:
        data, options, climbs = self._data.facts, self._options, self.journal.climbs
        state = replace(climbs[index], reason=climbs[index].reason or StopReason.INTERRUPTED)
        assert state.reason is not None
        late = {start: climb.failure for start, climb in zip(self._starts, climbs, strict=False)}
        race = tuple(
            Lap(
                each.sums.log_likelihood if each.sums else None,
                each.failure or late.get(number, ""),
            )
            for number, each in enumerate(self.journal.finishes)
        )
        return Fit(
            mixture=mixture,
            constraints=options.constraints,
            evaluation=evaluation,
            n_rows=data.n,
            total_weight=data.total_weight,
            reason=state.reason,
            trace=state.trace if state.iterations else (evaluation.log_likelihood,),
            trace_error=state.error if state.iterations else evaluation.error,
            e_steps=climbs[-1].e_steps,
            race=race,
            winner=self._starts[index],
            seconds=self._seconds,
            warnings=tuple(cautions(mixture, state, options, data.total_weight, race)),
            workers=self._executor.usage(),
            scored=scored,
        )

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        self._watch(Progress(name))
        began = time.perf_counter()
        try:
            yield
        finally:
            self._seconds[name] += time.perf_counter() - began
