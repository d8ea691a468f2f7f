"""One fit: blocks → race of starts → loop → precise evaluation."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from em_coordinator.executors.base import Executor
from em_coordinator.fitting.blocks import Shape, by_component, cut
from em_coordinator.fitting.cautions import cautions
from em_coordinator.fitting.given_start import given_start
from em_coordinator.fitting.loop import FIRST_POINTS, State, iterate
from em_coordinator.fitting.options import FitOptions
from em_coordinator.fitting.parallel_steps import ParallelSteps
from em_coordinator.fitting.race import race_sample, ranking, run_race
from em_coordinator.fitting.result import Fit, Lap
from em_coordinator.fitting.scoring import Evaluation, Scored, evaluate, score_rows
from em_coordinator.fitting.stopping import StopReason
from em_shared.block import Block
from em_shared.errors import DegenerateError, NoFitError
from em_shared.mixture import Mixture
from em_shared.steps.climb import Position
from em_shared.steps.collapse import resolution
from em_shared.steps.jobs import Finish, Lattice
from em_shared.steps.warm_up import tiny_e_step
from em_shared.sums import Sums

_KEPT_POSTERIORS = 4_000_000


@dataclass(frozen=True)
class Progress:
    stage: str  # "compile", "start", "em" or "evaluate": the keys of Fit.seconds
    iteration: int = 0
    log_likelihood: float | None = None
    candidate: str = ""  # which model this is about, when there are several


Watcher = Callable[[Progress], None]


@dataclass(frozen=True, eq=False)
class Journal:
    """All that a fit has worked out so far. Given it again, the fit goes on from there."""

    finishes: tuple[Finish, ...] = ()
    climbs: tuple[State, ...] = ()  # the last may be unfinished


class Fitter:
    """Fits one mixture to rows that have passed `check_fittable` and have no weight of 0."""

    def __init__(
        self,
        data: Block,
        options: FitOptions,
        executor: Executor,
        watch: Watcher = lambda _: None,
        journal: Journal | None = None,
    ) -> None:
        self._data, self._options, self._executor, self._watch = data, options, executor, watch
        self.journal = journal or Journal()  # it is up to date whenever `watch` is called
        p = data.rows.shape[1]
        self._shape = Shape(options.g, p, options.skew_rank(p))
        self._lattice = Lattice(options.points or FIRST_POINTS, options.seed)
        self._steps = ParallelSteps(
            executor,
            cut(data, self._shape, options.blocks, options.split),
            by_component(len(data), options.blocks, options.split),
            options.constraints,
            self._lattice,
        )
        self._given = given_start(data, self._shape, options)
        self._sample = race_sample(data, self._shape, options.seed)
        self._resolution = resolution(self._sample.rows)
        self._seconds = dict.fromkeys(("compile", "start", "em", "evaluate"), 0.0)
        self._starts: list[int | None] = []  # for each climb, its number in the race

    def run(self) -> Fit:
        with self._stage("compile"):
            self._executor.map(*tiny_e_step(self._shape.q, self._executor.slots))
        try:
            if self._given is None:
                self._race_and_climb()
            else:
                self._climb(self._given, None, None)
            self._overtake_simpler_models()
        except DegenerateError as error:
            raise NoFitError(f"The start is not valid: {error}. Try another start.") from error
        index = self._best_climb()
        mixture = self._ordered(self.journal.climbs[index].best)
        with self._stage("evaluate"):
            stream = score_rows(self._executor, mixture, self._data)
            scored = tuple(stream) if len(self._data) * mixture.g <= _KEPT_POSTERIORS else None
            evaluation = evaluate(scored or stream, mixture.q)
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
        # If the winner collapses after all, the next one takes over.
        for number in ranking(self.journal.finishes):
            finish = self.journal.finishes[number]
            assert finish.mixture is not None
            if finish.failure and self._starts:
                return
            sums = finish.sums if self._sample is self._data else None
            if self._climb(finish.mixture, sums, number).reason is not StopReason.COLLAPSED:
                return

    def _overtake_simpler_models(self) -> None:
        """A model must not end below one that it contains, so climb from any that is ahead."""
        for simpler in self._options.contained:
            state = self.journal.climbs[self._best_climb()]
            behind = simpler.log_likelihood > state.best_log_likelihood
            if behind or state.reason is StopReason.COLLAPSED:
                self._climb(simpler.exact, None, None)

    def _climb(self, mixture: Mixture, sums: Sums | None, start: int | None) -> State:
        """`sums` is the race's E-step of this mixture on all rows, which is not repeated."""
        index = len(self._starts)
        earlier, later = self.journal.climbs[:index], self.journal.climbs[index + 1 :]
        with self._stage("em"):
            if index < len(self.journal.climbs):
                state = self.journal.climbs[index]
            else:
                self._steps.lattice = self._lattice
                self._steps.passes = earlier[-1].e_steps if earlier else 0
                position = Position(mixture, sums or self._steps.sums(mixture))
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
        if self._given is not None or self._data.labels is not None:
            return mixture
        return mixture.select(np.argsort(-mixture.weights, kind="stable"))

    def _result(
        self,
        index: int,
        mixture: Mixture,
        evaluation: Evaluation,
        scored: tuple[Scored, ...] | None,
    ) -> Fit:
        data, options, climbs = self._data, self._options, self.journal.climbs
        state = replace(climbs[index], reason=climbs[index].reason or StopReason.INTERRUPTED)
        assert state.reason is not None
        late = {start: climb.failure for start, climb in zip(self._starts, climbs, strict=False)}
        return Fit(
            mixture=mixture,
            constraints=options.constraints,
            evaluation=evaluation,
            n_rows=len(data),
            total_weight=data.total_weight,
            reason=state.reason,
            trace=state.trace if state.iterations else (evaluation.log_likelihood,),
            trace_error=state.error if state.iterations else evaluation.error,
            e_steps=climbs[-1].e_steps,
            race=tuple(
                Lap(
                    each.sums.log_likelihood if each.sums else None,
                    each.failure or late.get(number, ""),
                )
                for number, each in enumerate(self.journal.finishes)
            ),
            winner=self._starts[index],
            seconds=self._seconds,
            warnings=tuple(cautions(mixture, state, options, data.total_weight)),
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
