"""One start of the race, from its partition to the end of its burn-in, all in one place."""

from dataclasses import replace

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.errors import DegenerateError
from em_shared.families import Skew
from em_shared.mixture import Mixture
from em_shared.steps.cancellation import check_wanted
from em_shared.steps.climb import Climber, Position
from em_shared.steps.initial import from_partition
from em_shared.steps.jobs import MAX_EXACT_SKEW_RANK, Entrant, EStep, Finish, Piece, Score, Start
from em_shared.steps.m_step import m_step
from em_shared.steps.partitions import agreeing_with_labels, partition, tamed
from em_shared.sums import Sums

# Far from a maximum, plain steps gain as much and keep to the partition's own basin.
_PLAIN_STEPS = 3
# A start that gains less than this in an iteration has shown where it leads.
_SETTLED_GAIN = 1e-5
_REFINING_STEPS = 25


class _LocalSteps:
    def __init__(self, job: Start) -> None:
        self._job = job
        self.passes = 0

    def sums(self, mixture: Mixture) -> Sums:
        check_wanted()
        self.passes += 1
        sample = self._job.sample
        return EStep(mixture, self._job.lattice, sample.total_weight)(Piece(sample))

    def maximise(self, mixture: Mixture, sums: Sums) -> Mixture:
        return m_step(mixture, sums, self._job.constraints, float(sums.counts.sum()))


def run_start(job: Start, entrant: Entrant) -> Finish:
    steps = _LocalSteps(job)
    climber = Climber(steps, job.constraints, job.resolution, job.accelerate)
    at, failure = None, ""
    try:
        mixture = entrant.initial or _first_parameters(job, entrant.number)
        at = Position(mixture, steps.sums(mixture))
        for iteration in range(job.burn_in):
            plain = entrant.initial is None and iteration < _PLAIN_STEPS
            before, at = at, climber.advance(at, plain)
            if abs(at.sums.log_likelihood - before.sums.log_likelihood) < _SETTLED_GAIN:
                break
    except (DegenerateError, np.linalg.LinAlgError) as error:
        failure = str(error)
    if at is None:
        return Finish(None, None, failure, steps.passes)
    return Finish(at.mixture, at.sums, failure, steps.passes)


def _first_parameters(job: Start, number: int) -> Mixture:
    """They depend on the seed and the number alone, so more starts only add to the race."""
    rng = np.random.default_rng([job.lattice.seed, number])
    rows, weights = tamed(job.sample.rows, number), job.sample.weights
    clusters = agreeing_with_labels(partition(rows, job.g, number, rng), job.sample, job.g)
    if job.q > MAX_EXACT_SKEW_RANK and job.g > 1:
        clusters = _refined(job, rows, clusters)
    search = rng if number % 2 == 1 or (job.g == 1 and number > 0) else None
    return from_partition(rows, weights, clusters, (job.g, job.q), job.constraints, job.nu, search)


def _refined(job: Start, rows: Array, clusters: Integers) -> Integers:
    """The partition after EM without skewness.

    With many skew directions a component can wrap itself around a cluster's stray rows instead of
    giving them up. The symmetric family gives them up, at a hundredth of the cost.
    """
    family = replace(job.constraints.family, skew=Skew.NONE)
    constraints = replace(job.constraints, family=family)
    plain = replace(job, q=0, constraints=constraints, burn_in=_REFINING_STEPS, accelerate=False)
    start = from_partition(rows, job.sample.weights, clusters, (job.g, 0), constraints, job.nu)
    finish = run_start(plain, Entrant(0, start))
    if finish.failure or finish.mixture is None:
        return clusters
    scores = Score(finish.mixture, job.lattice)(Piece(job.sample))
    return np.asarray(scores.log_joint.argmax(axis=1))
