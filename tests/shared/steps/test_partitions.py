import numpy as np
import pytest
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist

from em_shared.block import Block
from em_shared.families import FAMILIES, Constraints
from em_shared.integral import Lattice
from em_shared.steps import ward
from em_shared.steps.burn_in import BurnIn, Start
from em_shared.steps.k_means import Points, k_means, nearest, renumbered


def blobs(n, p, g, gap, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % g
    return gap * rng.standard_normal((g, p))[labels] + rng.standard_normal((n, p)), labels


def assert_same_partition(one, other):
    np.testing.assert_array_equal(one == one[:, None], other == other[:, None])


@pytest.mark.parametrize(("n", "p"), [(2, 1), (3, 2), (16, 1), (17, 5), (200, 3), (60, 40)])
def test_every_cut_of_wards_tree_is_scipys(n, p):
    rows = blobs(n, p, 3, 2.0)[0]
    tree, cuts = ward.ward_tree(rows), hierarchy.cut_tree(hierarchy.ward(rows))
    for g in range(1, n + 1):
        assert_same_partition(ward.cut(tree, g), cuts[:, n - g])


def test_wards_tree_joins_equal_rows_first():
    kinds = np.random.default_rng(0).integers(9, size=100)
    tree = ward.ward_tree(np.c_[kinds % 3, kinds // 3])
    assert_same_partition(ward.cut(tree, 9), kinds)
    assert [len(set(ward.cut(tree, g))) for g in range(1, 101)] == [*range(1, 101)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n", "p", "g"), [(9, 1, 1), (33, 1, 2), (50, 2, 5), (100, 7, 8)])
def test_k_means_ends_where_lloyds_step_changes_nothing(n, p, g, seed):
    rows = blobs(n, p, 3, 1.5, seed)[0]
    clusters = k_means(Points(rows), g, np.random.default_rng(seed))
    assert set(clusters) == set(range(g))
    centres = np.array([rows[clusters == k].mean(axis=0) for k in range(g)])
    np.testing.assert_array_equal(cdist(rows, centres).argmin(axis=1), clusters)


@pytest.mark.parametrize("seed", range(5))
def test_k_means_seeds_each_of_many_clear_clusters(seed):
    rows, labels = blobs(300, 4, 12, 100.0)
    assert_same_partition(k_means(Points(rows), 12, np.random.default_rng(seed)), labels)


def test_k_means_makes_no_more_clusters_than_there_are_distinct_rows():
    kinds = np.arange(20) % 3
    assert_same_partition(k_means(Points(kinds[:, None]), 5, np.random.default_rng(0)), kinds)


@pytest.mark.parametrize("g", [1, 2, 7])
def test_the_nearest_centre(g):
    rows, centres = blobs(37, 3, 2, 1.0)[0], blobs(g, 3, 1, 1.0, seed=1)[0]
    np.testing.assert_array_equal(nearest(Points(rows), centres), cdist(rows, centres).argmin(1))


def test_clusters_are_numbered_as_they_appear():
    assert renumbered(np.array([4, 4, 0, 2, 0, 4]), 5).tolist() == [0, 0, 1, 2, 1, 0]


@pytest.mark.filterwarnings("ignore")  # NumPy's, of overflow
@pytest.mark.parametrize("value", [np.nan, 1.7e308])
def test_every_kind_of_start_fails_cleanly_on_a_column_without_distances(value):
    rows = blobs(60, 3, 3, 5.0)[0]
    rows[:, 1] = value
    rules = Constraints(FAMILIES["t"])
    job = BurnIn(Block(rows), rules, 3, 0, None, np.full(3, 1e-6), 2, True, Lattice())
    assert all(job(Start(number)).failure for number in range(33))
