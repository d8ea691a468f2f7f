"""Kinds of data on which fitters fail or lie."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from em_shared.mixture import Mixture
from tests.support.cases import bundled, clusters, fitted, random_mixture, simulate


def warned(fit, words):
    return any(words in warning for warning in fit.warnings)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    family=st.sampled_from(["normal", "t", "skew-t", "cfusn"]),
    powers=st.tuples(st.integers(-9, 9), st.integers(-9, 9)),
    offset=st.sampled_from([0.0, -1e3, 1e9]),
)
def test_units_shift_the_likelihood_by_the_jacobian(family, powers, offset):
    rows = simulate(random_mixture(family, gap=8.0, seed=3), 600)[0]
    rows = (rows + offset) - offset  # the digits that survive the offset
    scales = 10.0 ** np.array(powers)
    plain, moved = (
        fitted(each, 2, family, starts=2, tol=1e-5) for each in (rows, (rows + offset) * scales)
    )
    np.testing.assert_array_equal(clusters(moved), clusters(plain))
    jacobian = len(rows) * np.log(scales).sum()
    assert moved.log_likelihood + jacobian == pytest.approx(plain.log_likelihood, abs=1e-4)


def test_single_precision_gives_the_same_clusters():
    rows = bundled("faithful")
    exact, single = fitted(rows, 2, "t"), fitted(rows.astype(np.float32).astype(float), 2, "t")
    np.testing.assert_array_equal(clusters(single), clusters(exact))


@pytest.mark.parametrize("family", ["normal", "t", "skew-t"])
def test_starts_that_collapse_onto_ties_drop_out(family):
    fit = fitted(bundled("geyser"), 5, family, starts=20)
    assert any("collapsed" in start.failure for start in fit.race)
    assert fit.reason.converged
    assert np.linalg.eigvalsh(fit.mixture.omega).min() > 1e-5


@pytest.mark.parametrize("family", ["normal", "t", "cfust"])
def test_duplicate_and_rounded_rows_do_not_capture_a_component(family):
    rows = np.round(simulate(random_mixture("normal", gap=6.0), 400)[0])
    fit = fitted(np.vstack([rows, np.repeat(rows[:1], 15, axis=0)]), 2, family, starts=10)
    assert fit.reason.converged
    assert np.linalg.eigvalsh(fit.mixture.omega).min() > 0.1


@pytest.mark.parametrize(("direction", "hold"), [([1, 0], "a floor"), ([1, -1], "--prior 4")])
def test_when_every_start_collapses_a_warning_names_the_component_and_what_holds_it(
    direction, hold, rng
):
    rows = np.vstack([rng.standard_normal((200, 2)), rng.standard_normal((150, 1)) * direction + 9])
    fit = fitted(rows, 2, "normal", starts=4)
    assert fit.reason.converged
    assert clusters(fit).tolist() == [0] * 200 + [1] * 150
    assert warned(fit, "component 2")
    assert warned(fit, hold)


@pytest.mark.parametrize("family", ["normal", "t", "skew-t"])
def test_a_truly_tight_cluster_is_found_and_not_blurred(family, rng):
    tight = 5 + 1e-6 * rng.standard_normal((100, 2))
    rows = np.vstack([rng.standard_normal((300, 2)), 10 + rng.standard_normal((200, 2)), tight])
    fit = fitted(rows, 3, family)
    assert fit.reason.converged
    assert fit.mixture.weights[2] == pytest.approx(1 / 6, abs=1e-3)
    assert 0.7e-6 < np.sqrt(np.diagonal(fit.mixture.omega[2])).min() < 1.5e-6


@pytest.mark.parametrize(("family", "n"), [("normal", 2_000), ("t", 4_000), ("normal", 60_000)])
def test_a_cluster_of_half_a_percent_is_found(family, n, rng):
    labels = np.repeat([0, 1, 2], [n * 120 // 200, n * 79 // 200, n // 200])
    rows = np.array([[0, 0, 0], [7, 0, 0], [3, 8, 0]])[labels] + rng.standard_normal((n, 3))
    assert adjusted_rand_score(labels == 2, clusters(fitted(rows, 3, family)) == 2) > 0.95


def test_few_rows_for_the_parameters_give_a_finite_fit_and_advice(rng):
    fit = fitted(rng.standard_normal((25, 4)), 2, "cfust", starts=3, max_iter=60)
    assert np.isfinite(fit.log_likelihood)
    assert warned(fit, "smaller -q or -g")


@pytest.mark.parametrize(("family", "p"), [("t", 2), ("skew-t", 2), ("cfust", 2), ("cfust", 4)])
def test_t_families_fit_the_bulk_beside_wild_outliers(family, p, rng):
    labels = np.arange(500) % 2
    bulk = 8.0 * labels[:, None] + rng.standard_normal((500, p))
    fit = fitted(np.vstack([bulk, 1e6 * rng.standard_normal((3, p))]), 2, family, max_iter=60)
    assert adjusted_rand_score(labels, clusters(fit)[:500]) > 0.97
    assert fit.mixture.omega.max() < 10


def test_skewness_beyond_the_family_ends_on_the_bound_and_says_so(rng):
    fit = fitted(rng.exponential(size=(300, 1)), 1, "skew-normal")
    assert fit.reason.converged
    assert warned(fit, "lies on its bound")


def test_no_skewness_and_normal_tails_say_so(rng):
    half = rng.uniform(0, 1, (200, 1)) + rng.standard_normal((200, 1))
    rows = np.vstack([np.clip(half, -2, 2), -np.clip(half, -2, 2)])
    fit = fitted(rows, 1, "skew-t")
    assert fit.log_likelihood == pytest.approx(fitted(rows, 1, "normal").log_likelihood, abs=0.01)
    assert warned(fit, "no skewness")
    assert warned(fit, "as light as normal")


@pytest.mark.parametrize("nu", [0.5, 0.1])
def test_tails_heavier_than_cauchy(nu):
    fit = fitted(simulate(random_mixture("t", 1, nu=nu), 1000)[0], 1, "t")
    assert fit.reason.converged
    assert fit.mixture.nu[0] == pytest.approx(max(nu, 0.2), rel=0.15)
    assert warned(fit, "heavier than Cauchy")


@pytest.mark.parametrize("seed", range(3))
def test_overlapping_components_do_not_stop_on_the_plateau(seed):
    parts = [0.6, 0.4], [[0.0], [1.3]], [[[1.0]], [[1.0]]], np.empty((2, 1, 0)), [np.inf] * 2
    truth = Mixture(*map(np.array, parts))
    rows = simulate(truth, 5000, seed)[0]
    middle = np.array([[rows.mean() - 0.02], [rows.mean() + 0.02]])
    plateau = Mixture(
        np.full(2, 0.5), middle, np.full((2, 1, 1), rows.var()), truth.delta, truth.nu
    )
    fit = fitted(rows, 2, "normal", init=plateau)
    further = fitted(rows, 2, "normal", init=fit.mixture, tol=0, max_iter=300)
    assert further.log_likelihood - fit.log_likelihood < 0.01


@pytest.mark.parametrize(
    ("family", "g", "p", "q"),
    [
        ("cfust", 2, 1, None),
        ("cfust", 1, 2, 3),
        ("cfusn", 1, 2, 5),
        ("t", 2, 100, None),
        ("cfust", 2, 100, 2),
    ],
)
def test_extreme_shapes(family, g, p, q):
    truth = random_mixture(family, g, p, q, gap=8.0)
    rows = simulate(truth, 600)[0]
    fit = fitted(rows, g, family, q=q, starts=2, max_iter=40)
    assert fit.log_likelihood > fitted(rows, g, family, init=truth, max_iter=0).log_likelihood
