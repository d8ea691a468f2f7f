"""One fit: blocks → race of starts → loop → precise evaluation."""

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
from em_coordinator.fitting.scoring import evaluate, score_rows
from em_coordinator.fitting.stopping import StopReason
from em_shared.block import Block
from em_shared.errors import DegenerateError, NoFitError
from em_shared.mixture import Mixture
from em_shared.steps.climb import Position
from em_shared.steps.collapse import resolution
from em_shared.steps.jobs import Lattice
from em_shared.steps.warm_up import tiny_e_step
from em_shared.sums import Sums

_KEPT_POSTERIORS = 4_000_000


@dataclass(frozen=True)
class Progress:
    stage: str  # "compile", "start", "em" or "evaluate": the keys of Fit.seconds
    iteration: int = 0
    log_likelihood: float | None = None


Watcher = Callable[[Progress], None]


def fit(data: Block, options: FitOptions, executor: Executor, watch: Watcher | None = None) -> Fit:
    """Fit one mixture. The rows have passed `check_fittable`."""
    if data.weights is not None and not data.weights.all():
        counted = np.flatnonzero(data.weights)
        labels = None if options.init_labels is None else options.init_labels[counted]
        result = fit(data.take(counted), replace(options, init_labels=labels), executor, watch)
        return replace(result, scored=None)
    try:
        return _Fitter(data, options, executor, watch or (lambda _: None)).run()
    except DegenerateError as error:
        raise NoFitError(f"The start is not valid: {error}. Try another start.") from error


class _Fitter:
    def __init__(self, data: Block, options: FitOptions, executor: Executor, watch: Watcher):
        self._data, self._options, self._executor, self._watch = data, options, executor, watch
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
        self._laps: list[Lap] = []

    def run(self) -> Fit:
        with self._stage("compile"):
            self._executor.map(*tiny_e_step(self._shape.q, self._executor.slots))
        if self._given is not None:
            return self._result(self._climb(self._given, None), None)
        with self._stage("start"):
            finishes = run_race(
                self._executor,
                self._sample,
                self._shape,
                self._options,
                self._resolution,
                self._lattice,
            )
        self._laps = [
            Lap(each.sums.log_likelihood if each.sums else None, each.failure) for each in finishes
        ]
        # If the winner collapses after all, the next one takes over.
        collapsed: list[tuple[State, int]] = []
        for number in ranking(finishes):
            finish = finishes[number]
            assert finish.mixture is not None
            if finish.failure and collapsed:
                break
            state = self._climb(finish.mixture, finish.sums if self._sample is self._data else None)
            if state.reason is not StopReason.COLLAPSED:
                return self._result(state, number)
            self._laps[number] = replace(self._laps[number], failure=state.failure)
            collapsed.append((state, number))
        return self._result(*collapsed[0])

    def _climb(self, mixture: Mixture, sums: Sums | None) -> State:
        """`sums` is the race's E-step of this mixture on all rows, which is not repeated."""
        with self._stage("em"):
            self._steps.lattice = self._lattice
            sums = sums or self._steps.sums(mixture)
            state = State(
                Position(mixture, sums),
                (sums.log_likelihood,),
                self._lattice.points,
                mixture,
                e_steps=self._steps.passes,
            )
            for state in iterate(state, self._steps, self._options, self._resolution):  # noqa: B020
                self._watch(Progress("em", state.iterations, state.trace[-1]))
        return state

    def _result(self, state: State, winner: int | None) -> Fit:
        data, options, mixture = self._data, self._options, state.best
        if self._given is None and data.labels is None:
            mixture = mixture.select(np.argsort(-mixture.weights, kind="stable"))
        with self._stage("evaluate"):
            stream = score_rows(self._executor, mixture, data)
            scored = tuple(stream) if len(data) * mixture.g <= _KEPT_POSTERIORS else None
            evaluation = evaluate(scored or stream, mixture.q)
        assert state.reason is not None
        return Fit(
            mixture=mixture,
            constraints=options.constraints,
            evaluation=evaluation,
            n_rows=len(data),
            total_weight=data.total_weight,
            reason=state.reason,
            trace=state.trace if state.iterations else (evaluation.log_likelihood,),
            trace_error=state.error if state.iterations else evaluation.error,
            e_steps=state.e_steps,
            race=tuple(self._laps),
            winner=winner,
            seconds=self._seconds,
            warnings=tuple(cautions(mixture, state, options, data.total_weight)),
            workers=self._executor.usage(),
            scored=scored,
        )

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        self._watch(Progress(name))
        began = time.perf_counter()
        yield
        self._seconds[name] += time.perf_counter() - began
