"""One mixture for many samples, each with its own weights and, if asked for, its own shifts."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.rows import HeldRows, Rows, gather
from em_coordinator.data.samples import Samples
from em_coordinator.data.subsets import RandomRows, uniform
from em_coordinator.engine.alignment import Moves, check_alignable, unshifted
from em_coordinator.executors.base import Executor, Reducing
from em_coordinator.executors.blas import single_threaded_blas
from em_coordinator.executors.threads import ThreadExecutor, side_by_side
from em_coordinator.fitting.adaptation import Common
from em_coordinator.fitting.blocks import Blocks
from em_coordinator.fitting.e_step import parallel_e_step
from em_coordinator.fitting.fit import Progress, Watcher
from em_coordinator.fitting.m_step import parallel_m_step
from em_coordinator.fitting.race_rows import RaceRows
from em_coordinator.fitting.result import Fit
from em_coordinator.fitting.scoring import Evaluation, Scored, evaluate
from em_coordinator.fitting.settings import Settings
from em_coordinator.fitting.stopping import FIRST_POINTS, past_its_bound, until_converged
from em_coordinator.fitting.study import SampleFit, Study
from em_coordinator.fitting.subsets import Beginning
from em_coordinator.fitting.warnings import warnings_of
from em_coordinator.grouping.merging import Moments
from em_coordinator.model.model import Model
from em_coordinator.model.record import Record
from em_shared.arrays import Integers
from em_shared.block import Block
from em_shared.families import Parameter
from em_shared.integral import Lattice
from em_shared.mixture import Mixture
from em_shared.steps.iterates import State, Steps, StopReason
from em_shared.sums import Sums, merge

# A sample's weights and shifts settle on draws of these sizes, to so much of ℓ a row.
_DRAWS, _ROW_TOL, _STEPS = (2_000, 10_000), 1e-3, 30
_WHOLE_TOL, _WHOLE_STEPS = 1e-4, 500  # then, for a model without a tree, on all of its rows
_DRAWN_ROWS, _DRAWN_CELLS = 5_000, 5_000_000  # of a sample, at least; of all, at most
_ROUND_STEPS = 25


def for_samples(
    model: Model, dataset: Dataset, executor: Executor, watch: Watcher = lambda _: None
) -> Model:
    """The model with a study of these samples, if it or they call for one, and else with none."""
    samples = dataset.samples
    if samples is None or not (samples.is_study or model.study):
        return replace(model, study=None)
    if not dataset.rows.facts.total_weight:
        return replace(model, study=None)
    used = dataset.counted
    is_shifted = samples.are_shifted or bool(model.study and model.study.is_shifted)
    with single_threaded_blas():
        return replace(model, study=_Joint(used, executor, watch).first_study(model, is_shifted))


def as_the_model_sees(model: Model, dataset: Dataset) -> Dataset:
    """For pictures. The model's study must be of these samples."""
    if model.study is None or not model.study.is_shifted:
        return dataset
    return unshifted(dataset, Moves(np.nan_to_num(model.study.shifts(model.mixture.p))))


def even_draw(dataset: Dataset, seed: int) -> Dataset:
    """Rows in memory for the search, in which no sample counts for much more than the usual one."""
    samples = dataset.samples
    assert samples is not None
    sizes = np.sort(samples.sizes[samples.sizes > 0])
    most = max(2 * sizes[(len(sizes) - 1) // 2], _DRAWN_ROWS)
    most = min(most, _DRAWN_CELLS / len(dataset.columns) / len(sizes))
    pick = partial(_up_to, samples, most, seed)
    rows, partition = (
        each and HeldRows(gather(each, pick)) for each in (dataset.rows, dataset.partition)
    )
    assert rows is not None
    return replace(dataset, rows=rows, partition=partition, origin=None, samples=None)


def _up_to(samples: Samples, most: float, seed: int, block: Block) -> Integers:
    draws = uniform(block.first_row + np.arange(len(block)), seed, 3)
    return np.flatnonzero(draws * samples.sizes[samples.of_rows(block)] < most)


def jointly(
    model: Model, fit: Fit, settings: Settings, dataset: Dataset, executor: Executor, watch: Watcher
) -> Model:
    """From the search's fit to the maximum on all rows: samples and mixture take turns."""
    assert dataset.samples is not None
    joint, began = _Joint(dataset, executor, watch), time.perf_counter()
    study = joint.first_study(model, dataset.samples.are_shifted)
    if settings.max_iter and fit.reason is not StopReason.COLLAPSED:
        fit, study = joint.maximised(fit, study, settings)
    model = replace(model, mixture=fit.mixture, study=study)
    model = replace(model, record=replace(model.record, warnings=fit.warnings))
    return evaluated(
        model, fit, dataset, executor, watch, {"samples": time.perf_counter() - began}
    )[0]


def evaluated(
    model: Model,
    fit: Fit,
    dataset: Dataset,
    executor: Executor,
    watch: Watcher,
    spent: Mapping[str, float],
) -> tuple[Model, tuple[Scored, ...] | None]:
    """With the figures of all rows in its record, and with their scores if those are kept.

    `spent` has the seconds of stages that `fit` did not see.
    """
    watch(Progress("evaluate"))
    facts, began, scored = dataset.rows.facts, time.perf_counter(), None
    if model.study is None:
        evaluation, scored = evaluate(executor, model.mixture, dataset.rows)
    else:
        evaluation = _Joint(dataset, executor, watch).evaluation(model.mixture, model.study)
    seconds = dict(fit.seconds)
    for stage, more in {**spent, "evaluate": time.perf_counter() - began}.items():
        seconds[stage] = seconds.get(stage, 0.0) + more
    fit = replace(
        fit, evaluation=evaluation, seconds=seconds, workers=tuple(executor.usage()) or fit.workers
    )
    fit = replace(fit, n_rows=facts.n, total_weight=facts.total_weight)
    fit = replace(fit, more_parameters=model.study.n_parameters if model.study else 0)
    old = model.record
    record = replace(Record.of(fit, dataset.read_seconds), warnings=old.warnings)
    record = replace(record, criterion=old.criterion, candidates=old.candidates)
    return replace(model, record=record), scored


@dataclass(frozen=True, eq=False)
class _Joint:
    """The samples' rows, none of them weightless, and the steps on them."""

    dataset: Dataset
    executor: Executor
    watch: Watcher

    @cached_property
    def _names(self) -> tuple[str, ...]:
        assert self.dataset.samples is not None
        return self.dataset.samples.names

    @cached_property
    def _rows(self) -> dict[int, Rows]:
        samples = self.dataset.samples
        assert samples is not None
        present = np.flatnonzero(samples.sizes).tolist()
        return {k: samples.rows_of(k, self.dataset.rows) for k in present}

    def first_study(self, model: Model, is_shifted: bool) -> Study:
        mixture, tree = model.mixture, model.tree
        populations = np.arange(mixture.g)
        if tree is not None:  # Whatever the cut, only groups that valleys keep apart move apart.
            populations = tree.recut(tree.suggested).clusters(mixture.weights)
        common = _common(mixture, populations, is_shifted)

        def fitted(sample: int) -> SampleFit:
            self.watch(Progress("samples", candidate=self._names[sample]))
            rows = self._rows[sample]
            draw = gather(rows, RandomRows(rows.facts, _DRAWS[-1], 0))
            on_draw = partial(_on_draw, common, rows.facts.n)
            if isinstance(self.executor, Reducing):  # one task, and not one for each step
                fit = self.executor.map(partial(on_draw, None), [draw])[0]
            else:
                fit = on_draw(self.executor, draw)
            if tree is not None:
                return fit
            return common.adapted(fit, rows, self.executor, _WHOLE_TOL, _WHOLE_STEPS, 0.0)

        study = Study(self._names, (None,) * len(self._names), populations, is_shifted)
        return self._with(study, side_by_side(self.executor, fitted, [*self._rows]))

    def maximised(self, fit: Fit, study: Study, settings: Settings) -> tuple[Fit, Study]:
        """Each turn of the mixture is the usual accelerated EM, on the samples' sums added up."""
        rows, mixture = self.dataset.rows, fit.mixture
        draw = RaceRows(gather(rows, RandomRows(rows.facts, _DRAWS[-1], settings.seed)), False)
        held = replace(fit.constraints, fixed=fit.constraints.fixed | {Parameter.WEIGHT})
        m_step, unit = partial(parallel_m_step, self.executor, False), rows.facts.weight_unit
        extra = held.regularisation
        held = replace(held, regularisation=replace(extra, prior_rows=unit * extra.prior_rows))
        trace, e_steps, points = list[float](), 0, settings.points or FIRST_POINTS
        while True:
            e_step = partial(self._e_step, study, settings)
            steps = Steps(e_step, m_step, held, draw.resolution, settings.accelerate, unit)
            state = past_its_bound(Beginning(mixture).state(steps, points, e_steps))
            trace = trace or list(state.trace)
            turn = replace(settings, max_iter=min(_ROUND_STEPS, settings.max_iter + 1 - len(trace)))
            state, before = self._turn(state, steps, turn, len(trace) - 1), trace[-1]
            trace += state.trace[1:]
            mixture, e_steps, points = state.best, state.e_steps, state.points
            if fit.constraints.frees(Parameter.WEIGHT):
                counts = state.latest.sums.counts + 1e-300
                mixture = replace(mixture, weights=counts / counts.sum())
            reason = state.reason
            assert reason is not None
            is_level = trace[-1] - before < max(settings.tol * unit, state.error)
            if (is_level and settings.tol) or reason is StopReason.COLLAPSED:
                reason = StopReason(settings.stop) if reason is StopReason.MAX_ITER else reason
                break
            if len(trace) > settings.max_iter:
                reason = StopReason.MAX_ITER
                break
            mixture, study = self._readapted(mixture, study, held.frees(Parameter.MU))
        fit = replace(fit, mixture=mixture, reason=reason, trace=tuple(trace), e_steps=e_steps)
        fit, steps = (
            replace(fit, trace_error=state.error),
            replace(steps, constraints=fit.constraints),
        )
        fit = replace(fit, warnings=tuple(warnings_of(fit, state, steps, settings)))
        if settings.init or self.dataset.partition or rows.facts.class_sizes is not None:
            return fit, study
        order = np.argsort(-mixture.weights, kind="stable")
        return replace(fit, mixture=mixture.select(order)), study.select(order)

    def evaluation(self, mixture: Mixture, study: Study) -> Evaluation:
        def of(sample: int) -> Evaluation:
            self.watch(Progress("evaluate", candidate=self._names[sample]))
            return evaluate(
                self.executor, study.mixture(sample, mixture), self._rows[sample], False
            )[0]

        return Evaluation.total(
            side_by_side(self.executor, of, [*self._rows]), mixture.shape.sampled
        )

    def _turn(self, state: State, steps: Steps, settings: Settings, done: int) -> State:
        for state in until_converged(state, steps, settings):  # noqa: B020
            self.watch(Progress("em", done + state.iterations, state.trace[-1]))
        return state

    def _e_step(self, study: Study, settings: Settings, mixture: Mixture, points: int) -> Sums:
        """Moments are about each sample's own locations, so they add as if none were shifted."""

        def of(sample: int) -> Sums:
            blocks = Blocks.of(self._rows[sample], mixture.shape, mixture.is_compact)
            own = study.mixture(sample, mixture)
            return parallel_e_step(self.executor, blocks, own, Lattice(points, settings.seed))

        return merge(side_by_side(self.executor, of, [*self._rows]))

    def _readapted(self, mixture: Mixture, study: Study, moves: bool) -> tuple[Mixture, Study]:
        common = _common(mixture, study.populations, study.is_shifted)

        def of(sample: int) -> SampleFit:
            fit = study.fits[sample]
            assert fit is not None
            rows = self._rows[sample]
            return common.adapted(fit, rows, self.executor, _WHOLE_TOL, _ROUND_STEPS, 0.0)

        study = self._with(study, side_by_side(self.executor, of, [*self._rows]))
        return study.centred(mixture) if moves and study.is_shifted else (mixture, study)

    def _with(self, study: Study, fits: list[SampleFit]) -> Study:
        own = dict(zip(self._rows, fits, strict=True))
        return replace(study, fits=tuple(map(own.get, range(len(study.names)))))


def _common(mixture: Mixture, populations: Integers, is_shifted: bool) -> Common:
    if not is_shifted:
        return Common(mixture, populations, None)
    check_alignable(mixture.p)
    return Common(mixture, populations, Moments.of(mixture, 1.0).grouped(populations))


def _on_draw(common: Common, n: int, executor: Executor | None, draw: Block) -> SampleFit:
    """Of a sample of n rows. Without an executor, it runs on the calling thread."""
    if executor is None:
        with ThreadExecutor(1) as here:
            return _on_draw(common, n, here, draw)
    fit, held = common.first_fit(draw), HeldRows(draw)
    for size in sorted({min(size, len(draw)) for size in _DRAWS}):
        rows = held.subset(RandomRows(held.facts, size, 0))
        tol = _ROW_TOL * rows.facts.total_weight / rows.facts.weight_unit
        fit = common.adapted(fit, rows, executor, tol, _STEPS, 1 - size / n)
    return fit
