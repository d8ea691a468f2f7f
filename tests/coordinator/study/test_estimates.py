"""Each sample's weights and shifts, against the truth and against a naive joint EM."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from multinode_em import FiniteMixture, FitWarning, InputError, MixtureClustering, read_table
from tests.support.studies import share_errors, study


def table_of(frame, **options):
    return read_table(frame, sample_column="s", exclude="z", **options)


@pytest.mark.parametrize(
    ("seed", "options"),
    list(
        enumerate(
            [
                {"shift": 2.5, "debris": "cloud"},
                {"shift": 2.5, "debris": "cloud", "p": 2, "k": 3},
                {"shift": 2.5, "debris": "strewn", "p": 10, "k": 7},
                {"own": 2.5, "debris": "cloud"},
                {"debris": "strewn"},
                {"shift": 2.5, "sizes": (150,) * 4},
            ]
        )
    ),
)
def test_aligned_frequencies_are_the_truth_and_what_is_absent_stays_so(seed, options):
    frame = study(seed, **options)
    found = MixtureClustering().fit(table_of(frame, align=True))
    errors, true = share_errors(frame, found.labels_)
    assert np.abs(errors).max() < 0.005
    assert errors[true == 0].max() < 0.001  # A row or two of debris may lie where it would.


@pytest.mark.filterwarnings("ignore::multinode_em.FitWarning")
def test_a_sample_that_lacks_a_column_is_aligned_by_the_others(tmp_path):
    frame = study(2, shift=2.5, sizes=(1500,) * 4)  # No two populations differ in m1 alone.
    frame.loc[frame.s == "s0", "m1"] = np.nan
    found = MixtureClustering().fit(table := table_of(frame, align=True))
    assert np.abs(share_errors(frame, found.labels_)[0]).max() < 0.005
    shifts = pd.DataFrame(found.assign(table).shifts).set_index("sample")
    assert np.argwhere(shifts.isna()).tolist() == [[0, 1]]
    found.report(tmp_path / "r.html", table)
    assert ">nan<" not in (tmp_path / "r.html").read_text(encoding="utf-8")
    frame.loc[frame.s != "s0", "m2"] = 7
    with pytest.raises(InputError, match="'s0' is constant or empty in 'm1'"):
        MixtureClustering().fit(table_of(frame, align=True))


def test_without_align_the_batches_split_the_populations_and_a_warning_says_so():
    table = table_of(study(0, shift=2.5))
    found = MixtureClustering().fit(table)
    assert found.n_clusters_ == 8
    with pytest.warns(FitWarning, match="shifted against each other, use align"):
        found.assign(table)


@pytest.mark.parametrize(
    "estimator",
    [
        MixtureClustering(),
        FiniteMixture(4, family="t", covariance_type="diag"),
        FiniteMixture(4, family="skew-normal", tol=0.5),
    ],
)
def test_the_shifts_are_reported_and_the_medians_are_before_them(estimator):
    frame, shifts = study(1, sizes=(1500,) * 4), np.outer([0, 3, -1, 2], [1, 0, -1, 0.5, 0])
    frame.iloc[:, :5] += shifts[frame.s.str[1].astype(int)]
    frame.iloc[::11, 2] = np.nan
    table = table_of(frame.sample(frac=1, random_state=0), align=True)
    result = estimator.fit(table).assign(table)
    found = pd.DataFrame(result.shifts).set_index("sample").to_numpy()
    np.testing.assert_allclose(found - found[0], shifts, atol=0.2)
    np.testing.assert_array_equal(result.labels, estimator.predict(table))
    expected = pd.DataFrame(table.rows).groupby([table.samples, result.labels]).median()
    medians = pd.DataFrame(result.medians).set_index(["sample", "cluster"])
    np.testing.assert_allclose(medians.query("count > 0").iloc[:, 1:], expected)
    assert medians.query("count == 0").iloc[:, 1:].isna().all(axis=None)


@pytest.mark.parametrize("estimator", [MixtureClustering(), FiniteMixture(3, family="normal")])
def test_a_large_sample_does_not_drown_a_population_of_a_small_one(estimator):
    rng, centres = np.random.default_rng(0), np.array([[0, 0, 0, 0], [9, 0, 0, 0], [0, 5.5, 0, 0]])
    z = np.r_[rng.choice(2, 100_000), rng.choice(3, 300)]
    frame = pd.DataFrame(centres[z] + rng.normal(size=(len(z), 4))).add_prefix("m")
    frame = frame.assign(z=z, s=["large"] * 100_000 + ["small"] * 300)
    errors, _ = share_errors(frame, estimator.fit_predict(table_of(frame)))
    assert np.abs(errors[0]).max() < 0.0005
    assert np.abs(errors[1]).max() <= 2 / 300


def test_strewn_rows_make_one_cluster_and_heavy_tails_make_none():
    frame = study(5, p=8, debris="strewn")
    found = MixtureClustering().fit(frame.iloc[:, :8])
    assert found.n_clusters_ == 5
    assert "strewn among the rest" in found.summary()
    assert pd.Series(found.labels_[frame.z < 0]).value_counts(normalize=True).iloc[0] > 0.98
    assert np.bincount(found.recut(12).labels_[frame.z < 0]).max() > 0.95 * (frame.z < 0).sum()
    rng = np.random.default_rng(0)
    for p, nu in (2, 2), (5, 4):
        rows = rng.normal(size=(10_000, p)) / np.sqrt(rng.chisquare(nu, (10_000, 1)) / nu)
        rows[:4000, :2] += 8
        assert MixtureClustering().fit(rows).n_clusters_ == 2


def test_a_fit_reaches_the_joint_maximum_of_overlapping_components(tmp_path):
    rng, sizes = np.random.default_rng(0), [300, 900, 500]
    z = np.concatenate(
        [rng.random(n) < share for n, share in zip(sizes, [0.2, 0.5, 0.9], strict=True)]
    )
    rows, samples = rng.normal(size=(len(z), 2)) + 2.0 * z[:, None], np.repeat([0, 1, 2], sizes)
    repeats = rng.integers(0, 3, len(z))
    frame = pd.DataFrame({"x": rows[:, 0], "y": rows[:, 1], "s": samples, "w": repeats})
    table = read_table(frame, sample_column="s", weights="w")
    model = FiniteMixture(2, family="normal", tol=1e-5).fit(table)

    weights, mu, sigma = np.full((3, 2), 0.5), np.array([[2.0, 2], [0, 0]]), [np.eye(2)] * 2
    for _ in range(400):
        joint = np.array(
            [multivariate_normal(*each).logpdf(rows) for each in zip(mu, sigma, strict=True)]
        )
        joint += np.log(weights[samples]).T
        tau = repeats * np.exp(joint - logsumexp(joint, axis=0))
        weights = np.array([tau[:, samples == s].sum(axis=1) for s in range(3)])
        weights /= weights.sum(axis=1, keepdims=True)
        mu = tau @ rows / tau.sum(axis=1, keepdims=True)
        sigma = [np.cov(rows.T, aweights=each, ddof=0) for each in tau]
    assert model.log_likelihood_ == pytest.approx(repeats @ logsumexp(joint, axis=0), abs=2e-3)
    assert model.score(table) * repeats.sum() == pytest.approx(model.log_likelihood_)
    assert (model.converged_, model.n_parameters_) == (True, 13)
    assert np.diff(model.trace_).min() > -1e-6
    model.save(path := tmp_path / "model.json")
    stored = json.loads(path.read_text())
    assert stored["format"] == 2
    np.testing.assert_allclose(
        [s["weights"] for s in stored["samples"]["each"]], weights, atol=2e-3
    )
    loaded = FiniteMixture.load(path)
    np.testing.assert_allclose(
        loaded.predict_proba(read_table(frame, weights="w", like=loaded)),
        model.predict_proba(table),
        atol=5e-3,
    )
    loaded.save(again := tmp_path / "again.json")
    assert again.read_text() == path.read_text()


def test_a_sample_that_the_model_fits_badly_is_flagged_and_no_other():
    frame = study(2)
    found = MixtureClustering().fit(table_of(frame))
    later = frame.copy()
    later.loc[(later.s == "s2") & (later.index % 8 == 0), "m0"] += 25
    assert not any(line["remark"] for line in found.assign(frame).quality)
    with pytest.warns(FitWarning, match="Look at 's2' .fits badly"):
        quality = found.assign(later).quality
    assert [line["sample"] for line in quality if line["remark"]] == ["s2"]
