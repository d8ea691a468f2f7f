"""One start of the race, from its partition to the end of its burn-in, all in one process.

A bootstrap replicate is the same job, from given parameters, on rows that are drawn again.
Like the other jobs, it imports the kernels on first use.
"""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.block import Block, Piece
from em_shared.errors import DegenerateError
from em_shared.families import Constraints, Skew
from em_shared.integral import Lattice
from em_shared.mixture import Mixture, Shape
from em_shared.steps.iterates import Finish
from em_shared.steps.jobs import Score
from em_shared.work import WIDEST_SPHERED

if TYPE_CHECKING:
    from em_shared.steps.partitions import Partitions

# Far from a maximum, plain steps gain as much and keep to the partition's own basin.
_PLAIN_STEPS = 3
# A start that gains less than this in an iteration has shown where it leads.
_SETTLED_GAIN = 1e-4
_SAME_MAXIMUM = 1e-3  # in ℓ
_REFINING_STEPS = 25
_USUAL_REGROUPINGS = 5
_ROWS_PER_COLUMN = 4  # in a component; with fewer, single rows are exchanged too


@dataclass(frozen=True, eq=False)
class Start:
    """The partition of this number, or the given parameters."""

    number: int
    initial: Mixture | None = None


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
    compact: bool = False  # whether a fresh start's sigma is
    regroupings: int | None = None  # how often to regroup a given start; None for the usual
    target: float | None = None  # a start gives up once it is unlikely to pass this
    settled_gain: float | None = None  # an iteration that gains less is the last; None as usual
    resamples: bool = False  # whether each start runs on its own bootstrap sample of the block

    @property
    def shape(self) -> Shape:
        return Shape(self.g, self.block.rows.shape[1], self.q)

    @cached_property
    def _partitions(self) -> "Partitions":
        from em_shared.steps.partitions import Partitions

        return Partitions.of(self.block)

    @cached_property
    def _finishes(self) -> dict[object, Finish]:
        """By what they began with: on clear clusters, most partitions are the same one."""
        return {}

    def __call__(self, start: Start, /) -> Finish:
        if self.resamples:
            rng = np.random.default_rng([self.lattice.seed, start.number, 2])
            return replace(self, block=_resampled(self.block, rng), resamples=False)(start)
        try:
            if start.initial is None:
                return self._fresh(start.number)
            return self._regrouped(self._run(start.initial, 0), start.number)
        except (DegenerateError, np.linalg.LinAlgError) as error:
            return Finish(None, None, str(error), 0)

    def _fresh(self, number: int) -> Finish:
        """It depends on the seed and the number alone, so more starts only add to the race."""
        from em_shared.steps.partitions import Taming, agreeing_with_labels, taming_of

        # With unequal weights, every other start sees the rows as often as they weigh.
        block, partitions = self.block, self._partitions
        if number % 2 and partitions.repeated is not None:
            block, partitions = partitions.repeated
        taming, shape = taming_of(number), self.shape
        may_sphere = not self.compact or shape.p <= WIDEST_SPHERED
        clusters, later_numbers = partitions.numbered(self.g, self.lattice.seed, number, may_sphere)
        clusters = agreeing_with_labels(clusters, block, self.g)
        tamed = partitions.tamed(taming)
        if shape.sampled and self.g > 1:
            # Refining lets the tails back in, so the moments must see them too.
            tamed = partitions.tamed() if taming is Taming.CLOSE else tamed
            clusters = replace(self, block=block)._refined(tamed.rows, clusters)
        if self.q and (number % 2 == 1 or (self.g == 1 and number > 0)):
            start = self._first(block, tamed.rows, clusters, later_numbers())
            return self._run(start, _PLAIN_STEPS, self.target)
        if (name := (tamed, hashlib.sha1(clusters.tobytes()).digest())) not in self._finishes:
            start = self._first(block, tamed.rows, clusters)
            self._finishes[name] = self._run(start, _PLAIN_STEPS, self.target)
        return self._finishes[name]

    def _first(
        self, block: Block, rows: Array, clusters: Integers, rng: np.random.Generator | None = None
    ) -> Mixture:
        """`rows` are the block's, tamed."""
        from em_shared.steps.initial import from_partition

        return from_partition(
            rows, block.weights, clusters, self.shape, self.constraints, self.nu, rng, self.compact
        )

    def _run(self, start: Mixture, plain_steps: int, target: float | None = None) -> Finish:
        from em_shared.steps.em import Plan, short_run

        goal = -math.inf if target is None else target
        settled = self.settled_gain or _SETTLED_GAIN
        plan = Plan(self.iterations, plain_steps, self.accelerate, settled, goal)
        return short_run(self.block, start, self.constraints, self.resolution, self.lattice, plan)

    def _log_joint(self, mixture: Mixture) -> Array:
        return Score(mixture, self.lattice)(Piece(self.block)).log_joint

    def _refined(self, rows: Array, clusters: Integers) -> Integers:
        """The partition after EM without skewness.

        With many skew directions a component can wrap itself around a cluster's stray rows instead
        of giving them up. The symmetric family gives them up, at a hundredth of the cost.
        """
        family = replace(self.constraints.family, skew=Skew.NONE)
        constraints = replace(self.constraints, family=family)
        plain = replace(
            self, q=0, constraints=constraints, iterations=_REFINING_STEPS, accelerate=False
        )
        finish = plain._run(plain._first(self.block, rows, clusters), 0)
        if finish.failure or finish.mixture is None:
            return clusters
        return np.asarray(self._log_joint(finish.mixture).argmax(axis=1))

    def _regrouped(self, best: Finish, number: int) -> Finish:
        """Try to leave a local maximum by dissolving one component and splitting another.

        This is split-and-merge EM (Ueda, Nakano, Ghahramani and Hinton 2000), with random choices.
        """
        count = _USUAL_REGROUPINGS if self.regroupings is None else self.regroupings
        if not count or self.q or self.g < 2 or self.block.labels is not None or best.failure:
            return best
        from em_shared.steps.partitions import Regrouping, exchanged

        rng = np.random.default_rng([self.lattice.seed, number, 1])
        tamed, regrouping = self._partitions.tamed(), None
        for _ in range(count if self.g > 2 else 0):
            regrouping = regrouping or Regrouping(tamed, self._log_joint(_mixture_of(best)))
            if found := self._better(best, tamed.rows, regrouping.drawn(rng)):
                best, regrouping = found, None
        is_sparse = len(self.block) < _ROWS_PER_COLUMN * self.g * self.shape.p
        if is_sparse and self.constraints.form.is_free and not self.compact:
            clusters = self._log_joint(mixture := _mixture_of(best)).argmax(axis=1)
            if ((moved := exchanged(tamed.rows, mixture, clusters)) != clusters).any():
                return self._better(best, tamed.rows, moved) or best
        return best

    def _better(self, best: Finish, rows: Array, clusters: Integers) -> Finish | None:
        value = value_of(best, self.constraints)
        try:
            trial = self._run(self._first(self.block, rows, clusters), _PLAIN_STEPS, value)
        except DegenerateError:
            return None
        is_better = not trial.failure and value_of(trial, self.constraints) > value + _SAME_MAXIMUM
        return trial if is_better else None


def _resampled(block: Block, rng: np.random.Generator) -> Block:
    """As many observations as the block stands for, drawn from it with replacement."""
    weights = np.ones(len(block)) if block.weights is None else block.weights
    counts = rng.multinomial(round(block.total_weight), weights / block.total_weight)
    drawn = np.flatnonzero(counts)
    return replace(block.take(drawn), weights=counts[drawn].astype(np.float64))


def _mixture_of(finish: Finish) -> Mixture:
    assert finish.mixture is not None
    return finish.mixture


def value_of(finish: Finish, constraints: Constraints) -> float:
    """What the race is run for: ℓ, less any penalty."""
    if finish.mixture is None or finish.sums is None:
        return -math.inf
    if not constraints.regularisation.penalises:
        return finish.sums.log_likelihood
    from em_shared.steps.acceleration import penalty
    from em_shared.steps.m_step import with_pooled

    own = with_pooled(constraints, finish.mixture, finish.sums)
    return finish.sums.log_likelihood - penalty(finish.mixture, finish.sums, own)
