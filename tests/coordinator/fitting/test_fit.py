"""Whole fits: they climb, reach what other programs reach, and recover what was simulated."""

import numpy as np
import pytest
from sklearn import datasets
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

from em_coordinator.fitting.settings import Stop
from em_coordinator.fitting.stopping import aitken_remainder
from em_shared.families import FAMILIES
from em_shared.steps.iterates import StopReason
from tests.support import naive
from tests.support.cases import (
    assert_same_bits,
    bundled,
    fitted,
    random_mixture,
    simulate,
    with_holes,
)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize("holes", [0.0, 0.2])
def test_the_likelihood_never_falls(family, accelerate, holes):
    rows = with_holes(simulate(random_mixture(family, p=3, gap=2.0), 150)[0], holes)
    fit = fitted(rows, 2, family, starts=1, burn_in=0, max_iter=40, tol=0, accelerate=accelerate)
    assert fit.iterations == 40
    assert fit.trace[-1] > fit.trace[0]
    assert np.diff(fit.trace).min() >= -(fit.evaluation.error + 1e-12 * abs(fit.trace[0]))


@pytest.mark.parametrize("family", ["cfusn", "unrestricted-skew-t", "cfust"])
def test_a_sampled_likelihood_falls_by_no_more_than_its_error(family):
    rows = simulate(random_mixture(family, p=5), 150)[0]
    fit = fitted(rows, 2, family, starts=1, burn_in=0, max_iter=80, tol=0, accelerate=False)
    assert 0 < fit.trace_error < 0.1
    assert np.diff(fit.trace).min() > -fit.trace_error
    assert fit.log_likelihood == pytest.approx(max(fit.trace), abs=4 * fit.trace_error)


@pytest.mark.parametrize(
    ("name", "columns", "g", "family", "form", "maximum"),
    [
        # mclust 6.0.0, scikit-learn and sn's selm.
        ("faithful", None, 2, "normal", "full", -1130.26396),
        ("iris", None, 3, "normal", "full", -180.18548),
        ("iris", None, 3, "normal", "tied", -256.35404),
        ("iris", None, 3, "normal", "diag", -307.17757),
        ("iris", None, 3, "normal", "spherical", -384.31410),
        ("ais", None, 2, "normal", "full", -4704.38),
        ("ais", ["Fe"], 1, "skew-normal", "full", -1030.91155),
        ("ais", ["Ht", "Wt"], 1, "skew-normal", "full", -1453.72143),
        ("ais", ["BMI", "LBM"], 1, "skew-t", "full", -1213.10739),
        # Not another program's result, but a floor: where our own method ends from k-means starts.
        ("geyser", None, 3, "cfust", "full", -1330.7),
    ],
)
def test_default_fits_reach_the_known_maxima(name, columns, g, family, form, maximum):
    rows = bundled(name, columns)
    fit = fitted(rows, g, family, form=form)
    assert fit.reason is StopReason.AITKEN
    assert fit.log_likelihood > maximum - 0.002
    if fit.mixture.q < 2:  # The naive rule cannot resolve the geyser's sharp edges.
        assert fit.log_likelihood == pytest.approx(
            naive.log_likelihood(rows, fit.mixture.expanded()), abs=1e-6
        )


@pytest.mark.parametrize(("load", "g"), [(datasets.load_wine, 3), (datasets.load_breast_cancer, 2)])
def test_normal_fits_are_no_lower_than_scikit_learn(load, g):
    rows = scale(load().data)
    peer = GaussianMixture(g, n_init=10, tol=1e-6, max_iter=1000, random_state=0).fit(rows)
    assert fitted(rows, g, "normal").log_likelihood > peer.score(rows) * len(rows) - 0.02


@pytest.mark.parametrize("family", FAMILIES)
def test_known_parameters_are_recovered(family):
    truth = random_mixture(family, gap=12.0, skew=2.5, seed=1)
    rows = simulate(truth, 20_000)[0]
    found = fitted(rows, 2, family, starts=4).mixture
    np.testing.assert_allclose(found.weights, truth.weights, atol=0.015)
    np.testing.assert_allclose(found.mu, truth.mu, atol=0.25)
    np.testing.assert_allclose(found.sigma, truth.sigma, atol=0.3)
    np.testing.assert_allclose(1 / found.nu, 1 / truth.nu, atol=0.025)
    # The order of delta's columns means nothing.
    np.testing.assert_allclose(found.delta.sum(axis=2), truth.delta.sum(axis=2), atol=0.3)
    np.testing.assert_allclose(
        found.delta @ found.delta.mT, truth.delta @ truth.delta.mT, rtol=0.1, atol=0.7
    )


def test_a_sampled_fit_ends_above_the_truth():
    truth = random_mixture("cfust", p=4, gap=10.0, skew=2.5)
    rows = simulate(truth, 1500)[0]
    fit = fitted(rows, 2, "cfust", starts=4)
    gain = fit.log_likelihood - fitted(rows, 2, "cfust", init=truth, max_iter=0).log_likelihood
    assert 0 < gain < fit.n_parameters  # twice the gain is about χ² with that many degrees
    np.testing.assert_allclose(fit.mixture.mu, truth.mu, atol=1.0)


def test_acceleration_reaches_the_same_maximum_in_far_fewer_passes():
    rows, options = bundled("ais", ["BMI", "LBM"]), {"starts": 1, "burn_in": 0, "max_iter": 20_000}
    fast, plain = (fitted(rows, 1, "skew-t", accelerate=each, **options) for each in (True, False))
    assert fast.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.005)
    assert 5 * fast.e_steps < plain.e_steps


def test_aitken_is_exact_on_a_geometric_sequence_and_silent_elsewhere():
    assert aitken_remainder(*(-100 - 0.9**k for k in range(3))) == pytest.approx(0.9**2)
    assert aitken_remainder(-100.0, -99.9, -99.7) == np.inf


@pytest.mark.parametrize("stop", Stop)
def test_each_rule_stops_the_first_time_that_it_holds(stop):
    rows, options = bundled("faithful"), {"starts": 1, "burn_in": 0, "accelerate": False}
    fit = fitted(rows, 3, "normal", stop=stop, tol=1e-4, **options)
    assert fit.reason == stop
    trace = np.array(fit.trace)
    gains = np.diff(trace)
    if stop is Stop.PARAMETERS:
        before = fitted(rows, 3, "normal", tol=0, max_iter=fit.iterations - 1, **options).mixture
        assert 1e-6 < np.abs(before.weights - fit.mixture.weights).max() < 1e-4
    else:
        rate = gains[1:] / gains[:-1]
        limits = np.where(rate < 1, trace[1:-1] + gains[1:] / (1 - rate), np.inf)
        left = gains if stop is Stop.LIKELIHOOD else limits - trace[2:]
        assert left[-1] < 1e-4 <= left[:-1].min()


def test_no_iterations_only_evaluate():
    truth = random_mixture("skew-t")
    rows = simulate(truth, 50)[0]
    fit = fitted(rows, 2, "skew-t", init=truth, max_iter=0)
    assert_same_bits(fit.mixture, truth)
    assert fit.trace == pytest.approx([naive.log_likelihood(rows, truth)])
