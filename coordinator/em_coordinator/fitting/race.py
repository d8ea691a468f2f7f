"""The paper's Algorithm 1: a race of starts. It keeps the largest ℓ, not the smallest.

Unless the user sets the burn-in, the starts run in heats, and one that falls behind the best of
the earlier heats gives up. A short burn-in tells bad starts from good ones, but not good ones from
each other, so the leaders then run on in a final.

When the user sets the number of starts, none depends on a later one, so more never do worse.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from em_coordinator.executors.base import Executor
from em_coordinator.fitting.settings import ModelSpec, Settings
from em_coordinator.fitting.starts import Contained
from em_coordinator.fitting.stopping import FIRST_POINTS
from em_shared.arrays import Array
from em_shared.block import Block
from em_shared.errors import NoFitError
from em_shared.families import Constraints
from em_shared.integral import Lattice
from em_shared.messages import Message, recovered
from em_shared.steps.burn_in import BurnIn, Start, value_of
from em_shared.steps.iterates import Finish
from em_shared.work import iteration_seconds

# Without skewness a start settles within some dozens of iterations, and the best may bloom late.
_BURN_IN, _SYMMETRIC_BURN_IN = 30, 60
_FIRST_BURN_IN = 15  # of the starts that only set the first target, and have none to stop them
# With many skew directions, a long burn-in ranks starts by their luck in overfitting. These starts
# arrive with refined partitions, and have a final only if the rows far outnumber the parameters.
# The errors of so many rows also average out, so that few points serve.
_SAMPLED_BURN_IN, _SAMPLED_FINAL_BURN_IN, _SAMPLED_FINAL_PLACES = 4, 25, 3
_AMPLE_ROWS, _AMPLE_POINTS = 8, 32  # for each parameter; for each row
_FINAL_BURN_IN = 60
_FINAL_PLACES = 6
_SAME_PLACE = 0.02  # in ℓ; a start gives up about this close to a known maximum
_CLEAR_FINDERS = 3
_CLEAR_PLACE, _CLEAR_LEAD = 1e-3, 0.3  # in ℓ a row
_SET_UP = 5  # a partition and its moments cost about so many iterations
_FIRST_HEAT, _HEAT = 2, 11  # starts; the second heat fills up the first eleven
_MOST_STARTS = 44
_SINGLE_COMPONENT_STARTS = 6
# By default, heats are run until about this much work is done, and this much more for each row and
# component. A skewed fit gets several times as much, since the rest of it takes far longer too.
_SECONDS, _ROW_SECONDS, _SKEWED_WORK = 0.02, 1.2e-6, 3
# The final gets about this share of that, at so many iterations for each try at regrouping.
_FINAL_SHARE, _REGROUPING_ITERATIONS = 0.6, 10
_LEAST_PLACES = 2
_LEAST_REGROUPINGS, _MOST_REGROUPINGS = 2, 6


def run_race(
    executor: Executor,
    block: Block,
    spec: ModelSpec,
    settings: Settings,
    resolution: Array,
    contained: Contained | None,
) -> list[Finish]:
    """Each start computes its partition, its first parameters and its burn-in, concurrently."""
    job, shape = _burn_in_job(block, spec, settings, resolution), spec.shape
    work = (_SECONDS + _ROW_SECONDS * len(block) * shape.g) * (_SKEWED_WORK if shape.q else 1)
    iterations = work / iteration_seconds(block, shape, spec.is_compact, job.lattice.points)
    # With one component there is one partition, and only the skew directions can differ.
    count = settings.starts or (
        _MOST_STARTS if shape.g > 1 else _SINGLE_COMPONENT_STARTS if shape.q else 1
    )
    is_plain = settings.burn_in is not None or shape.sampled
    finishes: list[Finish] = []
    values: list[float] = []  # -inf for a start that dropped out

    def run(starts: list[Start], job: BurnIn) -> None:
        for each in executor.map(job, starts):
            finishes.append(each)
            values.append(-math.inf if each.failure else value_of(each, job.constraints))

    for stop in _heats(count, is_plain, settings.starts is None):
        starts, best = [*map(Start, range(len(finishes), stop))], max(values, default=-math.inf)
        if is_plain:
            run(starts, job)
        elif finishes:
            run(starts, replace(job, target=best if best > -math.inf else None))
        else:
            run(starts, replace(job, iterations=_FIRST_BURN_IN))
        is_spent = stop >= _HEAT and sum(each.e_steps + _SET_UP for each in finishes) > iterations
        is_clear = stop >= _HEAT and settings.starts is None and _is_clear(values, block)
        if is_clear or (is_spent and settings.starts is None and max(values) > -math.inf):
            break
    if contained is not None:
        run([Start(len(finishes), contained.nudged)], job)
    if settings.burn_in is not None or (shape.sampled and not _is_ample(block, spec)):
        return finishes
    tries = 0 if is_clear else int(_FINAL_SHARE * iterations / _REGROUPING_ITERATIONS)
    places = _SAMPLED_FINAL_PLACES if shape.sampled else _FINAL_PLACES
    numbers = _finalists(values, places, settings.starts is None)
    if settings.starts is None and not shape.sampled:
        numbers = numbers[: 1 if is_clear else max(tries // _MOST_REGROUPINGS, _LEAST_PLACES)]
    final = replace(
        job,
        iterations=_SAMPLED_FINAL_BURN_IN if shape.sampled else _FINAL_BURN_IN,
        regroupings=min(max(tries // _LEAST_PLACES, _LEAST_REGROUPINGS), _MOST_REGROUPINGS),
    )
    finalists = [Start(number, finishes[number].mixture) for number in numbers]
    for number, finish in zip(numbers, executor.map(final, finalists), strict=True):
        finishes[number] = finish
    return finishes


def _is_ample(block: Block, spec: ModelSpec) -> bool:
    parameters = spec.constraints.count_parameters(*spec.shape)
    return spec.shape.sampled and len(block) > _AMPLE_ROWS * parameters


def _is_clear(values: Sequence[float], block: Block) -> bool:
    """Whether several starts found the leading maximum, and nothing else comes near it."""
    gaps = [max(values) - value for value in values if value > -math.inf]
    others = [gap for gap in gaps if gap > _CLEAR_PLACE * block.total_weight]
    is_ahead = min(others, default=math.inf) > _CLEAR_LEAD * block.total_weight
    return is_ahead and len(gaps) - len(others) >= _CLEAR_FINDERS


def _heats(count: int, is_plain: bool, may_stop: bool) -> list[int]:
    """How many starts have run after each heat."""
    stops = [] if is_plain else [_FIRST_HEAT]
    if may_stop or not is_plain:
        stops += range(_HEAT, _MOST_STARTS, _HEAT)
    return [*(stop for stop in stops if stop < count), count]


def _burn_in_job(block: Block, spec: ModelSpec, settings: Settings, resolution: Array) -> BurnIn:
    g, _, q = spec.shape
    usual = _SAMPLED_BURN_IN if spec.shape.sampled else _BURN_IN if q else _SYMMETRIC_BURN_IN
    iterations = usual if settings.burn_in is None else settings.burn_in
    points = _AMPLE_POINTS if _is_ample(block, spec) else FIRST_POINTS
    lattice = Lattice(settings.points or points, settings.seed)
    return BurnIn(
        block,
        spec.constraints,
        g,
        q,
        spec.nu,
        resolution,
        iterations,
        settings.accelerate,
        lattice,
        spec.is_compact,
        regroupings=0,
    )


def _finalists(values: Sequence[float], places: int, at_the_end: bool) -> list[int]:
    """The leaders, best first; or else each start that was among them when it arrived."""
    finalists: dict[int, float] = {}
    for number, value in enumerate(values):
        leads = [other - value for other in finalists.values()]
        is_new = value > -math.inf and all(abs(lead) > _SAME_PLACE for lead in leads)
        if is_new and sum(lead > 0 for lead in leads) < places:
            finalists[number] = value
    if at_the_end:
        return sorted(finalists, key=lambda number: -finalists[number])[:places]
    return list(finalists)


def ranking(finishes: Sequence[Finish], constraints: Constraints) -> list[int]:
    """The starts that have parameters, best first. One that collapsed follows all sound ones."""
    keys = [
        # ℓ is rounded so that starts which met at one maximum are told apart by number.
        (bool(finish.failure), -round(value_of(finish, constraints), 6), number)
        for number, finish in enumerate(finishes)
        if finish.sums is not None
    ]
    if not keys:
        text = "No start led to a valid fit: {}. Try fewer components, or a simpler family."
        raise NoFitError(Message(text, recovered(finishes[0].failure)))
    return [number for _, _, number in sorted(keys)]
