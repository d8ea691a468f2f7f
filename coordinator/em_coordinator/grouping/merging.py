"""Merging components into a tree: the nearest first, and last across a valley in the density.

It needs only the mixture and the number of rows behind it.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from em_coordinator.grouping.tree import Tree
from em_shared import distribution
from em_shared.arrays import Array, Flags, Integers
from em_shared.mixture import Mixture

# A window is a quarter of the way between two groups' means. A narrower one holds too few rows to
# tell a valley from chance, and a wider one fills the valley in.
_WINDOW, _PLACES = 0.125, np.linspace(0, 1, 13)
# A valley is clear if its window holds under this share of the lower peak's rows, and if its groups
# lie farther apart than the halves of a uniform law.
_CLEAR_SHARE, _APART = 0.8, math.sqrt(12)
_CLEAR_ERRORS, _LEAST_ERRORS = 2.5, 2.0  # by which it must also fall short of that peak
_CHANCE_ROWS = 10.0  # added to both counts, so that a few rows make no deep valley
_DEEPEST = 20.0  # Beyond this ratio of the counts, distance alone orders the merges.
# Below about so many rows, a group's distance counts for less: it may be a tail, or chance.
_SMALL_ROWS, _SMALL_POWER = 200.0, 0.25


class Valley(NamedTuple):
    """The expected rows in a window, on the line that best separates two groups."""

    bottom: float
    peak: float  # the lower of those on its two sides
    separation: float  # of the means, in units of the two groups' own spread

    @property
    def errors(self) -> float:
        """How many standard errors deep it is; 0 if it would not be clear with any rows."""
        is_deep = self.bottom < _CLEAR_SHARE * self.peak and self.separation > _APART
        return (self.peak - self.bottom) / math.sqrt(self.peak + self.bottom) if is_deep else 0.0

    @property
    def depth(self) -> float:
        return min((self.peak + _CHANCE_ROWS) / (self.bottom + _CHANCE_ROWS), _DEEPEST)


@dataclass(frozen=True, eq=False)
class _Group:
    node: int
    members: Integers
    rows: float
    mean: Array
    covariance: Array  # (p, p), or compact

    def joined(self, other: "_Group", node: int) -> "_Group":
        rows, gap = self.rows + other.rows, other.mean - self.mean
        share, between = other.rows / rows, np.outer(gap, gap) if self.is_full else gap * gap
        covariance = (1 - share) * (self.covariance + share * between) + share * other.covariance
        members = np.concatenate([self.members, other.members])
        return _Group(node, members, rows, self.mean + share * gap, covariance)

    @property
    def is_full(self) -> bool:
        return self.covariance.ndim == 2


class Moments(NamedTuple):
    """Of each component, as if its tails were normal: heavy ones may have none."""

    rows: Array  # (g,)
    means: Array  # (g, p)
    covariances: Array  # (g, p, p), or compact
    boosts: Array  # (g,) how many of `rows` each real row stands for

    @staticmethod
    def of(mixture: Mixture, n: float, boosts: Array | None = None) -> "Moments":
        light = replace(mixture, nu=np.full(mixture.g, np.inf))
        if mixture.is_compact:
            covariances = mixture.sigma + (1 - 2 / np.pi) * (mixture.delta**2).sum(axis=2)
        else:
            covariances = distribution.covariances(light)
        boosts = np.ones(mixture.g) if boosts is None else boosts
        return Moments(n * mixture.weights, distribution.means(light), covariances, boosts)

    def select(self, components: Flags) -> "Moments":
        return Moments(*(each[components] for each in self))

    def grouped(self, groups: Integers | None = None) -> Mixture:
        """One normal component for each group of these, or for all."""
        parts, groups = [], np.zeros(len(self.rows), np.int64) if groups is None else groups
        for members in map(np.flatnonzero, groups == np.unique(groups)[:, None]):
            whole = reduce(lambda a, b: a.joined(b, 0), map(self.group, members.tolist()))
            parts.append((whole.rows, whole.mean, whole.covariance))
        rows, means, covariances = map(np.array, zip(*parts, strict=True))
        no_skew, nu = np.empty((*means.shape, 0)), np.full(len(rows), np.inf)
        return Mixture(rows / rows.sum(), means, covariances, no_skew, nu).expanded()

    def group(self, k: int) -> _Group:
        return _Group(k, np.array([k]), self.rows[k], self.means[k], self.covariances[k])

    def distances(self) -> Array:
        """(g, g) between the means, in units of the pooled covariance."""
        pooled = np.tensordot(self.rows / self.rows.sum(), self.covariances, 1)
        centred = self.means - self.means[0]
        if pooled.ndim == 1:
            places = centred / np.sqrt(pooled)
        else:
            places = np.linalg.solve(np.linalg.cholesky(pooled), centred.T).T
        return np.array([np.linalg.norm(places - each, axis=1) for each in places])

    def valley(self, one: _Group, other: _Group) -> Valley:
        gap, spread = other.mean - one.mean, one.covariance + other.covariance
        line = np.linalg.solve(spread, gap) if one.is_full else gap / spread
        if not (length := line @ gap) > 0:
            return Valley(0.0, 0.0, 0.0)
        line, members = line / length, np.concatenate([one.members, other.members])
        own = self.covariances[members]
        widths = np.sqrt(own @ line @ line if one.is_full else own @ (line * line))
        offsets = _PLACES[:, None] - (self.means[members] - one.mean) @ line
        inside = ndtr((offsets + _WINDOW) / widths) - ndtr((offsets - _WINDOW) / widths)
        counts = inside @ self.rows[members] + 1e-300
        highest = np.maximum.accumulate
        peaks = np.minimum(highest(counts), highest(counts[::-1])[::-1])
        lowest = (counts / peaks).argmin()
        places = [lowest, int((counts == peaks[lowest]).argmax())]
        # They are given as the counts of real rows that would be as sure.
        variances = inside[places] @ (self.rows * self.boosts)[members] + 1e-300
        bottom, peak = counts[places] / max(variances.sum() / counts[places].sum(), 1)
        return Valley(float(bottom), float(peak), math.sqrt(2 * length))


def tree_of(moments: Moments) -> Tree:
    """Average linkage, with each distance stretched by the depth of the valley between the groups.

    The cut lies below the first merge across a clear valley.
    """
    g = len(moments.rows)
    groups = [*map(moments.group, range(g))]
    distances, rows = np.maximum(moments.distances(), 1e-9), moments.rows.copy()
    np.fill_diagonal(distances, np.inf)
    # A valley only adds to a cost, so it is looked for only once its pair would otherwise be next.
    costs = _plain_costs(distances, rows[:, None], rows)
    valleys: dict[tuple[int, int], Valley] = {}  # by nodes
    merges: list[tuple[int, int, float, int]] = []
    while len(merges) < g - 1:
        i, j = divmod(int(costs.argmin()), g)
        pair = min(groups[i].node, groups[j].node), max(groups[i].node, groups[j].node)
        if pair not in valleys:
            valleys[pair] = moments.valley(groups[i], groups[j])
            costs[i, j] = costs[j, i] = costs[i, j] * valleys[pair].depth
            continue
        height = max(costs[i, j], merges[-1][2] if merges else 0.0)
        groups[i] = groups[i].joined(groups[j], g + len(merges))
        merges.append((*pair, height, len(groups[i].members)))
        mean = (rows[i] * distances[i] + rows[j] * distances[j]) / groups[i].rows
        rows[i] = groups[i].rows
        for matrix, value in (distances, mean), (costs, _plain_costs(mean, rows[i], rows)):
            matrix[i] = matrix[:, i] = value
            matrix[j] = matrix[:, j] = np.inf
    errors = np.array([valleys[left, right].errors for left, right, _, _ in merges])
    # More components make more valleys by chance, so one must be surer before any is believed.
    sure = max(math.sqrt(3 * math.log(g)), _LEAST_ERRORS)
    suggested = (
        g - int((errors > min(sure, _CLEAR_ERRORS)).argmax()) if (errors > sure).any() else 1
    )
    return Tree(np.array(merges, np.float64).reshape(-1, 4), suggested, suggested)


def _plain_costs(distances: Array, rows: Array, other_rows: Array) -> Array:
    smallness = 1 + _SMALL_ROWS / rows + _SMALL_ROWS / other_rows
    return np.asarray(distances * smallness**-_SMALL_POWER)
