"""The first partitions of the race. None of them depends on the columns' units."""

from enum import Enum

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.block import Block

_LLOYD_STEPS = 15
_TREE_ROWS = 1000  # a tree costs the square of its rows


class Taming(Enum):
    """How far wild values are drawn in: to so many ranges beyond this quantile."""

    CLOSE = 0.25, 2.0  # suits heavy tails
    LOOSE = 0.05, 3.0
    NONE = 0.0, 1.0  # finds a small, distant cluster


def tamed(rows: Array, taming: Taming = Taming.LOOSE) -> Array:
    """Rows for starting from: holes are filled, and wild values drawn in to the bulk."""
    holes, (tail, ranges) = np.isnan(rows), taming.value
    quantile = np.nanquantile if holes.any() else np.quantile
    low, middle, high = quantile(rows, [tail, 0.5, 1 - tail], axis=0)
    reach = np.where(high > low, ranges * (high - low), np.inf)
    return np.clip(np.where(holes, middle, rows), low - reach, high + reach)


def partition(rows: Array, g: int, number: int, rng: np.random.Generator) -> Integers:
    """Partition `number` of the sequence. The kinds take turns, the most reliable first."""
    if g == 1:
        return np.zeros(len(rows), dtype=np.int64)
    spread = rows.std(axis=0)
    standard = (rows - rows.mean(axis=0)) / np.where(spread > 0, spread, 1)
    method, sphere = _KINDS[number % len(_KINDS)]
    clusters = method(_sphered(standard) if sphere else standard, g, rng)
    # Numbered by first appearance, so that equal partitions are equal arrays.
    _, firsts, dense = np.unique(clusters, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[dense].astype(np.int64)


def regrouped(rows: Array, log_joint: Array, rng: np.random.Generator) -> Integers:
    """The partition in which one component's rows go elsewhere, and another's are cut in two."""
    g = log_joint.shape[1]
    dissolved = rng.integers(g)
    clusters = np.where(np.arange(g) == dissolved, -np.inf, log_joint).argmax(axis=1)
    members = np.flatnonzero(clusters == rng.choice(clusters))
    halves = partition(rows[members], 2, int(rng.integers(2)), rng)
    clusters[members[halves == 1]] = dissolved
    return np.asarray(clusters)


def agreeing_with_labels(clusters: Integers, block: Block, g: int) -> Integers:
    """Renumber the clusters to match the known labels, and put those rows where they belong."""
    if block.labels is None:
        return clusters
    from scipy.optimize import linear_sum_assignment

    known = block.labels >= 0
    table = np.zeros((g, g))
    np.add.at(table, (clusters[known], block.labels[known]), 1)
    renumbered = linear_sum_assignment(table, maximize=True)[1][clusters]
    return np.where(known, block.labels, renumbered)


def _sphered(standard: Array) -> Array:
    """Sphering shows clusters that lie side by side along one dominant direction."""
    values, vectors = np.linalg.eigh(standard.T @ standard / len(standard))
    return np.asarray(standard @ (vectors / np.sqrt(np.maximum(values, 1e-10))))


def _nearest(points: Array, centres: Array) -> Integers:
    from scipy.cluster import vq  # slow to import, and a coordinator of workers never needs it

    return np.asarray(vq.vq(points, centres, check_finite=False)[0])


def _k_means(points: Array, g: int, rng: np.random.Generator) -> Integers:
    """Greedy k-means++ seeds (Arthur and Vassilvitskii 2007), then Lloyd's steps.

    SciPy's own drivers are not used: they warn through global state, which threads share.
    """
    centres = points[rng.integers(len(points), size=1)]
    distance = ((points - centres[0]) ** 2).sum(axis=1)
    while len(centres) < g and distance.any():
        candidates = points[rng.choice(len(points), size=2, p=distance / distance.sum())]
        options = [np.minimum(distance, ((points - c) ** 2).sum(axis=1)) for c in candidates]
        best = int(np.argmin([option.sum() for option in options]))
        centres, distance = np.vstack([centres, candidates[best]]), options[best]
    clusters = _nearest(points, centres)
    for _ in range(_LLOYD_STEPS):
        previous, clusters = clusters, _nearest(points, _means(points, clusters))
        if np.array_equal(previous, clusters):
            break
    return clusters


def _means(points: Array, clusters: Integers) -> Array:
    members = clusters == np.unique(clusters)[:, None]
    return np.asarray(members @ points / members.sum(axis=1, keepdims=True))


def _ward(points: Array, g: int, rng: np.random.Generator) -> Integers:
    """Cut Ward's tree of most of the rows, so that each turn gives another tree."""
    from scipy.cluster import hierarchy

    size = min(max(len(points) * 4 // 5, min(len(points), 2 * g)), _TREE_ROWS)
    chosen = rng.permutation(len(points))[:size]
    cut = hierarchy.fcluster(hierarchy.ward(points[chosen]), g, "maxclust") - 1
    clusters = _nearest(points, _means(points[chosen], cut))
    clusters[chosen] = cut
    return clusters


def _random_centres(points: Array, g: int, rng: np.random.Generator) -> Integers:
    return _nearest(points, points[rng.permutation(len(points))[:g]])


def _random_rows(points: Array, g: int, rng: np.random.Generator) -> Integers:
    return np.asarray(rng.permutation(len(points)) % g)


def _shells(points: Array, g: int, rng: np.random.Generator) -> Integers:
    """Split one cluster into a core and a halo, for components that differ in spread alone."""
    clusters = _k_means(points, g - 1, rng)
    members = np.flatnonzero(clusters == rng.choice(clusters))
    radius = ((points[members] - np.median(points[members], axis=0)) ** 2).sum(axis=1)
    clusters[members[radius > np.quantile(radius, rng.uniform(0.2, 0.8))]] = g - 1
    return clusters


_KINDS = (
    (_k_means, False),
    (_k_means, True),
    (_ward, False),
    (_k_means, False),
    (_random_centres, False),
    (_ward, True),
    (_k_means, False),
    (_random_rows, False),
    (_shells, True),
    (_k_means, True),
    (_random_centres, True),
)
