"""The EM loop, as it runs on any executor; and the same loop compiled whole, for one block.

A small pass takes less time than Python needs to call it, and a race makes thousands. The two loops
call the same kernels in the same order, and give the same bits.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from em_shared import bounds
from em_shared.arrays import Array
from em_shared.block import Block, Piece
from em_shared.errors import DegenerateError
from em_shared.families import Constraints, Parameter
from em_shared.integral import Lattice
from em_shared.kernels.compiling import Entry, Indices, Vector, kernel
from em_shared.kernels.layout import Cells, ScoreArrays, Task
from em_shared.kernels.scratch import copy, take, with_work
from em_shared.kernels.sweep import sweep
from em_shared.kernels.values import (
    LOST_ROWS,
    SOUND,
    Factored,
    Fault,
    Rules,
    SumArrays,
    copy_mixture,
    described,
    empty_sums,
    factored,
    fault_of,
    is_penalised,
    mixture_of,
    rules_of,
    sums_of,
    take_mixture,
    take_sums,
    total_of,
)
from em_shared.mixture import Mixture
from em_shared.steps import acceleration
from em_shared.steps.acceleration import (
    TRIALS,
    Secants,
    find_direction,
    learn,
    move,
    next_stride,
    penalty,
    penalty_at,
)
from em_shared.steps.cancellation import check_wanted
from em_shared.steps.collapse import check_sound, find_collapse
from em_shared.steps.e_step import NO_SCORES, anchor_for, cells_of, task_of
from em_shared.steps.iterates import (
    ROUNDING,
    Finish,
    Iterate,
    Memory,
    State,
    Steps,
    StopReason,
    StopRule,
)
from em_shared.steps.m_step import maximise, pool_scatters, with_pooled
from em_shared.steps.missing import sweep_patterns
from em_shared.sums import Sums
from em_shared.work import iteration_seconds

_UNINTERRUPTED_SECONDS = 0.05
# A run gives up when _HOPE times its highest recent gain would not give it a _LEAD over the target.
# Gains fade slowly from that memory, since starts pause before they bloom.
_HOPE, _FADING, _LEAD = 10.0, 0.85, 0.01


def em(state: State, steps: Steps, stop: StopRule) -> Iterator[State]:
    """The state after each iteration. The last one has a reason."""
    while state.reason is None and state.iterations < stop.max_iter:
        at = state.latest
        try:
            constraints = _constraints_at(state, steps)
            mixture = steps.m_step(at.mixture, at.sums, constraints)  # Algorithm 3
            new, memory, passes = _accelerated(
                state, _checked(mixture, at, steps), steps, constraints
            )
            if new is None:
                sums, passes = steps.e_step(mixture, state.points), passes + 1  # Algorithm 2
                new = Iterate(mixture, sums, memory, plain_steps=at.plain_steps + 1)
            gain = _gain(at, new.mixture, new.sums, constraints) / steps.unit
            is_plain = steps.unit == 1 and not constraints.regularisation.penalises
            state = stop.judged(
                state, state.moved_to(new, None if is_plain else gain, passes)
            )  # Algorithm 4
        except DegenerateError as error:
            state = replace(state, reason=StopReason.COLLAPSED, failure=str(error))
        yield state
    if state.reason is None:
        yield replace(state, reason=StopReason.MAX_ITER)


def _constraints_at(state: State, steps: Steps) -> Constraints:
    """Raises DegenerateError if a component has no rows. With its sigma fixed, it may be absent."""
    at, constraints = state.latest, steps.constraints
    if constraints.frees(Parameter.SIGMA) and not min(at.sums.counts.tolist()) > 0:
        raise DegenerateError(described(Fault(LOST_ROWS, int(at.sums.counts.argmin()), 0, 0.0), 0))
    if state.sigma_share:
        constraints = replace(constraints, sigma_share=state.sigma_share)
    return with_pooled(constraints, at.mixture, at.sums)


def _gain(at: Iterate, mixture: Mixture, sums: Sums, constraints: Constraints) -> float:
    """In ℓ less the penalty. That depends on the sums, and is held as the M-step holds it."""
    before = at.sums.log_likelihood - penalty(at.mixture, at.sums, constraints)
    return sums.log_likelihood - penalty(mixture, at.sums, constraints) - before


def _checked(mixture: Mixture, at: Iterate, steps: Steps) -> Mixture:
    check_sound(mixture, steps.resolution, at.sums.total_count / steps.unit, steps.constraints)
    return mixture


class _Attempt(NamedTuple):
    found: Iterate | None
    memory: Memory | None  # for the plain step to carry on, if nothing was found
    e_steps: int


def _accelerated(
    state: State, updated: Mixture, steps: Steps, constraints: Constraints
) -> _Attempt:
    """Look beyond the M-step's mixture for one that raises ℓ.

    A sampled ℓ may seem to fall by its error: the gradient, which is far less noisy, says it rises.
    """
    at, passes = state.latest, 0
    if not steps.accelerate:
        return _Attempt(None, None, passes)
    memory = acceleration.remember(at.memory, at.mixture, at.sums, constraints, updated)
    if state.plain_steps_due:
        return _Attempt(None, memory, passes)
    (direction, promise), stride = acceleration.direction_of(memory), at.stride
    for _ in range(TRIALS if promise > ROUNDING * abs(at.sums.log_likelihood) else 0):
        try:
            trial = acceleration.moved(memory, stride, direction, at.mixture, constraints)
            _checked(trial, at, steps)
            passes += 1
            sums = steps.e_step(trial, state.points)
        except DegenerateError:
            stride /= 4
            continue
        gain = _gain(at, trial, sums, constraints)
        kept = gain / (stride * promise)
        if gain > -state.error and min(sums.counts.tolist()) > 0:
            found = Iterate(trial, sums, memory, next_stride(stride, kept))
            return _Attempt(found, memory, passes)
        stride = next_stride(stride, min(kept, 0.0))
    return _Attempt(None, Memory(memory.here, memory.pairs[:, :0]), passes)


class Plan(NamedTuple):
    """Of a short run."""

    iterations: int
    plain_steps: int  # to begin with
    accelerate: bool
    settled_gain: float  # the run ends with an iteration that gains less
    target: float  # or once ℓ is unlikely to pass this


class _Run(NamedTuple):
    """A State that is kept in place. An iteration changes it only as it ends."""

    mixture: Factored
    sums: SumArrays
    secants: Secants
    counters: Indices
    pace: Vector  # the stride, and the highest recent gain


_ITERATIONS, _E_STEPS, _IS_SETTLED = range(3)


def short_run(
    block: Block,
    start: Mixture,
    constraints: Constraints,
    resolution: Array,
    lattice: Lattice,
    plan: Plan,
) -> Finish:
    """Raises DegenerateError only if the start itself is no mixture."""
    share = bounds.loosest_share(start) if plan.accelerate else 0.0
    rules = rules_of(replace(constraints, sigma_share=share) if share else constraints, start.q)
    mixture = Factored._make(map(np.ndarray.copy, factored(start)))
    if rules.prior_rows:
        rules = rules._replace(pooled=np.empty(mixture.sigma.shape[1:]))
    size = acceleration.vector_size(mixture)
    room = min(plan.iterations, acceleration.pairs_kept(size)) * plan.accelerate
    secants = Secants(np.empty((3, size)), np.empty((3, room, size)), np.array((0, -1)))
    run = _Run(mixture, empty_sums(mixture), secants, np.zeros(3, np.int64), np.array((1.0, 0.0)))
    cells, least = cells_of(block), np.ascontiguousarray(resolution, np.float64)
    task = task_of(start.g, Piece(block), lattice, anchor_for(block.total_weight), -np.inf)
    seconds = iteration_seconds(block, start.shape, start.is_compact, lattice.points)
    step = 1 + int(_UNINTERRUPTED_SECONDS / seconds)
    for until in range(step, plan.iterations + step + 1, step):
        check_wanted()
        part = Plan(min(until, plan.iterations), *plan[1:])
        fault = with_work(_advance, run, cells, task, NO_SCORES, rules, least, part)
        if fault.cause or run.counters[_IS_SETTLED] or until >= plan.iterations:
            break
    failure, passes = described(fault, start.p) if fault.cause else "", int(run.counters[_E_STEPS])
    if not passes:
        return Finish(None, None, failure, 1)
    return Finish(mixture_of(mixture, start.is_compact), sums_of(run.sums), failure, passes)


@kernel
def _e_step(
    work: Vector, mixture: Factored, cells: Cells, task: Task, sums: SumArrays, none: ScoreArrays
) -> int:
    if cells.has_holes:
        return sweep_patterns(work, mixture, cells, task, sums, none)
    return sweep(work, mixture, cells, task, sums, none)


@kernel
def _value(work: Vector, mixture: Factored, sums: SumArrays, counts: Vector, rules: Rules) -> float:
    return float(sums.totals[0]) - (
        penalty_at(work, mixture, counts, rules) if is_penalised(rules) else 0.0
    )


@kernel
def _first_empty(counts: Vector) -> int:
    for k in range(len(counts)):
        if not counts[k] > 0.0:
            return k
    return -1


@Entry
def _advance(
    work: Vector,
    run: _Run,
    cells: Cells,
    task: Task,
    none: ScoreArrays,
    rules: Rules,
    resolution: Vector,
    plan: Plan,
) -> Fault:
    at, at_sums, secants, counters = run.mixture, run.sums, run.secants, run.counters
    (g, p, q), width = at.delta.shape, at.sigma.shape[2]
    updated, work = take_mixture(work, g, p, q, width)
    trial, work = take_mixture(work, g, p, q, width)
    sums, work = take_sums(work, g, p, q, width)
    direction, work = take(work, secants.here.shape[1:])
    if not counters[_E_STEPS]:
        cause = _e_step(work, at, cells, task, at_sums, none)
        if cause:
            return fault_of(cause)
        counters[_E_STEPS] = 1
    while counters[_ITERATIONS] < plan.iterations and not counters[_IS_SETTLED]:
        empty = _first_empty(at_sums.counts)
        if rules.frees_sigma and empty >= 0:
            return Fault(LOST_ROWS, empty, 0, 0.0)
        if rules.prior_rows:
            pool_scatters(work, at, at_sums, rules, rules.pooled)
        total, value = total_of(at_sums.counts), _value(work, at, at_sums, at_sums.counts, rules)
        cause = maximise(work, at, at_sums, rules, total, updated)
        if cause:
            return fault_of(cause)
        fault = find_collapse(work, updated, resolution, total, rules)
        if fault.cause:
            return fault
        new, passes, stride, gain, is_found = trial, 0, run.pace[0], 0.0, False
        is_tried = plan.accelerate and counters[_ITERATIONS] >= plan.plain_steps
        if plan.accelerate:
            learn(work, secants, at, at_sums, rules, updated)
        promise = find_direction(work, secants, direction) if is_tried else 0.0
        for _ in range(TRIALS if promise > ROUNDING * abs(at_sums.totals[0]) else 0):
            is_valid = not move(work, secants.here[0], stride, direction, at, rules, trial)
            if is_valid and not find_collapse(work, trial, resolution, total, rules).cause:
                passes += 1
                if not _e_step(work, trial, cells, task, sums, none):
                    gain = _value(work, trial, sums, at_sums.counts, rules) - value
                    kept = gain / (stride * promise)
                    is_found = (
                        gain > -math.sqrt(at_sums.totals[1]) and _first_empty(sums.counts) < 0
                    )
                    stride = next_stride(stride, kept if is_found or kept < 0.0 else 0.0)
                    if is_found:
                        break
                    continue
            stride /= 4.0
        if not is_found:
            new, passes, stride = updated, passes + 1, 1.0
            cause = _e_step(work, new, cells, task, sums, none)
            if cause:
                return fault_of(cause)
            gain = _value(work, new, sums, at_sums.counts, rules) - value
            if is_tried:
                secants.span[1] = 0
        copy_mixture(new, at)
        copy(sums.totals, at_sums.totals)
        copy(sums.counts, at_sums.counts)
        copy(sums.tails, at_sums.tails)
        copy(sums.moments, at_sums.moments)
        recent = gain if gain > _FADING * run.pace[1] else _FADING * run.pace[1]
        is_behind = value + gain + _HOPE * recent < plan.target + _LEAD
        counters[_IS_SETTLED] = abs(gain) < plan.settled_gain or is_behind
        run.pace[0], run.pace[1] = stride, recent
        counters[_ITERATIONS] += 1
        counters[_E_STEPS] += passes
    return fault_of(SOUND)
