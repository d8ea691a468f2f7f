"""Rows that are strewn thinly among the populations, such as debris, make one cluster of their own.

No valley parts them from a population, and chance makes valleys among them. Left to the tree, they
would either swell the populations or fall into dozens of clusters.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from em_coordinator.grouping.merging import Moments, tree_of
from em_coordinator.grouping.tree import Tree
from em_shared.arrays import Array, Flags, Integers
from em_shared.mixture import Mixture

# In units of the usual component's width: each of its components, and all of them together.
_WIDE, _WIDE_TOGETHER = 1.25, 3.0
_LEAST_SHARE, _MOST_SHARE, _LEAST_ROWS = 0.003, 0.35, 30
_MOST_COLUMNS, _TESTED_ROWS = 100, 500
# By the distances to their nearest neighbours, its rows fill this share of the volume that a normal
# cloud of their spread does. In many columns that is too near to chance, so this ratio of the
# distances is always enough.
_EVEN_VOLUME, _EVEN_GAPS = 0.5, 0.92


def tree_with_background(
    moments: Moments, rows: Array, components: Callable[[], Integers]
) -> tuple[Tree, Flags]:
    """Also which components are background. `components` gives that of each of the fit's rows."""
    if (is_thin := _thin(moments)).any():
        tree = tree_of(dense := moments.select(~is_thin))
        groups = dense.grouped(tree.clusters(dense.rows))
        if _surrounds(moments.select(is_thin).grouped(), groups) and _is_even(
            rows[is_thin[components()] & ~np.isnan(rows).any(axis=1)]
        ):
            return _grafted(tree, dense.rows, is_thin), is_thin
    return tree_of(moments), np.zeros(len(is_thin), bool)


def _log_widths(covariances: Array) -> Array:
    """The logarithm of each one's geometric mean of its standard deviations."""
    if covariances.ndim == 2:
        return np.asarray(np.log(covariances).mean(axis=1) / 2)
    return np.asarray(np.linalg.slogdet(covariances)[1] / 2 / covariances.shape[1])


def _thin(moments: Moments) -> Flags:
    """The wide components whose density is about as low as that of most wide ones."""
    (g, p), rows = moments.means.shape, moments.rows
    widths = _log_widths(moments.covariances)
    order = np.argsort(widths)
    usual = widths[order][np.searchsorted(np.cumsum(rows[order]), rows.sum() / 2)]
    if p > _MOST_COLUMNS or not (is_wide := widths > usual + math.log(_WIDE)).any():
        return np.zeros(g, bool)
    peaks = np.log(rows) - p * widths
    is_thin = is_wide & (peaks < np.median(peaks[is_wide]) + 1 + 0.4 * p)
    whole = moments.select(is_thin).grouped()
    is_spread = _log_widths(whole.sigma)[0] > usual + math.log(_WIDE_TOGETHER)
    least, most = max(_LEAST_ROWS, _LEAST_SHARE * rows.sum()), _MOST_SHARE * rows.sum()
    return np.asarray(is_thin & is_spread & (least < rows[is_thin].sum() < most))


def _surrounds(whole: Mixture, groups: Mixture) -> bool:
    """The tails of one population surround it too, so there must be several."""
    squares = (((groups.mu - whole.mu) @ whole.whitening[0].T) ** 2).sum(axis=1)
    return bool((squares < whole.p + 3 * math.sqrt(2 * whole.p)).sum() >= 2)


def _is_even(rows: Array) -> bool:
    """Sparse populations, and the tails of dense ones, lie in clumps."""
    if len(rows) < max(_LEAST_ROWS, 2 * rows.shape[1]):
        return False
    rng = np.random.default_rng(0)
    rows = rows[rng.permutation(len(rows))[:_TESTED_ROWS]]

    def usual_gap(points: Array) -> float:
        sphered = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0]
        lengths = (sphered**2).sum(axis=1)
        squares = lengths[:, None] + lengths - 2 * sphered @ sphered.T
        np.fill_diagonal(squares, np.inf)
        return math.sqrt(max(float(np.median(squares.min(axis=1))), 0.0))

    least = min(_EVEN_VOLUME ** (1 / rows.shape[1]), _EVEN_GAPS)
    return usual_gap(rows) > least * usual_gap(rng.standard_normal(rows.shape))


def _grafted(tree: Tree, weights: Array, is_thin: Flags) -> Tree:
    """The thin components merge first. Just above the cut, they join the largest cluster."""
    g, thin = len(is_thin), np.flatnonzero(is_thin).tolist()
    nodes = dict(enumerate(np.flatnonzero(~is_thin).tolist()))  # the dense tree's, in the new one
    merges, sizes = list[list[float]](), [1] * g

    def merged(left: int, right: int, height: float) -> int:
        sizes.append(sizes[left] + sizes[right])
        merges.append([min(left, right), max(left, right), height, sizes[-1]])
        return len(sizes) - 1

    background = thin[0]
    for other in thin[1:]:
        background = merged(background, other, tree.linkage[0, 2])
    largest = int(tree.tops[tree.clusters(weights) == 0][0])
    for step, (left, right, height, _) in enumerate(tree.linkage.tolist()):
        if step == tree.g - tree.suggested:
            nodes[largest] = merged(nodes[largest], background, height)
        nodes[tree.g + step] = merged(nodes[int(left)], nodes[int(right)], height)
    count = tree.suggested + 1
    return replace(tree, linkage=np.array(merges, np.float64), count=count, suggested=count)
