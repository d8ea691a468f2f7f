"""One start of the race, from its partition to the end of its burn-in, all in one process."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.block import Block, Piece
from em_shared.errors import DegenerateError
from em_shared.families import Constraints, Skew
from em_shared.integral import MAX_EXACT_SKEW_RANK, Lattice
from em_shared.mixture import Mixture
from em_shared.steps.cancellation import check_wanted
from em_shared.steps.em import Iterate, State, Steps, StopReason, em
from em_shared.steps.initial import from_partition
from em_shared.steps.jobs import EStep, Score
from em_shared.steps.m_step import m_step
from em_shared.steps.partitions import Taming, agreeing_with_labels, partition, regrouped, tamed
from em_shared.sums import Sums

# Far from a maximum, plain steps gain as much and keep to the partition's own basin.
_PLAIN_STEPS = 3
# A start that gains less than this in an iteration has shown where it leads.
_SETTLED_GAIN = 1e-5
_REFINING_STEPS = 25
_REGROUPINGS = 5
_TAMINGS = Taming.CLOSE, Taming.LOOSE, Taming.NONE


@dataclass(frozen=True, eq=False)
class Start:
    """The partition of this number, or the given parameters."""

    number: int
    initial: Mixture | None = None


@dataclass(frozen=True, eq=False)
class Finish:
    """Where a start stands after its burn-in."""

    mixture: Mixture | None  # the last sound parameters; None if there never were any
    sums: Sums | None  # the E-step of `mixture` on the job's block; None exactly when that is
    failure: str  # why the start dropped out; empty if it did not
    e_steps: int


@dataclass(frozen=True, eq=False)
class BurnIn:
    """The job Start → Finish. A failure is reported in the Finish, never raised."""

    block: Block
    constraints: Constraints
    g: int
    q: int
    nu: float | None  # the value that nu is held at (may be inf); None when it is estimated
    resolution: Array  # (p,) positive: a component narrower than this in a column has collapsed
    iterations: int
    accelerate: bool
    lattice: Lattice  # its seed also seeds the partitions

    @cached_property
    def _finishes(self) -> dict[object, Finish]:
        """By their first parameters: on clear clusters, most partitions are the same one."""
        return {}

    def __call__(self, start: Start, /) -> Finish:
        is_fresh = start.initial is None
        try:
            mixture = start.initial or _first_parameters(self, start.number)
        except (DegenerateError, np.linalg.LinAlgError) as error:
            return Finish(None, None, str(error), 0)
        name = is_fresh, b"".join(array.tobytes() for array in mixture.arrays)
        if name not in self._finishes:
            self._finishes[name] = _run(self, mixture, _PLAIN_STEPS if is_fresh else 0)
        if not is_fresh and self.q == 0 and self.g > 2 and self.block.labels is None:
            return _regrouped(self, self._finishes[name], start.number)
        return self._finishes[name]


@dataclass(frozen=True)
class _UntilSettled:
    max_iter: int

    def judged(self, before: State, after: State) -> State:
        if abs(after.trace[-1] - before.trace[-1]) < _SETTLED_GAIN:
            return replace(after, reason=StopReason.LIKELIHOOD)
        due = after.plain_steps_due
        return replace(after, plain_steps_due=due - 1) if due else after


def _run(job: BurnIn, mixture: Mixture, plain_steps: int) -> Finish:
    def e_step(mixture: Mixture, _points: int) -> Sums:
        check_wanted()
        return EStep(mixture, job.lattice, job.block.total_weight)(Piece(job.block))

    def maximise(mixture: Mixture, sums: Sums, constraints: Constraints) -> Mixture:
        return m_step(mixture, sums, constraints, float(sums.counts.sum()))

    steps = Steps(e_step, maximise, job.constraints, job.resolution, job.accelerate)
    points = job.lattice.points
    try:
        first = State.first(Iterate(mixture, e_step(mixture, points)), job.accelerate, points, 1)
    except (DegenerateError, np.linalg.LinAlgError) as error:
        return Finish(None, None, str(error), 1)
    for state in em(
        replace(first, plain_steps_due=plain_steps), steps, _UntilSettled(job.iterations)
    ):
        last = state
    return Finish(last.latest.mixture, last.latest.sums, last.failure, last.e_steps)


def _first_parameters(job: BurnIn, number: int) -> Mixture:
    """They depend on the seed and the number alone, so more starts only add to the race."""
    rng = np.random.default_rng([job.lattice.seed, number])
    taming = _TAMINGS[number % len(_TAMINGS)]
    rows, weights = tamed(job.block.rows, taming), job.block.weights
    clusters = agreeing_with_labels(partition(rows, job.g, number, rng), job.block, job.g)
    if job.q > MAX_EXACT_SKEW_RANK and job.g > 1:
        # Refining lets the tails back in, so the moments must see them too.
        rows = tamed(job.block.rows) if taming is Taming.CLOSE else rows
        clusters = _refined(job, rows, clusters)
    search = rng if number % 2 == 1 or (job.g == 1 and number > 0) else None
    return from_partition(rows, weights, clusters, (job.g, job.q), job.constraints, job.nu, search)


def _refined(job: BurnIn, rows: Array, clusters: Integers) -> Integers:
    """The partition after EM without skewness.

    With many skew directions a component can wrap itself around a cluster's stray rows instead of
    giving them up. The symmetric family gives them up, at a hundredth of the cost.
    """
    family = replace(job.constraints.family, skew=Skew.NONE)
    constraints = replace(job.constraints, family=family)
    plain = replace(job, q=0, constraints=constraints, iterations=_REFINING_STEPS, accelerate=False)
    start = from_partition(rows, job.block.weights, clusters, (job.g, 0), constraints, job.nu)
    finish = _run(plain, start, 0)
    if finish.failure or finish.mixture is None:
        return clusters
    scores = Score(finish.mixture, job.lattice)(Piece(job.block))
    return np.asarray(scores.log_joint.argmax(axis=1))


def _regrouped(job: BurnIn, best: Finish, number: int) -> Finish:
    """Try to leave a local maximum by dissolving one component and splitting another.

    This is split-and-merge EM (Ueda, Nakano, Ghahramani and Hinton 2000), with random choices.
    """
    rng, rows = np.random.default_rng([job.lattice.seed, number, 1]), tamed(job.block.rows)
    for _ in range(_REGROUPINGS):
        if best.failure or best.mixture is None or best.sums is None:
            break
        log_joint = Score(best.mixture, job.lattice)(Piece(job.block)).log_joint
        clusters, shape = regrouped(rows, log_joint, rng), (job.g, 0)
        try:
            start = from_partition(
                rows, job.block.weights, clusters, shape, job.constraints, job.nu
            )
        except DegenerateError:
            continue
        trial = _run(job, start, _PLAIN_STEPS)
        gain = trial.sums.log_likelihood - best.sums.log_likelihood if trial.sums else 0.0
        if not trial.failure and gain > _SETTLED_GAIN:
            best = trial
    return best
