"""Standard errors and percentile intervals from fits to rows that are drawn again.

A replicate is one start of a `BurnIn`, so it runs whole wherever the executor puts it. The seed and
its number fix its rows, and so the result is the same on any threads or workers.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from em_coordinator.executors.base import Executor
from em_coordinator.fitting.settings import Settings
from em_coordinator.fitting.stopping import FIRST_POINTS
from em_coordinator.fitting.uncertainty.matching import Matcher
from em_coordinator.fitting.uncertainty.maximum import has_edge, softened
from em_coordinator.fitting.uncertainty.reasons import Reasons, Spread, nu_on_bound
from em_coordinator.fitting.uncertainty.result import Quantity, Tracker
from em_coordinator.fitting.warnings import NORMAL_NU
from em_shared.arrays import Array
from em_shared.block import Block
from em_shared.bounds import loosest_share, on_skew_bound
from em_shared.integral import Lattice
from em_shared.messages import Message, recovered
from em_shared.mixture import Mixture
from em_shared.steps.burn_in import BurnIn, Start
from em_shared.steps.iterates import Finish, State, Steps
from em_shared.work import iteration_seconds

# A replicate ends with an iteration that gains less: about where a fit's own rule would end it.
# The second is for each observation, and stays above the rounding of a large ℓ.
_SETTLED_GAIN, _SETTLED_ROW_GAIN = 1e-6, 1e-11
# Under a sampled integral no gain is that small, and a replicate takes so many iterations.
_SAMPLED_ITERATIONS = 100
_USUAL_ITERATIONS, _SKEWED_ITERATIONS = 15, 100
_BATCH_SECONDS, _LARGEST_BATCH = 0.5, 64  # for each slot, between two reports of progress
_OUTSKIRTS = 0.025  # of the replicates, at least, lie on each side of a sound estimate
_MOST_FAILED = 0.2  # of the replicates; beyond it, the rest are too selected to describe the fit


def replicate_seconds(mixture: Mixture, block: Block) -> float:
    iterations = _SKEWED_ITERATIONS if mixture.q else _USUAL_ITERATIONS
    return iterations * iteration_seconds(block, mixture.shape, mixture.is_compact, FIRST_POINTS)


class Bootstrap:
    def __init__(self, executor: Executor, block: Block, count: int, seed: int) -> None:
        self._executor, self._block, self._count, self._seed = executor, block, count, seed

    def __call__(
        self, start: State, steps: Steps, reasons: Reasons, level: float, track: Tracker
    ) -> Spread:
        """`start` is at a maximum. Adds to `reasons` what the replicates cannot determine."""
        model, layout = start.best, reasons.layout
        edges = has_edge(model, steps.constraints)
        # A fit stalls at a very sharp edge, so the replicates would all keep the model's.
        first = softened(start, steps)[0] if edges.any() and not model.shape.sampled else model
        edges |= on_skew_bound(first, loosest_share(first))  # the replicates cannot pass this one
        reasons.of_the_bounds(edges, nu_on_bound(model))
        labels = self._block.labels
        is_labelled = np.isin(np.arange(model.g), () if labels is None else labels)
        match = Matcher(model, steps.constraints, is_labelled)
        parts, failures = [np.empty((0, *reasons.values.shape))], list[str]()
        for fitted, failed in self._batches(first, steps, track):
            failures += failed
            if fitted:
                values = layout.values(Mixture.join([*map(match, fitted)]))
                parts.append(values.reshape(len(fitted), *reasons.values.shape))
        draws = np.concatenate(parts)

        warnings = []
        if failures:
            text = (
                "{:,} of {:,} replicates failed, and are left out; in the first, {}. "
                "Fit fewer components or a simpler {family}, or add {prior}."
            )
            warnings.append(Message(text, len(failures), self._count, recovered(failures[0])))
        if len(failures) > _MOST_FAILED * self._count:
            text = "Too many replicates failed for the rest to stand for them all."
            nothing = reasons.withhold_all(text)
            return replace(nothing, failed=len(failures), warnings=tuple(warnings))
        errors = draws.std(axis=0, ddof=1)
        ends, remarks = _ends(draws, errors, reasons, level)
        reasons.of_the_errors(errors)
        text = "Some replicates have nu of 1 or less, and so no mean. Report mu, or give more rows."
        reasons.withhold(np.isnan(errors), text)
        if len(draws) >= 1 / _OUTSKIRTS:
            text = (
                "The replicates nearly all lie to one side of this estimate, so it is biased, or "
                "not at a stable maximum. Fit a simpler model, or give more rows."
            )
            sides = np.minimum((draws < reasons.values).mean(0), (draws > reasons.values).mean(0))
            reasons.withhold(sides < _OUTSKIRTS, text)
        # The spread of nu would only measure its upper bound.
        nu = layout[Quantity.NU]
        errors[:, nu] = np.where((draws[:, :, nu] > NORMAL_NU).any(axis=0), np.nan, errors[:, nu])
        ends[1, :, nu] = np.where(ends[1, :, nu] > NORMAL_NU, np.inf, ends[1, :, nu])
        if steps.constraints.regularisation.penalises:
            text = (
                "The replicates have the same {prior} or {ridge} as the fit. The intervals show "
                "how its estimates vary, and do not allow for how far that shrinks them."
            )
            remarks.append(Message(text))
        return Spread(errors, ends, len(failures), (*warnings, *remarks))

    def _batches(
        self, first: Mixture, steps: Steps, track: Tracker
    ) -> Iterator[tuple[list[Mixture], list[str]]]:
        """The fits of some replicates, and why the others failed."""
        block, is_sampled = self._block, first.shape.sampled
        job = BurnIn(
            block,
            steps.constraints,
            first.g,
            first.q,
            None,
            steps.resolution,
            _SAMPLED_ITERATIONS if is_sampled else Settings.max_iter,
            True,
            Lattice(FIRST_POINTS, self._seed),
            first.is_compact,
            regroupings=0,
            settled_gain=max(_SETTLED_GAIN, _SETTLED_ROW_GAIN * block.total_weight),
            resamples=True,
        )

        def failure(finish: Finish) -> str:
            is_unfinished = not is_sampled and finish.e_steps > job.iterations
            return finish.failure or "the fit did not converge" * is_unfinished

        each = min(max(int(_BATCH_SECONDS / replicate_seconds(first, block)), 2), _LARGEST_BATCH)
        size = each * self._executor.slots
        for done in range(0, self._count, size):
            track("Replicates", done, self._count)
            numbers = range(done, min(done + size, self._count))
            finishes = self._executor.map(job, [Start(number, first) for number in numbers])
            fitted = [each.mixture for each in finishes if each.mixture and not failure(each)]
            yield fitted, [*filter(None, map(failure, finishes))]
        track("Replicates", self._count, self._count)


def _ends(
    draws: Array, errors: Array, reasons: Reasons, level: float
) -> tuple[Array, list[Message]]:
    """Percentiles, if there are enough replicates to place them."""
    tail = (1 - level) / 2
    if len(draws) >= (least := math.ceil(1 / tail - 1 - 1e-9)):
        return np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull"), []
    text = (
        "Percentiles at this {level} need {:,} replicates, so the intervals come from the standard "
        "errors, which are rough themselves. Raise {bootstrap} to 999."
    )
    reach = stdtrit(len(draws) - 1, 1 - tail) * errors
    return reasons.layout.around(reasons.values, reach), [Message(text, least)]
