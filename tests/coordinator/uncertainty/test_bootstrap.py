"""The bootstrap: against theory and the information, and the same wherever it runs."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from em_coordinator.executors.cluster import ClusterExecutor
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.uncertainty.matching import Matcher
from em_shared.block import Block
from em_shared.errors import UnavailableError
from em_shared.families import FAMILIES, Constraints, Parameter
from em_shared.steps.burn_in import BurnIn
from em_shared.wire import rpcs
from tests.support.cases import assert_same_bits, bundled, random_mixture, simulate, with_holes
from tests.support.uncertainty import errors, given, intervals_of, model_of
from tests.support.workers import addresses
from tests.worker.doubles import Scripted

pytest_plugins = ["tests.support.workers"]

FAITHFUL = bundled("faithful")
NO_LABELS = np.zeros(3, dtype=bool)


def test_one_normal_component_gives_the_percentile_bootstrap_of_a_mean():
    values = np.random.default_rng(0).exponential(size=60)
    found = intervals_of(
        model_of(values[:, None], 1, "normal"), values[:, None], bootstrap=1999, level=0.8
    )
    (mu,) = (each for each in found.rows if each.quantity == "mu")
    options = {"confidence_level": 0.8, "method": "percentile", "rng": 0}
    theirs, exact = stats.bootstrap([values], np.mean, **options), values.std() / math.sqrt(60)
    # These are three times the noise of so many replicates.
    assert mu.standard_error == pytest.approx(exact, rel=0.05)
    assert (mu.lower, mu.upper) == pytest.approx(theirs.confidence_interval, abs=0.13 * exact)
    assert (found.replicates, found.failed, found.warnings) == (1999, 0, ())


@pytest.mark.parametrize(
    ("family", "form"), [("normal", "VEV"), ("t", "diag"), ("skew-normal", "full")]
)
def test_under_a_true_model_it_agrees_with_the_information(family, form):
    truth, rng = random_mixture(family, seed=1, nu=3, skew=3, gap=9), np.random.default_rng(0)
    truth = replace(truth, sigma=np.array([np.diag([1.0, 2.0])] * 2))
    rows, labels = simulate(truth, 1200)
    labels = np.where(rng.random(1200) < 0.1, labels, -1)
    # Large counts keep the replicates close, where the estimates are linear in the rows.
    block = Block(with_holes(rows, 0.05), weights=np.full(1200, 50.0), labels=labels)
    model = model_of(block, 2, family, form, init=truth)
    by_replicates, by_information = (
        intervals_of(model, block, bootstrap=200),
        intervals_of(model, block),
    )
    # 200 replicates leave 5% of noise, and the sandwich of a finite sample adds as much.
    np.testing.assert_allclose(errors(by_replicates), errors(by_information), rtol=0.25)
    assert np.mean(np.divide(errors(by_replicates), errors(by_information))) == pytest.approx(
        1, abs=0.06
    )


def test_a_sampled_integral_still_gives_the_mean_its_error():
    rows = simulate(random_mixture("cfusn", g=1, p=4), 150)[0]
    found = intervals_of(model_of(rows, 1, "cfusn", starts=1), rows, bootstrap=20)
    ratios = errors(found, "mean") / (rows.std(axis=0) / math.sqrt(150))
    assert ratios.mean() == pytest.approx(1, abs=0.25)


def test_components_and_columns_are_put_back_in_order():
    model = random_mixture("cfust", g=3, p=3)
    near = replace(model, mu=model.mu + 0.3, delta=1.1 * model.delta)
    shuffled = near.select(np.array([2, 0, 1]))
    orders = np.array([[1, 2, 0], [0, 1, 2], [2, 1, 0]])[:, None]
    shuffled = replace(shuffled, delta=np.take_along_axis(shuffled.delta, orders, 2))
    assert_same_bits(Matcher(model, Constraints(FAMILIES["cfust"]), NO_LABELS)(shuffled), near)


@pytest.mark.parametrize("is_compact", [False, True])
def test_components_in_one_place_are_told_apart_by_their_spread(is_compact):
    model = random_mixture("normal", g=3)
    model = replace(model, mu=0 * model.mu, sigma=np.multiply.outer([1.0, 4, 20], np.eye(2)))
    model = model.compacted() if is_compact else model
    match = Matcher(model, Constraints(FAMILIES["normal"]), NO_LABELS)
    assert_same_bits(match(model.select(np.array([1, 2, 0]))), model)


def test_labels_and_fixed_values_keep_a_component_in_place():
    model, constraints = random_mixture("t", g=3), Constraints(FAMILIES["t"])
    reverse = model.select(np.array([2, 1, 0]))
    assert_same_bits(
        Matcher(model, constraints, np.array([True, False, False]))(reverse).select(slice(1)),
        reverse.select(slice(1)),
    )
    holds_nu = replace(constraints, fixed=frozenset({Parameter.NU}))
    assert_same_bits(Matcher(model, holds_nu, NO_LABELS)(reverse), reverse)
    alike = replace(model, nu=np.full(3, 4.0))
    assert_same_bits(Matcher(alike, holds_nu, NO_LABELS)(alike.select(np.array([2, 1, 0]))), alike)


def test_replicates_that_come_back_in_another_order_change_nothing():
    class Swapping(ThreadExecutor):
        def map(self, job, items):
            results = super().map(job, items)
            for i in range(0, len(items) * isinstance(job, BurnIn), 2):
                results[i] = replace(
                    results[i], mixture=results[i].mixture.select(np.array([1, 0]))
                )
            return results

    model = model_of(FAITHFUL, 2, "normal")
    with Swapping(1) as swapping:
        assert intervals_of(model, FAITHFUL, swapping, bootstrap=50) == intervals_of(
            model, FAITHFUL, bootstrap=50
        )


@pytest.mark.parametrize("bootstrap", [None, 45])
def test_threads_and_workers_give_the_same_bits(shared_workers, bootstrap):
    block = Block(with_holes(FAITHFUL, 0.05), weights=1.0 + np.arange(272) % 3)
    model = model_of(block, 2, "skew-t", "VEE", starts=2)
    alone = intervals_of(model, block, bootstrap=bootstrap)
    assert not alone.is_empty
    with ThreadExecutor(3) as threads, ClusterExecutor(addresses(shared_workers)) as workers:
        for executor in threads, workers:
            assert repr(intervals_of(model, block, executor, bootstrap=bootstrap)) == repr(alone)
        assert not bootstrap or all(each["items"] for each in workers.usage())
    assert (repr(intervals_of(model, block, bootstrap=bootstrap, seed=1)) == repr(alone)) == (
        not bootstrap
    )


def test_a_worker_that_cannot_resample_refuses(keep, monkeypatch):
    def second_protocol(header):
        with monkeypatch.context() as older:
            older.setattr(rpcs, "NEWEST_PROTOCOL", rpcs.SECOND_PROTOCOL)
            rpcs.check_header(header)

    monkeypatch.setattr("em_worker.service.check_header", second_protocol)
    model = model_of(FAITHFUL, 2, "normal")
    workers = keep(ClusterExecutor([keep(Scripted()).address], wait_seconds=0.1))
    assert not intervals_of(model, FAITHFUL, workers).is_empty
    with pytest.raises(UnavailableError, match="Install the same version"):
        intervals_of(model, FAITHFUL, workers, bootstrap=2)


@pytest.mark.parametrize(("size", "is_empty"), [(7, False), (4, True)])
def test_failed_replicates_are_counted(size, is_empty):
    """A replicate that draws under three distinct rows of the far group collapses."""
    rng = np.random.default_rng(0)
    rows = np.vstack([rng.normal(size=(100, 2)), rng.normal(30, 1, (size, 2))])
    found = intervals_of(model_of(rows, 2, "normal"), rows, bootstrap=200)
    assert found.failed / 200 == pytest.approx(stats.binom.cdf(2, size, 1 - 1 / math.e), abs=0.1)
    assert found.warnings[0].startswith(f"{found.failed} of 200 replicates failed")
    assert found.is_empty == is_empty


def test_few_replicates_give_t_intervals_and_say_so():
    seen = []
    model = model_of(FAITHFUL, 2, "normal")
    found = intervals_of(model, FAITHFUL, bootstrap=10, track=lambda *each: seen.append(each[1:]))
    mu = found.rows[1]
    assert mu.upper - mu.estimate == pytest.approx(stats.t.ppf(0.975, 9) * mu.standard_error)
    assert "need 39 replicates" in found.warnings[0]
    assert (seen[0], seen[-1]) == ((0, 10), (10, 10))


def test_it_withholds_on_bounds_as_the_information_does():
    rows = np.abs(np.random.default_rng(0).standard_normal((300, 1))) ** 1.2
    found = intervals_of(model_of(rows, 1, "skew-normal"), rows, bootstrap=60)
    assert given(found)[0] == {"mean"}
    assert errors(found, "mean") == pytest.approx([rows.std() / math.sqrt(300)], rel=0.25)


def test_a_prior_is_kept_and_named():
    found = intervals_of(model_of(FAITHFUL, 2, "normal", prior=60), FAITHFUL, bootstrap=99)
    assert all(each.lower < each.estimate < each.upper for each in found.rows)
    assert "same --prior" in found.warnings[0]
