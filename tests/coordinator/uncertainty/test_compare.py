"""The test of a number of components, and the table around it."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from em_coordinator.engine.compare import compare
from em_coordinator.executors.cluster import ClusterExecutor
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.uncertainty import likelihood_ratio
from em_coordinator.fitting.uncertainty.likelihood_ratio import NullModel
from em_coordinator.fitting.uncertainty.result import untracked
from em_shared.block import Block
from em_shared.errors import InputError, NoFitError
from em_shared.families import FAMILIES
from tests.support import naive
from tests.support.cases import (
    bundled,
    dataset_of,
    fitted,
    random_mixture,
    simulate,
    single,
    with_holes,
)
from tests.support.workers import addresses

pytest_plugins = ["tests.support.workers"]

FAITHFUL = bundled("faithful")


def compared(data, components, bootstrap, executor=None, classes=None, **options):
    settings = replace(single(1, "normal"), components=components, **{"starts": 3} | options)
    dataset = replace(dataset_of(data), class_names={"labels": classes} if classes else {})
    with ThreadExecutor(1) as thread:
        return compare(dataset, settings, executor or thread, bootstrap)


def test_the_table_has_the_figures_of_a_fit_and_finds_two_groups():
    rows = simulate(random_mixture("normal", gap=3), 150)[0]
    one, two, three = compared(rows, (1, 2, 3), 19)
    fit = fitted(rows, 2, "normal", starts=3)
    assert (two.log_likelihood, two.bic, two.icl) == (fit.log_likelihood, fit.bic, fit.icl)
    posterior = special.softmax(naive.log_joint(rows, fit.mixture), axis=1)
    assert (one.entropy, two.entropy) == pytest.approx((0, stats.entropy(posterior, axis=1).sum()))
    assert one.statistic == 2 * (two.log_likelihood - one.log_likelihood)
    assert (one.against, one.p_value, one.replicates) == (2, 1 / 20, 19)
    assert two.p_value > 0.05
    assert (three.against, math.isnan(three.p_value)) == (None, True)


def test_under_the_null_the_p_values_are_uniform():
    samples = np.random.default_rng(0).standard_normal((40, 60, 1))
    values = [compared(rows, (1,), 4, seed=seed)[0].p_value for seed, rows in enumerate(samples)]
    counts = [values.count(rank / 5) for rank in range(1, 6)]
    assert sum(counts) == np.isfinite(values).sum() > 30  # two components can collapse
    assert stats.chisquare(counts).pvalue > 0.01


def test_a_replicate_is_fitted_as_the_data_is():
    settings = replace(single(1, "normal", "tied", prior=3.0), components=(2, 3))
    null = NullModel(random_mixture("normal"), ("x1", "x2"), Block(FAITHFUL), settings)
    with ThreadExecutor(1) as thread:
        as_data = compare(dataset_of(null.rows(5)), settings, thread, 0)[0].statistic
    assert null.ratio(None, 5) == as_data > 0


def test_a_replicate_has_the_counts_holes_and_labels_of_the_data():
    truth = random_mixture("normal", gap=40)
    rows, labels = simulate(truth, 2000)
    labels = np.where((labels == 1) & (np.arange(2000) % 2 == 0), 1, -1)
    counts = 1 + np.arange(2000) % 3
    like = Block(with_holes(rows), weights=counts + 0.0, labels=labels)
    null = NullModel(truth, ("x1", "x2"), like, single(2, "normal"))
    block = null.rows(0)
    np.testing.assert_array_equal(np.isnan(block.rows), np.isnan(like.rows).repeat(counts, axis=0))
    np.testing.assert_array_equal(block.labels, labels.repeat(counts))
    is_second = np.nanmean(block.rows, axis=1) > 20
    assert is_second[block.labels == 1].all()
    assert is_second.mean() == pytest.approx(truth.weights[1], abs=0.02)
    assert len(replace(null, like=replace(like, weights=np.full(2000, 0.25))).rows(0)) == 500


def test_weights_are_repeats():
    counts = np.arange(272) % 3
    weighted = compared(Block(FAITHFUL, weights=counts + 0.0), (1,), 3)
    for a, b in zip(weighted, compared(FAITHFUL.repeat(counts, axis=0), (1,), 3), strict=True):
        assert a.entries(True) == pytest.approx(b.entries(True), abs=1e-3, nan_ok=True)


def test_known_classes_set_the_least_number():
    labels = np.where(np.arange(272) % 4, -1, FAITHFUL[:, 0] > 3)
    block, classes = Block(FAITHFUL, labels=labels), ("short", "long")
    lines = compared(block, (), 1, classes=classes)
    assert [each.components for each in lines] == [2, 3, 4, 5]
    with pytest.raises(InputError, match="has 2 classes"):
        compared(block, (1, 2), 0, classes=classes)


def test_threads_and_workers_give_the_same_ratios(shared_workers):
    settings = replace(single(1, "normal", starts=2), components=(1, 2))
    null = NullModel(random_mixture("normal", g=1), ("x1", "x2"), Block(FAITHFUL[:80]), settings)
    alone = [null.ratio(None, number) for number in range(6)]
    assert len(set(alone)) == 6
    with ThreadExecutor(3) as threads, ClusterExecutor(addresses(shared_workers)) as workers:
        for executor in threads, workers:
            found = likelihood_ratio.simulated_ratios(null, 6, executor, untracked)
            assert found == (alone, 0)
        assert sum(each["items"] for each in workers.usage()) > 6


@pytest.mark.parametrize(("failures", "sound", "p_value"), [(3, 4, 1 / 5), (11, 0, math.nan)])
def test_failed_replicates_are_counted_and_replaced(monkeypatch, failures, sound, p_value):
    search, left = likelihood_ratio.run_search, [NoFitError("no fit")] * failures

    def failing(*arguments):
        if left:
            raise left.pop()
        return search(*arguments)

    monkeypatch.setattr(likelihood_ratio, "run_search", failing)
    line = compared(FAITHFUL, (1,), 4)[0]
    assert (line.failed, line.replicates, bool(line.note)) == (failures, sound, not sound)
    assert line.p_value == pytest.approx(p_value, nan_ok=True)


def test_there_is_no_test_on_a_pile_or_against_a_model_without_a_fit():
    rng = np.random.default_rng(0)
    line = compared(np.r_[rng.normal(8, 1, 200).round(2), np.zeros(80)][:, None], (1,), 19)[0]
    assert (math.isnan(line.p_value), "a floor" in line.note) == (True, True)
    first, second = compared(FAITHFUL[:20], (1, 30), 19)
    assert "no test" in first.note
    assert (first.against, math.isnan(second.bic), "too few" in second.note) == (None, True, True)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (FAITHFUL, {"families": tuple(FAMILIES.values())}, "Give one --family"),
        (FAITHFUL, {"max_iter": 0}, "--max-iter above 0"),
        (FAITHFUL, {"bootstrap": -1}, "--bootstrap is -1"),
        (Block(FAITHFUL, weights=np.full(272, 1e12)), {}, "--bootstrap 0"),
        (Block(FAITHFUL, weights=np.zeros(272)), {}, "--weights of 0"),
    ],
)
def test_bad_input_is_named(data, options, words):
    with pytest.raises(InputError, match=words):
        compared(data, (1, 2), **{"bootstrap": 19} | options)
