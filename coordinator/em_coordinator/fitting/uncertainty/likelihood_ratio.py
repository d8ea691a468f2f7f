"""The bootstrap test of one number of components against a larger one (McLachlan 1987).

The likelihood ratio is not χ², so its law is found by fitting both models to rows that are
simulated from the smaller one. Each replicate gets the whole search that the data got: a lazier fit
would find lower ratios, and the test would reject too often.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.rows import HeldRows
from em_coordinator.executors.base import Executor, Reducing
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.search import run_search
from em_coordinator.fitting.settings import Settings
from em_coordinator.fitting.uncertainty.result import Tracker
from em_shared.arrays import Integers
from em_shared.block import Block
from em_shared.distribution import draw
from em_shared.errors import InputError, NoFitError
from em_shared.machine import usable_memory_bytes
from em_shared.mixture import Mixture

_COPIES = 16  # of a replicate's rows, with room for what else the process holds
_MOST_AT_ONCE = 32
_FEW_FAILURES = 10  # The test gives up once more fail than this, and than it has asked for.
_BATCH = 4  # replicates for each slot, between two reports of progress


def ratio_of(smaller: float, larger: float) -> float:
    """From the two ℓ. The larger model contains the smaller, so a loss is the search's."""
    return max(2 * (larger - smaller), 0.0)


def replicate_bytes(total_weight: float, p: int) -> float:
    return _COPIES * 8 * total_weight * p


def p_value(observed: float, simulated: Sequence[float]) -> float:
    """The data counts as one more replicate, which makes the level exact and p never 0."""
    return (1 + sum(each >= observed for each in simulated)) / (1 + len(simulated))


@dataclass(frozen=True, eq=False)
class NullModel:
    mixture: Mixture
    columns: tuple[str, ...]
    like: Block  # the data: a replicate has its number of observations, its holes and its labels
    settings: Settings  # with the two numbers of components

    def rows(self, number: int) -> Block:
        like, mixture = self.like, self.mixture
        rng = np.random.default_rng([self.settings.seed, mixture.g, number, 3])
        sources = _observations(like, rng)
        labels = None if like.labels is None else like.labels[sources]
        components = np.full(len(sources), -1) if labels is None else labels.copy()
        # The weights count the labelled rows too, so the others share what is left of them.
        known = np.bincount(components[components >= 0], minlength=mixture.g)
        if unknown := int((components < 0).sum()):
            rest = np.maximum(mixture.weights * len(sources) - known, 0)
            components[components < 0] = rng.choice(mixture.g, unknown, p=rest / rest.sum())
        rows = np.empty((len(sources), mixture.p))
        for k in range(mixture.g):
            members = components == k
            rows[members] = draw(mixture.select(slice(k, k + 1)), int(members.sum()), rng)[0]
        rows[np.isnan(like.rows)[sources]] = np.nan
        return Block(rows, labels=labels)

    def ratio(self, executor: Executor | None, number: int) -> float:
        """NaN if either model has no sound fit. Without an executor, all runs on this thread."""
        if executor is None:
            with ThreadExecutor(1) as thread:
                return self.ratio(thread, number)
        dataset = Dataset(self.columns, HeldRows(self.rows(number)))
        try:
            candidates = run_search(dataset, self.settings, executor).candidates
        except (InputError, NoFitError):
            return math.nan
        values = [each.fit.log_likelihood for each in candidates if each.fit and not each.failure]
        return ratio_of(*values) if len(values) == 2 else math.nan


def _observations(block: Block, rng: np.random.Generator) -> Integers:
    """The row that each stands for. Fractions of a count are shared out by systematic sampling."""
    if block.weights is None:
        return np.arange(len(block))
    ends = np.floor(np.cumsum(block.weights) + rng.random()).astype(np.int64)
    return np.repeat(np.arange(len(block)), np.diff(ends, prepend=0))


def simulated_ratios(
    null: NullModel, count: int, executor: Executor, track: Tracker
) -> tuple[list[float], int]:
    """So many ratios, and how many replicates failed. They are the same on any executor.

    The data had sound fits, so it is compared with replicates that have: a failed one is replaced.
    If too many fail, there are fewer ratios.
    """
    size = replicate_bytes(null.like.total_weight, null.mixture.p)
    at_once = max(min(executor.slots, _MOST_AT_ONCE, int(usable_memory_bytes() / size)), 1)
    what = "Replicates of {} against {}".format(*null.settings.components)
    ratios, failed = list[float](), 0
    with ThreadExecutor(at_once) as threads:
        # Workers know only the steps, so threads here direct their fits. Others take whole fits.
        takes_fits = isinstance(executor, Reducing | ThreadExecutor) and at_once > 1
        runner = executor if takes_fits and isinstance(executor, Reducing) else threads
        job = partial(null.ratio, None if takes_fits else executor)
        while (done := len(ratios)) < count:
            track(what, done, count)
            numbers = range(done + failed, min(done + _BATCH * at_once, count) + failed)
            for ratio in runner.map(job, numbers):
                if not math.isnan(ratio):
                    ratios.append(ratio)
                elif (failed := failed + 1) > max(count, _FEW_FAILURES):
                    return ratios, failed
    track(what, count, count)
    return ratios, failed
