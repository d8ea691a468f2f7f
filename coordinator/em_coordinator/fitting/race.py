"""The paper's Algorithm 1: a race of starts. It keeps the largest ℓ, not the smallest.

A short burn-in tells bad starts from good ones, but not good ones from each other. So unless the
user sets the burn-in, the leaders run on in a final.
"""

from collections.abc import Sequence
from dataclasses import replace

from em_coordinator.executors.base import Executor
from em_coordinator.fitting.blocks import row_seconds
from em_coordinator.fitting.settings import ModelSpec, Settings
from em_coordinator.fitting.starts import Contained
from em_coordinator.fitting.stopping import FIRST_POINTS
from em_shared.arrays import Array
from em_shared.block import Block
from em_shared.errors import NoFitError
from em_shared.integral import Lattice
from em_shared.messages import Message, recovered
from em_shared.mixture import Shape
from em_shared.steps.burn_in import BurnIn, Finish, Start

_BURN_IN = 15
# Without skewness a start settles within some dozens of iterations, and the best may bloom late.
_SYMMETRIC_BURN_IN = 60
# With many skew directions, a long burn-in ranks starts by their luck in overfitting. These starts
# arrive with refined partitions, and have no final.
_SAMPLED_BURN_IN = 4
_FINAL_BURN_IN = 60
_FINAL_PLACES = 3
_SAME_MAXIMUM = 1e-3  # in ℓ
# The default number of starts is what about this much work buys, within these limits.
_RACE_SECONDS = 0.6
_PASS_OVERHEAD_SECONDS = 5e-4
_LEAST_STARTS, _MOST_STARTS = 10, 44
_SINGLE_COMPONENT_STARTS = 6


def run_race(
    executor: Executor,
    block: Block,
    spec: ModelSpec,
    settings: Settings,
    resolution: Array,
    contained: Contained | None,
) -> list[Finish]:
    """Each start computes its partition, its first parameters and its burn-in, concurrently."""
    job = _burn_in_job(block, spec, settings, resolution)
    starts = [*map(Start, range(settings.starts or _default_starts(block, spec.shape)))]
    if contained is not None:
        starts.append(Start(len(starts), contained.nudged))
    finishes = executor.map(job, starts)
    if settings.burn_in is None and not spec.shape.sampled and (numbers := _finalists(finishes)):
        finalists = [Start(number, finishes[number].mixture) for number in numbers]
        final = executor.map(replace(job, iterations=_FINAL_BURN_IN), finalists)
        for number, finish in zip(numbers, final, strict=True):
            finishes[number] = finish
    return finishes


def _burn_in_job(block: Block, spec: ModelSpec, settings: Settings, resolution: Array) -> BurnIn:
    g, _, q = spec.shape
    usual = _SAMPLED_BURN_IN if spec.shape.sampled else _BURN_IN if q else _SYMMETRIC_BURN_IN
    iterations = usual if settings.burn_in is None else settings.burn_in
    lattice = Lattice(settings.points or FIRST_POINTS, settings.seed)
    return BurnIn(
        block, spec.constraints, g, q, spec.nu, resolution, iterations, settings.accelerate, lattice
    )


def _finalists(finishes: Sequence[Finish]) -> list[int]:
    """Each start that was among the leaders when it arrived.

    A later start can then never take an earlier one's place, so more starts never do worse.
    """
    finalists: dict[int, float] = {}
    for number, finish in enumerate(finishes):
        if finish.sums is not None and not finish.failure:
            leads = [other - finish.sums.log_likelihood for other in finalists.values()]
            is_new = all(abs(lead) > _SAME_MAXIMUM for lead in leads)
            if is_new and sum(lead > 0 for lead in leads) < _FINAL_PLACES:
                finalists[number] = finish.sums.log_likelihood
    return list(finalists)


def ranking(finishes: Sequence[Finish]) -> list[int]:
    """The starts that have parameters, best first. One that collapsed follows all sound ones."""
    keys = [
        # ℓ is rounded so that starts which met at one maximum are told apart by number.
        (bool(finish.failure), -round(finish.sums.log_likelihood, 6), number)
        for number, finish in enumerate(finishes)
        if finish.sums is not None
    ]
    if not keys:
        text = "No start led to a valid fit: {}. Try fewer components, or a simpler family."
        raise NoFitError(Message(text, recovered(finishes[0].failure)))
    return [number for _, _, number in sorted(keys)]


def _default_starts(block: Block, shape: Shape) -> int:
    if shape.g == 1:  # There is one partition, and only the skew directions can differ.
        return _SINGLE_COMPONENT_STARTS if shape.q else 1
    overhead = _PASS_OVERHEAD_SECONDS * (1 + len(block.patterns or ()))
    affordable = _RACE_SECONDS / (_BURN_IN * (len(block) * row_seconds(shape) + overhead))
    return min(max(int(affordable), _LEAST_STARTS), _MOST_STARTS)
