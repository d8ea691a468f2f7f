"""Data on which a plain maximum is missing or easily missed."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from multinode_em import FiniteMixture, FitWarning, InputError, read_example
from tests.support.cases import bundled


def test_ties_that_collapse_every_start_are_fitted_under_the_prior():
    rng = np.random.default_rng(0)
    classes = np.arange(300) % 3
    rare = np.c_[np.isin(np.arange(300), [0, 3, 6, 9]), np.arange(300) == 1]
    rows = np.c_[rng.standard_normal((300, 3)) + 6 * classes[:, None], rare]
    with pytest.warns(FitWarning) as caught:
        model = FiniteMixture(3, family="t").fit(rows)
    assert "No start gave a sound maximum, so the fit used prior=7" in str(caught[0].message)
    assert "The Σ of components 0, 1 and 2 is held at a floor" in str(caught[1].message)
    assert model.converged_
    assert adjusted_rand_score(classes, model.predict(rows)) > 0.9


@pytest.mark.parametrize("seed", range(4))
def test_twenty_far_rows_in_a_hundred_thousand_are_found(seed):
    classes = np.random.default_rng(seed).permutation(np.repeat([0, 1, 2], [60_000, 39_980, 20]))
    noise = np.random.default_rng(seed + 10).standard_normal((len(classes), 2))
    rows = np.array([[0, 0], [8, 8], [30, -30]])[classes] + noise
    model = FiniteMixture(3, family="normal", random_state=seed).fit(rows)
    assert (model.predict(rows) == classes).all()


def with_zeros(columns):
    rng = np.random.default_rng(1)
    classes = rng.choice(4, 4000, p=[0.4, 0.2, 0.2, 0.2])
    values = np.array([0, 60, 120, 190])[classes, None] + rng.normal(0, 8, (4000, columns))
    return np.round(values) * (classes > 0)[:, None], classes


@pytest.mark.parametrize(
    ("family", "columns"), [("normal", 1), ("t", 1), ("cfust", 1), ("normal", 3), ("skew-t", 2)]
)
def test_a_pile_of_zeros_is_a_group(family, columns):
    rows, classes = with_zeros(columns)
    with pytest.warns(FitWarning) as caught:
        model = FiniteMixture(4, family=family).fit(rows)
    assert any("component 0 is held at a floor" in str(each.message) for each in caught)
    assert model.converged_
    assert adjusted_rand_score(classes, model.predict(rows)) > 0.99


@pytest.mark.parametrize("family", ["normal", "t"])
def test_the_search_counts_the_pile_once(family):
    assert FiniteMixture(None, family=family).fit(with_zeros(1)[0]).n_components_ == 4


@pytest.mark.parametrize("seed", range(3))
def test_the_scale_of_the_weights_changes_no_estimate(seed):
    rng = np.random.default_rng(seed)
    draws = np.r_[rng.normal(0, 40, 60_000), rng.normal(15, 1, 40_000)]
    counts, edges = np.histogram(draws, 800)
    rows = (edges[1:, None] + edges[:-1, None]) / 2
    for weights in counts, counts / counts.sum(), counts * 1e-9:
        model = FiniteMixture(2, family="normal").fit(rows, sample_weight=weights)
        np.testing.assert_allclose(model.weights_, [0.6, 0.4], atol=0.01)
        np.testing.assert_allclose(np.sqrt(model.scales_.ravel()), [40, 1], rtol=0.03)
    search = FiniteMixture(None, family="normal")
    assert search.fit(rows, sample_weight=counts).n_components_ == 2
    with pytest.raises(InputError, match=r"add up to 1, .* Multiply the weights"):
        search.fit(rows, sample_weight=counts / counts.sum())


@pytest.mark.parametrize("family", ["normal", "skew-t"])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_two_columns_and_their_total_give_the_same_clusters_in_any_units(unit, family):
    classes = np.arange(400) % 2
    parts = unit * (np.random.default_rng(0).standard_normal((400, 2)) + 8 * classes[:, None])
    rows = np.c_[parts, parts.sum(axis=1)]
    assert adjusted_rand_score(classes, FiniteMixture(2, family=family).fit_predict(rows)) == 1


@pytest.mark.parametrize("family", ["normal", "t", "skew-normal"])
def test_a_loop_of_single_warm_iterations_ends(family):
    rows = bundled("faithful")
    model = FiniteMixture(2, family=family, warm_start=True, max_iter=1, n_init=1, burn_in=0)
    assert any(model.fit(rows).converged_ for _ in range(2000))
    further = FiniteMixture(2, family=family, init=model).fit(rows)
    assert further.log_likelihood_ - model.log_likelihood_ < 0.02


@pytest.mark.parametrize(
    "dates",
    [
        pd.to_datetime(["2020-01-01", None, "2020-03-01"] * 10),
        pd.to_datetime(["2020-01-01", None, "2020-03-01"] * 10, utc=True),
        pd.to_timedelta([1, None, 3] * 10, unit="D"),
        pd.date_range("2020-01-01", periods=30).date,
    ],
    ids=["datetime", "zoned", "duration", "date"],
)
@pytest.mark.parametrize("others", [{}, {"size": np.arange(30.0)}])
def test_a_column_of_dates_is_named(dates, others):
    frame = pd.DataFrame(others | {"seen": dates})
    with pytest.raises(InputError, match=r"'seen' holds dates or durations"):
        FiniteMixture(1, family="normal").fit(frame)


def test_an_array_of_dates_is_refused():
    with pytest.raises(InputError, match="X holds dates or durations"):
        FiniteMixture(1).fit(np.array([["2020-01-01"], ["NaT"], ["2021-01-01"]], "datetime64[D]"))


def test_the_prior_is_the_fixed_point_of_its_formula():
    rows, kappa = bundled("iris"), 6
    model = FiniteMixture(3, family="normal", prior=True, tol=1e-10).fit(rows)
    tau = model.predict_proba(rows)
    gaps = rows - model.means_[:, None]
    scatters = np.einsum("nk,kni,knj->kij", tau, gaps, gaps)
    pooled = scatters.sum(axis=0) / len(rows)
    expected = (scatters + kappa * pooled) / (tau.sum(axis=0) + kappa)[:, None, None]
    np.testing.assert_allclose(model.scales_, expected, atol=1e-5)
    assert model.log_likelihood_ == pytest.approx(model.score_samples(rows).sum())


def test_a_stray_row_under_a_ridge_does_not_win_a_search():
    rows = np.r_[np.random.default_rng(0).standard_normal((80, 4)), [[5.0, 5, 0, 0]]]
    model = FiniteMixture([1, 2], family="normal", reg_covar=1e-9).fit(rows)
    assert model.n_components_ == 1
    assert "Only reg_covar bounds the density" in model.candidates_[1]["failure"]


def test_the_warnings_of_the_command_are_warnings_here_and_advice_comes_first():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = FiniteMixture(2, max_iter=3, n_init=1).fit(read_example("ais"))
    advice, *rest = (str(each.message) for each in caught)
    assert "399 parameters for 202 rows. skew_rank='auto' would be sounder" in advice
    assert rest == model.warnings_
    assert {each.filename for each in caught} == {__file__}


def test_a_fit_that_will_take_minutes_says_so_before_it_starts():
    rows = np.random.default_rng(0).standard_normal((200_000, 8))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(FitWarning, match=r"may take \d+ minutes .* With skew_rank=1"):
            FiniteMixture(6).fit(rows)


def test_ten_thousand_diagonal_columns_are_fitted_stored_and_drawn(tmp_path):
    classes = np.arange(60) % 2
    rows = np.random.default_rng(0).standard_normal((60, 10_000)) + 0.5 * classes[:, None]
    model = FiniteMixture(2, family="t", covariance_type="diag", nu=30, n_init=2).fit(rows)
    assert adjusted_rand_score(classes, model.predict(rows)) == 1
    model.save(path := tmp_path / "model.json")
    assert path.stat().st_size < 2e6
    assert FiniteMixture.load(path).score(rows) == model.score(rows)
    model.report(tmp_path / "report.html", rows)


@pytest.mark.parametrize(("form", "columns"), [("diag", 47_000), ("full", 5000)])
def test_too_many_columns_are_refused_at_once(form, columns):
    rows = np.random.default_rng(0).standard_normal((5, columns))
    with pytest.raises(InputError, match=f"has {columns:,} columns. The limit is 10,000"):
        FiniteMixture(2, family="normal", covariance_type=form).fit(rows)


@pytest.mark.parametrize("seed", range(4))
def test_heavy_tails_do_not_swallow_a_rare_far_group(seed):
    classes = np.repeat([0, 1, 2], [50_000, 30_000, 15])
    noise = np.random.default_rng(seed).standard_normal((len(classes), 3))
    rows = np.array([[0, 0, 0], [6, 6, 6], [25, -25, 0]])[classes] + noise
    assert (FiniteMixture(3, family="t", random_state=seed).fit_predict(rows) == classes).all()


def test_a_pile_is_found_among_few_values_and_in_counts():
    rng = np.random.default_rng(0)
    classes = rng.choice(4, 2000, p=[0.4, 0.2, 0.2, 0.2])
    rows = (np.round(10 * classes + rng.normal(0, 1.2, 2000)) * (classes > 0))[:, None]
    whole = FiniteMixture(None, family="normal").fit(rows)
    values, counts = np.unique(rows, return_counts=True)
    counted = FiniteMixture(None, family="normal").fit(values[:, None], sample_weight=counts)
    assert (whole.n_components_, counted.n_components_) == (4, 4)
    assert counted.log_likelihood_ == pytest.approx(whole.log_likelihood_, abs=0.01)


def test_a_search_on_densities_says_what_it_takes_for_their_number():
    densities, edges = np.histogram(np.random.default_rng(0).normal(0, 9, 9000), 600, density=True)
    with pytest.warns(FitWarning, match="takes for the number of observations"):
        FiniteMixture([1, 2], family="normal").fit(edges[1:, None], sample_weight=densities)
