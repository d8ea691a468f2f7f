"""One start of the race, from its partition to the end of its burn-in, all in one place."""

from dataclasses import replace

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.errors import DegenerateError
from em_shared.families import Skew
from em_shared.mixture import Mixture
from em_shared.steps.bounds import loosest_share
from em_shared.steps.cancellation import check_wanted
from em_shared.steps.climb import Climber, Position
from em_shared.steps.initial import from_partition
from em_shared.steps.jobs import MAX_EXACT_SKEW_RANK, Entrant, EStep, Finish, Piece, Score, Start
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
    try:
        mixture = entrant.initial or _first_parameters(job, entrant.number)
    except (DegenerateError, np.linalg.LinAlgError) as error:
        return Finish(None, None, str(error), 0)
    # On clear clusters, most partitions are the same one.
    name = entrant.initial is None, b"".join(array.tobytes() for array in mixture.arrays)
    if name not in job.finishes:
        job.finishes[name] = _burn_in(job, mixture, _PLAIN_STEPS if entrant.initial is None else 0)
    if entrant.initial is not None and job.q == 0 and job.g > 2 and job.sample.labels is None:
        return _regrouped(job, job.finishes[name], entrant.number)
    return job.finishes[name]


def _regrouped(job: Start, best: Finish, number: int) -> Finish:
    """Try to leave a local maximum by dissolving one component and splitting another.

    This is split-and-merge EM (Ueda, Nakano, Ghahramani and Hinton 2000), with random choices.
    """
    rng, rows = np.random.default_rng([job.lattice.seed, number, 1]), tamed(job.sample.rows)
    for _ in range(_REGROUPINGS):
        if best.failure or best.mixture is None or best.sums is None:
            break
        log_joint = Score(best.mixture, job.lattice)(Piece(job.sample)).log_joint
        clusters, shape = regrouped(rows, log_joint, rng), (job.g, 0)
        try:
            start = from_partition(
                rows, job.sample.weights, clusters, shape, job.constraints, job.nu
            )
        except DegenerateError:
            continue
        trial = _burn_in(job, start, _PLAIN_STEPS)
        gain = trial.sums.log_likelihood - best.sums.log_likelihood if trial.sums else 0.0
        if not trial.failure and gain > _SETTLED_GAIN:
            best = trial
    return best


def _burn_in(job: Start, mixture: Mixture, plain_steps: int) -> Finish:
    if job.accelerate:
        job = replace(job, constraints=replace(job.constraints, sigma_share=loosest_share(mixture)))
    steps = _LocalSteps(job)
    climber = Climber(steps, job.constraints, job.resolution, job.accelerate)
    at, failure = None, ""
    try:
        at = Position(mixture, steps.sums(mixture))
        for iteration in range(job.burn_in):
            before, at = at, climber.advance(at, plain=iteration < plain_steps)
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
    taming = _TAMINGS[number % len(_TAMINGS)]
    rows, weights = tamed(job.sample.rows, taming), job.sample.weights
    clusters = agreeing_with_labels(partition(rows, job.g, number, rng), job.sample, job.g)
    if job.q > MAX_EXACT_SKEW_RANK and job.g > 1:
        # Refining lets the tails back in, so the moments must see them too.
        rows = tamed(job.sample.rows) if taming is Taming.CLOSE else rows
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
    finish = _burn_in(plain, start, 0)
    if finish.failure or finish.mixture is None:
        return clusters
    scores = Score(finish.mixture, job.lattice)(Piece(job.sample))
    return np.asarray(scores.log_joint.argmax(axis=1))
