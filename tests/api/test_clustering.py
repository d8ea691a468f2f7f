"""MixtureClustering, on simulated groups whose truth is known."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from scipy.cluster import hierarchy
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from multinode_em import (
    FiniteMixture,
    InputError,
    MixtureClustering,
    plots,
    read_example,
    read_table,
)
from tests.support.cases import random_mixture, simulate, with_holes


# One form keeps the many small searches short.
@parametrize_with_checks([MixtureClustering(covariance_type="tied")])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def skewed():
    """Four skewed, heavy-tailed groups, each of which takes many normal components."""
    rows, classes = simulate(random_mixture("cfust", 4, 3, gap=14.0, skew=2.5), 12_000)
    return rows, classes, MixtureClustering().fit(rows)


def test_skewed_groups_are_found_whole_and_counted(skewed):
    rows, classes, found = skewed
    assert found.n_clusters_ == 4
    assert found.mixture_.n_components_ > 40
    assert adjusted_rand_score(classes, found.labels_) > 0.97
    assert (np.diff(np.bincount(found.labels_)) < 0).all()
    assert found.mixture_.log_likelihood_ == pytest.approx(found.mixture_.score_samples(rows).sum())


def test_a_clusters_posterior_is_that_of_its_components(skewed):
    rows, _, found = skewed
    expected = found.mixture_.predict_proba(rows) @ np.eye(4)[found.component_clusters_]
    np.testing.assert_allclose(found.predict_proba(rows), expected, atol=1e-14)
    np.testing.assert_array_equal(found.labels_, expected.argmax(axis=1))
    np.testing.assert_array_equal(found.predict(rows), found.labels_)


@pytest.mark.parametrize("k", [1, 2, 7, 20])
def test_a_recut_is_scipys_cut_of_the_tree(skewed, k):
    rows, _, found = skewed
    assert hierarchy.is_valid_linkage(found.linkage_)
    assert hierarchy.is_monotonic(found.linkage_)
    nodes = [{i} for i in range(len(found.linkage_) + 1)]
    live = set(range(len(nodes)))
    for left, right, _, size in found.linkage_[: len(nodes) - k].astype(int):
        live = live - {left, right} | {len(nodes)}
        nodes.append(nodes[left] | nodes[right])
        assert len(nodes[-1]) == size
    other = found.recut(k)
    groups = {frozenset(np.flatnonzero(other.component_clusters_ == c)) for c in range(k)}
    assert groups == {frozenset(nodes[i]) for i in live}
    np.testing.assert_array_equal(other.labels_, other.predict(rows))
    assert (other.n_clusters_, found.n_clusters_) == (k, 4)


def test_it_is_stored_whole(skewed, tmp_path):
    rows, _, found = skewed
    found.save(path := tmp_path / "model.json")
    for again in MixtureClustering.load(path), pickle.loads(pickle.dumps(found)):
        np.testing.assert_array_equal(again.linkage_, found.linkage_)
        np.testing.assert_array_equal(again.recut(6).predict(rows), found.recut(6).labels_)
        assert again.summary() == found.summary()
    assert FiniteMixture.load(path).n_components_ == found.mixture_.n_components_
    path.write_text(path.read_text().replace('"count": 4', '"count": 400'))
    with pytest.raises(InputError, match="'clusters' is no tree"):
        MixtureClustering.load(path)
    found.mixture_.save(path)
    with pytest.raises(InputError, match="has no tree"):
        MixtureClustering.load(path)


@pytest.mark.parametrize(("n", "p"), [(300, 2), (300, 5), (50_000, 4)])
def test_one_skewed_heavy_tailed_cloud_is_one_cluster(n, p):
    rng = np.random.default_rng(n + p)
    rows = np.abs(rng.standard_normal((n, p))) @ (3 * rng.standard_normal((p, p)))
    rows = (rows + rng.standard_normal((n, p))) / np.sqrt(rng.gamma(2, 0.5, (n, 1)))
    assert MixtureClustering().fit(rows).n_clusters_ == 1


@pytest.mark.parametrize(("n", "p", "k"), [(150, 2, 3), (6000, 10, 25), (1200, 150, 4)])
def test_round_groups_are_counted(n, p, k):
    rows, classes = make_blobs(n, p, centers=k, random_state=n)
    assert adjusted_rand_score(classes, MixtureClustering().fit_predict(rows)) == 1


@pytest.mark.parametrize("seed", range(3))
def test_thirty_rows_in_a_hundred_thousand_are_a_cluster(seed):
    rng = np.random.default_rng(seed)
    classes = rng.permutation(np.repeat([0, 1, 2], [70_000, 29_970, 30]))
    rows = 10 * np.eye(3, 6)[classes] + rng.standard_normal((len(classes), 6))
    np.testing.assert_array_equal(MixtureClustering(random_state=seed).fit_predict(rows), classes)


@pytest.mark.parametrize("n", [150, 6000])
def test_a_far_row_is_flagged_and_takes_no_cluster(n):
    rows, classes = make_blobs(n, 4, centers=3, random_state=1)
    rows[0], rows[1] = 1e6, -300
    found = MixtureClustering(3).fit(rows)
    assert adjusted_rand_score(classes[2:], found.labels_[2:]) == 1
    assert np.flatnonzero(found.is_far(rows)).tolist() == [0, 1]


def test_the_steps_of_a_scale_are_no_valleys():
    classes = np.arange(3000) % 3
    noise = 0.7 * np.random.default_rng(0).standard_normal((3000, 4))
    answers = np.round(np.array([[1, 1, 5, 5], [5, 5, 1, 1], [1, 5, 1, 5]])[classes] + noise)
    assert adjusted_rand_score(classes, MixtureClustering().fit_predict(answers.clip(1, 5))) > 0.99


def test_holes_weights_units_and_flat_columns_change_nothing(skewed):
    rows, classes, found = skewed
    scaled = MixtureClustering().fit(rows * [1024, 1, 2.0**-20])
    assert adjusted_rand_score(found.labels_, scaled.labels_) > 0.999
    flat = np.c_[rows, np.ones(len(rows)), rows.sum(axis=1)]
    for each in with_holes(rows, 0.05), flat:
        assert adjusted_rand_score(classes, MixtureClustering(4).fit_predict(each)) > 0.95
    for unit in 1, 1e-6:
        kept = MixtureClustering().fit(rows, sample_weight=unit * (classes < 3))
        assert (kept.n_clusters_, len(kept.labels_)) == (3, len(rows))


def test_the_athletes_fall_into_the_two_sexes():
    found = MixtureClustering().fit(table := read_example("ais"))
    assert found.n_clusters_ == 2
    assert adjusted_rand_score(table.truth, found.labels_) > 0.8
    assert "chosen by BIC among 126 candidates" in found.summary()


def test_each_choice_can_be_overridden(skewed):
    rows, classes, _ = skewed
    options = {"n_components": 10, "family": "skew-t", "covariance_type": "diag", "max_iter": 20}
    found = MixtureClustering(4, prior=False, **options).fit(rows)
    mixture = found.mixture_
    assert (mixture.family_, mixture.covariance_type_) == ("skew-t", "diag")
    assert (mixture.n_components_, mixture.n_iter_) == (10, 20)
    assert adjusted_rand_score(classes, found.labels_) > 0.9


@pytest.mark.parametrize("copies", [2, 500])
def test_more_clusters_than_distinct_rows_are_refused(copies):
    rows = np.tile([[0.0, 1], [5, 2], [3, 9]], (copies, 1))
    with pytest.raises(InputError, match="n_clusters is 4, but the data has only 3 distinct rows"):
        MixtureClustering(4).fit(rows)
    assert len(set(MixtureClustering(3).fit_predict(rows))) == 3


def test_the_plots_show_the_medians_the_sizes_and_islands_apart(skewed):
    rows, _, found = skewed
    rows, found = rows[:2000], found.recut(12)
    labels = found.predict(rows)
    heat = plots.heat_map(found, rows, ax=Figure().add_subplot())
    order = [int(text.get_text()) for text in heat.get_yticklabels()]
    redness = [patch.get_facecolor()[0] - patch.get_facecolor()[2] for patch in heat.patches[:12]]
    medians = [np.median(rows[labels == k, 0]) for k in order]
    assert np.corrcoef(redness, medians)[0, 1] > 0.95
    assert len(heat.lines) == 11
    bars = plots.sizes(found, rows, ax=Figure().add_subplot()).patches
    shares = [10 ** bar.get_xy()[:, 0].max() for bar in bars]
    np.testing.assert_allclose(shares, np.bincount(labels) / 20)
    islands = [line.get_xydata() for line in plots.islands(found, rows).lines]
    tree = hierarchy.linkage(np.concatenate(islands), "single")
    own = np.repeat(range(12), [*map(len, islands)])
    touching = hierarchy.fcluster(tree, 0.05, "distance")
    assert all(len(set(own[touching == each])) == 1 for each in set(touching))
    assert len(plots.clusters(found, rows, [0, 2], ax=Figure().add_subplot()).lines) == 12


def in_a_line(n):
    rows = np.random.default_rng(n).standard_normal((n, 2))
    rows[:, 0] += 10 * (classes := np.arange(n) % 3)
    return rows, classes


@pytest.mark.parametrize("n", [150, 600, 30_000])
@pytest.mark.parametrize(("every", "value"), [(100_000, 1e6), (100, -99_999)])
def test_wild_cells_and_codes_do_not_hide_the_groups(n, every, value):
    rows, classes = in_a_line(n)
    rows[7::every, 0] = value
    labels, is_tame = MixtureClustering().fit_predict(rows), rows[:, 0] != value
    assert adjusted_rand_score(classes[is_tame], labels[is_tame]) > 0.99


def test_ordinary_rows_are_not_flagged_and_a_recut_outlasts_a_change_to_them():
    rows, _ = in_a_line(2000)
    found = MixtureClustering().fit(rows)
    assert not found.is_far(rows).any()
    rows[:] = 0
    np.testing.assert_array_equal(found.recut(3).labels_, found.labels_)


def test_a_small_table_may_have_more_than_nine_clusters():
    rows, classes = make_blobs(450, 5, centers=15, center_box=(-40, 40), random_state=0)
    assert adjusted_rand_score(classes, MixtureClustering().fit_predict(rows)) == 1


def test_an_anndata_goes_in_and_labels_come_back_for_its_obs():
    rows = np.random.default_rng(0).normal(size=(1200, 2)) + 9 * (np.arange(1200) % 3 == 0)[:, None]
    obs = pd.DataFrame({"depth": np.arange(1200.0)}, index=[f"c{i}" for i in range(1200)])
    cells = anndata.AnnData(sparse.csr_matrix(rows[::-1]), obs=obs, layers={"scaled": rows})
    third = np.arange(1200) % 3 == 0
    np.testing.assert_array_equal(MixtureClustering().fit(cells).labels_, third[::-1])
    found = MixtureClustering().fit(read_table(cells, layer="scaled", where="depth >= 3"))
    cells.obs["cluster"] = found.assign(cells).categories
    assert cells.obs.cluster[:3].isna().all()
    assert cells.obs.cluster[3:].tolist() == [str(int(each)) for each in third[3:]]
    np.testing.assert_array_equal(found.predict(cells), np.r_[[-1] * 3, third[3:]])
    assert np.isnan(found.predict_proba(cells)).any(axis=1).tolist() == [True] * 3 + [False] * 1197
    with pytest.raises(InputError, match="An array has no samples"):
        found.assign(rows)
