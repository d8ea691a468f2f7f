"""Converging on growing subsets before the passes over all rows."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import large_cases
from em_coordinator.data.rows import Facts, HeldRows
from em_coordinator.data.subsets import RandomRows
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting import subsets
from em_coordinator.fitting.result import Interrupted
from em_coordinator.fitting.search import run_search
from em_coordinator.results.checkpoint import Checkpoint
from em_shared.block import Block
from em_shared.distribution import draw
from em_shared.mixture import Shape
from em_shared.steps.jobs import EStep
from tests.support.cases import assert_same_bits, dataset_of, fitted

N = 200_000


@pytest.fixture(scope="module")
def rows():
    rows, components = draw(large_cases.truth(), N, np.random.default_rng(0))
    return rows[np.argsort(components, kind="stable")]


@pytest.fixture
def two_subsets(monkeypatch):
    monkeypatch.setattr(subsets, "_RACE_ROWS", 1000)
    sizes = subsets.Subsets(HeldRows(Block(np.zeros((N, 1))))).growing_sizes(Shape(4, 10, 0))
    assert sizes == [N // 64, N // 8]


class Counting(ThreadExecutor):
    full_passes = 0

    def map(self, job, items):
        self.full_passes += isinstance(job, EStep) and sum(len(i.block) for i in items) == N
        return super().map(job, items)


@pytest.mark.parametrize(("n", "size"), [(1000, 7), (1000, 667), (1000, 999), (10, 10)])
def test_a_subset_is_even_and_the_same_however_the_rows_are_cut(n, size):
    whole = Block(np.zeros((n, 1)))
    pick = RandomRows(Facts.of(whole), size, seed=3)
    chosen = pick(whole)
    assert len(np.unique(chosen)) == size
    assert np.abs(chosen - np.arange(size) * n / size).max() <= n / size + 1
    parts = [start + pick(whole.take(slice(start, start + 13))) for start in range(0, n, 13)]
    np.testing.assert_array_equal(np.concatenate(parts), chosen)


def test_a_subset_follows_its_seed_and_not_a_period_of_the_data():
    whole = Block(np.zeros((100_000, 1)))
    one, other = (RandomRows(Facts.of(whole), 10_000, seed)(whole) for seed in (0, 1))
    assert (one == other).mean() == pytest.approx(0.1, abs=0.015)  # five standard errors
    np.testing.assert_allclose(np.bincount(one % 10), 1000, atol=150)


def test_the_race_keeps_the_few_known_rows():
    labels = np.full(N, -1)
    labels[[5, 150_000, 150_001]] = 1, 0, 0
    data = subsets.Subsets(HeldRows(Block(np.zeros((N, 1)), labels=labels)))
    sample = data.for_race(Shape(2, 1, 0), seed=0).block
    assert sample.labels[sample.labels >= 0].tolist() == [1, 0, 0]


@pytest.mark.usefixtures("two_subsets")
def test_few_full_passes_reach_the_maximum_of_exact_em(rows):
    with Counting(2) as executor:
        fit = fitted(rows, 4, "t", executor, starts=4)
    exact = fitted(rows, 4, "t", init=large_cases.truth(), accelerate=False)
    assert fit.e_steps == executor.full_passes <= 15
    assert fit.reason.converged
    assert fit.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.1)
    # The race's own 1,000 rows would leave it some 25,000 short.
    assert 0 < fit.log_likelihood - fit.trace[0] < 2500
    at_start = fitted(rows, 4, "t", init=large_cases.truth(), max_iter=0)
    assert exact.trace[0] == pytest.approx(at_start.log_likelihood, rel=1e-12)


@pytest.mark.usefixtures("two_subsets")
@pytest.mark.parametrize(("stage", "time"), [("start", 1), ("start", 2), ("em", 1)])
def test_resuming_gives_the_same_bits(rows, tmp_path, stage, time):
    search, seen = replace(large_cases.SETTINGS, starts=2), []

    def run(checkpoint, watch=None):
        with ThreadExecutor(2) as threads:
            return run_search(dataset_of(rows), search, threads, watch, checkpoint).best

    def interrupt(progress):
        seen.append((progress.stage, progress.iteration))
        if seen.count((stage, 2)) == time:
            raise KeyboardInterrupt

    first, second = Checkpoint(tmp_path), Checkpoint(tmp_path, resume=True)
    with pytest.raises(Interrupted):
        run(first, interrupt)
    first.write()
    second.begin(dataset_of(rows), search)
    assert len(second.get("g4-t-full").subset_runs) == (time if stage == "start" else 2)
    resumed, straight = run(second), run(None)
    assert (resumed.trace, resumed.e_steps) == (straight.trace, straight.e_steps)
    assert_same_bits(resumed.mixture, straight.mixture)
