"""What the estimator does beyond GaussianMixture."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.exceptions import NotFittedError

from multinode_em import FiniteMixture, InputError, read_example, read_table
from tests.support import cases, naive
from tests.support.workers import environment


def normal(g=2, **settings):
    return FiniteMixture(g, **{"family": "normal", "n_init": 2} | settings)


def test_it_gives_the_command_lines_result(tmp_path):
    options = "--example iris -g 2-3 --family t,skew-t --seed 5 --starts 3 --transform log"
    options += " --burn-in 3 --tol 0.5"
    command = [sys.executable, "-m", "em_coordinator", "fit", *options.split(), "--no-report"]
    subprocess.run([*command, "--out", tmp_path], check=True, env=environment())
    path = cases.EXAMPLES["iris"].path
    table = read_table(path, transform="log")
    model = FiniteMixture([2, 3], family=["t", "skew-t"], random_state=5, n_init=3)
    model.set_params(burn_in=3, tol=0.5).fit(table)
    model.save(tmp_path / "ours.json")
    ours, theirs = (json.loads((tmp_path / n).read_text()) for n in ("ours.json", "model.json"))
    del ours["fit"]["seconds"], theirs["fit"]["seconds"]
    assert ours == theirs

    loaded = FiniteMixture.load(tmp_path / "model.json")
    again, lines = read_table(path, like=loaded), pd.read_csv(tmp_path / "assignments.csv")
    assert_array_equal(again, table)
    assert_array_equal(loaded.predict(again) + 1, lines["cluster"])
    assert_allclose(loaded.outlier_score(again), lines["outlier_score"], atol=1e-6)
    for name in "bic", "aic", "icl":
        assert getattr(loaded, name)(again) == pytest.approx(theirs["fit"][name], rel=1e-12)
    assert loaded.summary() == model.summary()


def test_a_bare_model_file_is_enough(tmp_path, skewed, faithful):
    skewed.save(path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    del document["fit"]
    path.write_text(json.dumps(document))
    bare = FiniteMixture.load(path)
    assert bare.bic(faithful) == skewed.bic(faithful)
    assert not hasattr(bare, "log_likelihood_")
    assert not hasattr(bare, "feature_names_in_")
    assert "2 clusters of the skew-t family" in bare.summary()


def test_scores_agree_with_the_components_and_a_naive_reference(skewed, faithful):
    rows = faithful[:20]
    joint = skewed.weights_ * np.array([law.pdf(rows) for law in skewed.distributions_]).T
    assert_allclose(skewed.score_samples(rows), np.log(joint.sum(axis=1)), rtol=1e-12)
    assert_allclose(skewed.predict_proba(rows), joint / joint.sum(axis=1)[:, None], atol=1e-12)
    model = normal().fit(faithful)
    expected = naive.log_likelihood(faithful, model._model.mixture)
    assert model.log_likelihood_ == pytest.approx(expected, rel=1e-10)


def test_samples_have_the_models_moments(skewed):
    rows, clusters = skewed.sample(100_000, random_state=0)
    for k in range(2):
        assert_allclose(rows[clusters == k].mean(axis=0), skewed.means_[k], rtol=0.005)
        assert_allclose(np.cov(rows[clusters == k].T), skewed.covariances_[k], rtol=0.08)
    assert_allclose(skewed.precisions_ @ skewed.covariances_, [np.eye(2)] * 2, atol=1e-10)
    assert not np.array_equal(skewed.sample(3)[0], skewed.sample(3)[0])


def test_a_search_keeps_every_candidate(faithful):
    model = normal(None).fit(faithful)
    assert model.n_components_ == 2
    assert [each["chosen"] for each in model.candidates_] == [False, True, False]
    for each in model.candidates_:
        assert each["model"].bic(faithful) == pytest.approx(each["bic"])
    assert "g2-normal-full *" in model.summary()


def test_weights_are_repeat_counts(faithful):
    counts, start = np.arange(272) % 3, normal().fit(faithful)
    weighted = normal(init=start).fit(faithful, sample_weight=counts)
    repeated = normal(init=start).fit(rows := faithful.repeat(counts, axis=0))
    assert_allclose(weighted.scales_, repeated.scales_, rtol=1e-6)
    assert weighted.bic(faithful, counts) == pytest.approx(repeated.bic(rows))


@pytest.mark.parametrize("unknown", [None, np.nan, pd.NA, ""])
def test_known_labels_name_the_clusters(iris, tmp_path, unknown):
    labels = [name if i % 5 == 0 else unknown for i, name in enumerate(iris.truth)]
    model = normal(None).fit(iris, labels=labels)
    assert list(model.classes_) == ["setosa", "versicolor", "virginica"]
    assert (model.predict_class(iris) == iris.truth).mean() > 0.95
    model.save(tmp_path / "m.json")
    loaded = FiniteMixture.load(tmp_path / "m.json")
    assert_array_equal(loaded.predict_class(iris), model.predict_class(iris))


def test_numbered_labels_and_a_cluster_of_no_class(iris):
    labels = np.repeat([10, 2, -1], 50)
    model = normal(3).fit(iris, labels=labels)
    assert model.classes_.tolist() == [2, 10]
    assert model.predict_class(iris)[[0, 60, 120]].tolist() == [10, 2, None]
    with pytest.raises(InputError, match="Raise n_components"):
        normal(1).fit(iris, labels=labels)


def test_y_is_ignored_and_init_labels_are_not(iris):
    assert_array_equal(normal(3).fit(iris, iris.truth).means_, normal(3).fit(iris).means_)
    start = normal(3, max_iter=0).fit(iris, init_labels=iris.truth)
    assert_allclose(start.means_, iris.rows.reshape(3, 50, 4).mean(axis=1))


def test_holes(faithful):
    X = cases.with_holes(faithful)
    X[0] = np.nan
    complete = X[~np.isnan(X).any(axis=1)]
    assert_array_equal(normal(missing="drop").fit(X).means_, normal().fit(complete).means_)
    with pytest.raises(InputError, match="row 0 and column 0"):
        normal(missing="error").fit(X)
    model = normal().fit(X)
    assert model.score(X) == pytest.approx(model.lower_bound_)
    assert_array_equal(model.predict_proba(X[:1]), [model.weights_])
    single = normal(1).fit(X)
    (mu,), (sigma,) = single.means_, single.covariances_
    expected = [mu, [3, mu[1] + sigma[0, 1] / sigma[0, 0] * (3 - mu[0])], [1, 2]]
    assert_allclose(single.impute([[np.nan, np.nan], [3, np.nan], [1, 2]]), expected)


def test_a_start_is_matched_by_name(faithful):
    frame = pd.DataFrame(faithful, columns=["a", "b"])
    start = normal().fit(frame)
    turned = normal(init=start, max_iter=0).fit(frame[["b", "a"]])
    assert_array_equal(turned.means_, start.means_[:, ::-1])
    with pytest.raises(InputError, match="same columns"):
        normal(init=start).fit(frame.rename(columns={"a": "c"}))


def test_a_failed_fit_leaves_the_earlier_one(faithful, iris):
    model = normal()
    with pytest.raises(NotFittedError):
        model.predict(faithful)
    before = model.fit(faithful).predict(faithful)
    with pytest.raises(InputError):
        model.fit(iris, sample_weight=[1])
    assert_array_equal(model.predict(faithful), before)
    with pytest.raises(InputError, match="4 columns"):
        model.predict(iris)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"n_components": 0}, "n_components is 0"),
        ({"n_components": "2"}, "whole number"),
        ({"n_components": []}, "n_components is empty"),
        ({"n_components": 300}, "Lower n_components"),
        ({"family": "gauss"}, "Choose one of"),
        ({"covariance_type": "round"}, "full, tied"),
        ({"skew_rank": 1}, "Leave out skew_rank"),
        ({"nu": 4}, "Leave out nu"),
        ({"fixed": ["mu"]}, "values of init. Give init"),
        ({"tol": np.nan}, "tol is nan"),
        ({"n_points": 100}, "n_points is 100"),
        ({"n_jobs": 0}, "n_jobs is 0"),
        ({"reg_covar": -1}, "reg_covar is -1"),
        ({"random_state": "x"}, "random_state"),
        ({"accelerate": "none"}, "True or False"),
        ({"means_init": [[1, 2]]}, r"shape \(2, 2\)"),
        ({"weights_init": [0.5, 0.6]}, "sum of 1"),
        ({"n_components": [2, 3], "weights_init": [0.5, 0.5]}, "one model"),
        ({"workers": "127.0.0.1", "coordinator": "127.0.0.1"}, "Keep one"),
    ],
)
def test_bad_settings_are_named_as_in_python(faithful, settings, words):
    with pytest.raises(InputError, match=words) as caught:
        normal().set_params(**settings).fit(faithful)
    assert "--" not in str(caught.value)


@pytest.mark.parametrize("X", [[[1, np.inf]] * 3, [[1e200, 1], [2, 3]], [["a"], ["b"]], [1, 2, 3]])
def test_bad_rows(X):
    with pytest.raises(InputError, match="X "):
        normal().fit(X)


def test_a_table_carries_its_roles(tmp_path):
    lines = [f"{'ab'[i % 2]};{i % 2 * 9 + i % 7},5;{i % 3};r{i}" for i in range(40)]
    (path := tmp_path / "t.csv").write_text("\n".join(["kind;x;w;name", "a;;1;hole", *lines]))
    table = read_table(path, labels="kind", weights="w", keep="name")
    assert (table.columns, table.shape, table.rows[1, 0]) == (("x",), (40, 1), 10.5)
    assert (table.source_rows[0], table.kept["name"][0]) == (1, "r0")
    assert set(table.left_out) == {"kind", "w", "name"}
    means = [np.average(table.rows[k::2, 0], weights=table.weights[k::2]) for k in range(2)]
    assert_allclose(normal(None).fit(table).means_[:, 0], means)
    with pytest.raises(InputError, match="no example"):
        read_example("mtcars")


def test_tails_and_quantiles_of_a_fitted_mixture_in_one_column():
    rows = read_example("faithful")
    model = FiniteMixture(2.0, family="normal").fit(rows)
    laws = norm(model.means_[:, 1], np.sqrt(model.covariances_[:, 1, 1]))
    x = np.array([-50.0, 60, 200])
    np.testing.assert_allclose(model.cdf(x, "waiting"), laws.cdf(x[:, None]) @ model.weights_, 1e-9)
    np.testing.assert_allclose(model.sf(x, 1), laws.sf(x[:, None]) @ model.weights_, 1e-9)
    np.testing.assert_allclose(model.ppf(model.cdf(x[:2], -1), 1), x[:2])
    alone = FiniteMixture(2, family="t").fit(rows.rows[:, :1])
    assert alone.sf(alone.isf(1e-20)) == pytest.approx(1e-20, rel=1e-9, abs=0)
    for column in None, 2, "age":
        with pytest.raises(InputError, match="one of the model's columns"):
            model.cdf(1.0, column)


def test_a_column_of_text_is_named():
    with pytest.raises(InputError, match="text or categories in 'kind'"):
        FiniteMixture().fit(pd.DataFrame({"x": [1.0, 2, 4], "kind": pd.Categorical([*"aba"])}))
