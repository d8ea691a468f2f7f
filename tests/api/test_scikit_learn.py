"""scikit-learn's conventions, and GaussianMixture's results."""

import inspect
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from multinode_em import ConvergenceWarning, FiniteMixture, FlatDataWarning, InputError

FORMS = "full", "tied", "diag", "spherical"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::multinode_em.FlatDataWarning")
@parametrize_with_checks(
    [FiniteMixture(family="normal"), FiniteMixture(skew_rank=2, n_init=1, burn_in=1, max_iter=3)]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_column_names_are_checked():
    check_dataframe_column_names_consistency("FiniteMixture", FiniteMixture(family="normal"))


def test_it_takes_every_parameter_of_gaussian_mixture():
    assert set(GaussianMixture().get_params()) <= set(inspect.signature(FiniteMixture).parameters)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("form", FORMS)
def test_plain_steps_from_one_start_are_gaussian_mixtures(iris, form):
    X = iris.rows
    start = GaussianMixture(3, covariance_type=form, max_iter=1, random_state=0).fit(X)
    settings = {"covariance_type": form, "reg_covar": 0, "tol": 0, "max_iter": 4}
    settings |= {"weights_init": start.weights_, "precisions_init": start.precisions_}
    settings |= {"means_init": X[[0, 60, 120]], "warm_start": True}
    theirs = GaussianMixture(3, **settings)
    ours = FiniteMixture(3, family="normal", accelerate=False, **settings)
    for _ in range(2):
        theirs.fit(X)
        ours.fit(X)
        for name in "weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_":
            assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-7, 1e-9, strict=True)
        assert ours.n_iter_ == theirs.n_iter_ == len(ours.lower_bounds_)
    for name in "predict", "predict_proba", "score_samples", "score", "bic", "aic":
        assert_allclose(getattr(ours, name)(X), getattr(theirs, name)(X), 1e-7, 1e-9)
    assert ours.lower_bound_ == pytest.approx(theirs.score(X))


@pytest.mark.parametrize("family", ["normal", "skew-t"])
def test_means_alone_give_a_start_and_the_order(faithful, family):
    for means in [[2, 55], [4.3, 80]], [[4.3, 80], [2, 55]]:
        model = FiniteMixture(2, family=family, means_init=means).fit(faithful)
        assert_allclose(model.means_, means, rtol=0.03)


def test_means_can_be_held(faithful):
    means = [[2.0, 55.0], [4.3, 80.0]]
    model = FiniteMixture(2, family="normal", means_init=means, fixed="mu").fit(faithful)
    assert_array_equal(model.locations_, means)
    assert model.n_parameters_ == 7


@pytest.mark.parametrize("form", FORMS)
def test_reg_covar_adds_to_the_diagonal(iris, form):
    X, settings = iris.rows[:40], {"covariance_type": form, "reg_covar": 0.3}
    ours = FiniteMixture(family="normal", **settings).fit(X)
    theirs = GaussianMixture(**settings).fit(X)
    assert_allclose(ours.covariances_, theirs.covariances_, rtol=1e-8)
    assert ours.log_likelihood_ == pytest.approx(40 * theirs.score(X))
    assert "fitted to 40 rows" in ours.summary().replace("\n", " ")


def test_flat_rows_are_fitted_with_a_warning_or_refused(faithful):
    X = np.column_stack([faithful, np.ones(272), faithful.sum(axis=1)])
    with pytest.warns(FlatDataWarning, match="a small reg_covar.*V3") as caught:
        model = FiniteMixture(2, family="normal").fit(X)
    assert caught[0].filename == __file__
    plain = FiniteMixture(2, family="normal").fit_predict(faithful)
    assert adjusted_rand_score(model.predict(X), plain) == 1
    with pytest.raises(InputError, match="nothing to fit in 'V3'"):
        FiniteMixture(2, family="normal", reg_covar=0).fit(X)


def test_gaussian_mixtures_own_example():
    X = np.array([[1, 2], [1, 4], [1, 0], [10, 2], [10, 4], [10, 0]])
    with pytest.warns(FlatDataWarning, match="too few rows"):
        model = FiniteMixture(2, family="normal", random_state=0).fit(X)
    assert_allclose(model.means_[model.predict([[0, 0], [12, 3]])], [[1, 2], [10, 2]])


def test_reg_covar_allows_a_small_cluster_of_tied_rows(faithful):
    X = np.vstack([faithful[faithful[:, 0] > 3], [[1.0, 40.0]] * 3])
    model = FiniteMixture(2, family="normal", reg_covar=1e-4).fit(X)
    assert model.converged_
    assert_allclose(model.means_[1], [1, 40])
    assert_allclose(model.scales_[1], 1e-4 * np.eye(2), atol=1e-12)


def test_reg_covar_too_small_for_the_units(faithful):
    with pytest.raises(InputError, match=r"collinear.*raise reg_covar"):
        FiniteMixture(family="normal", reg_covar=1e-6).fit(1e6 * faithful[:, [0, 0]])


def test_pipelines_and_grid_searches(faithful):
    pipeline = make_pipeline(StandardScaler(), FiniteMixture(family="t", n_init=2))
    search = GridSearchCV(pipeline, {"finitemixture__n_components": [1, 2]}, cv=2).fit(faithful)
    assert search.best_params_ == {"finitemixture__n_components": 2}
    copy = pickle.loads(pickle.dumps(search))
    assert_array_equal(copy.predict_proba(faithful), search.predict_proba(faithful))


def test_a_frozen_start_survives_clone(faithful, skewed):
    def cloned(init):
        return clone(FiniteMixture(2, family="skew-t", init=init, max_iter=0)).fit(faithful)

    assert_array_equal(cloned(FrozenEstimator(skewed)).skews_, skewed.skews_)
    with pytest.raises(InputError, match="FrozenEstimator"):
        cloned(skewed)


@pytest.mark.parametrize(
    "table", [pd.DataFrame, lambda d: pd.DataFrame(d, dtype="Float64"), pl.DataFrame, pa.table]
)
def test_tables_keep_their_names_and_holes(faithful, table):
    rows = faithful.copy()
    rows[3, 1] = np.nan
    X = table({"a": rows[:, 0], "b": [None if np.isnan(v) else v for v in rows[:, 1].tolist()]})
    model = FiniteMixture(2, family="normal", n_init=1)
    expected = clone(model).fit(rows).predict_proba(rows)
    assert_array_equal(model.fit(X).predict_proba(X), expected)
    assert list(model.feature_names_in_) == ["a", "b"]
    with pytest.raises(InputError, match="feature names"):
        model.predict(table({"b": rows[:, 1], "a": rows[:, 0]}))


def test_a_mask_is_a_hole():
    X = np.ma.masked_equal([[1.0], [2.0], [999.0], [6.0]], 999)
    assert_allclose(FiniteMixture(family="normal").fit(X).means_, [[3]])


def test_a_frame_may_have_the_default_names(faithful):
    frame = pd.DataFrame(faithful, columns=["V1", "V2"])
    assert list(FiniteMixture(family="normal").fit(frame).feature_names_in_) == ["V1", "V2"]


def test_not_converging_is_a_warning(faithful):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = FiniteMixture(2, family="skew-t", n_init=1, burn_in=0, max_iter=1).fit(faithful)
    assert not model.converged_
    assert model.warnings_[0].endswith("Raise max_iter.")
