"""The first partitions of the race. None of them depends on the columns' units."""

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from em_shared.arrays import Array, Integers, diagonals, evenly_by_weight
from em_shared.block import Block
from em_shared.mixture import Mixture
from em_shared.steps import ward
from em_shared.steps.k_means import Points, k_means, nearest, renumbered
from em_shared.work import TREE_ROWS, WIDEST_SPHERED

_TREE_WORK = 4e6  # a tree's rows, squared, times its columns
_KEPT_LABELS = 4_000_000  # in all the partitions that are kept


class Taming(Enum):
    """How far wild values are drawn in: to so many ranges beyond this quantile."""

    CLOSE = 0.25, 2.0  # suits heavy tails
    LOOSE = 0.05, 3.0
    NONE = 0.0, 1.0  # finds a small, distant cluster


class Tamed:
    """Rows for starting from: holes are filled, and wild values drawn in to the bulk."""

    def __init__(self, rows: Array) -> None:
        self.rows = rows

    @cached_property
    def standard(self) -> Points:
        centred = self.rows - self.rows.mean(axis=0)
        spread = np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(centred))
        centred /= np.where(spread > 0, spread, 1)
        return Points(centred)

    @cached_property
    def sphered(self) -> Points:
        """Sphering shows clusters that lie side by side along one dominant direction."""
        standard = self.standard.rows
        values, vectors = np.linalg.eigh(standard.T @ standard / len(standard))
        return Points(standard @ (vectors / np.sqrt(np.maximum(values, 1e-10))))


class Partitions:
    """Those of one block. The candidates of a search share them, and so may several threads."""

    _latest: ClassVar["WeakKeyDictionary[Block, Partitions]"] = WeakKeyDictionary()

    def __init__(self, block: Block) -> None:
        self._block, self._rows = replace(block), block.rows  # The block itself must be free to go.
        self._tamed: dict[Taming, Tamed] = {}
        self._known: dict[tuple[int, int, int, bool], tuple[Integers, Any]] = {}
        self._trees: dict[tuple[Points, bytes], Integers] = {}

    @classmethod
    def of(cls, block: Block) -> "Partitions":
        if (found := cls._latest.get(block)) is None:
            found = Partitions(block)
            cls._latest = WeakKeyDictionary({block: found})
        return found

    @cached_property
    def repeated(self) -> "tuple[Block, Partitions] | None":
        """As many rows of equal weight, evenly spaced in weight; None if all weigh the same."""
        block = self._block
        if block.weights is None or block.weights.min() == block.weights.max():
            return None
        chosen = evenly_by_weight(block.weights, len(block))
        weights = np.full(len(block), block.weights.mean())
        even = replace(block.take(chosen), weights=weights)
        return even, Partitions(even)

    def tamed(self, taming: Taming = Taming.LOOSE) -> Tamed:
        if taming not in self._tamed:
            quantiles, whole = self._quantiles, self._whole
            (tail, ranges), least, most = taming.value, quantiles[0.0], quantiles[1.0]
            low, high = quantiles[tail], quantiles[1 - tail]
            reach = np.where(high > low, ranges * (high - low), np.inf)
            is_tame = (least >= low - reach).all() and (most <= high + reach).all()
            clipped = whole if is_tame else Tamed(np.clip(whole.rows, low - reach, high + reach))
            self._tamed[taming] = clipped
        return self._tamed[taming]

    def numbered(
        self, g: int, seed: int, number: int, may_sphere: bool
    ) -> tuple[Integers, Callable[[], np.random.Generator]]:
        """The kinds take turns, the most reliable first. Also the rest of its random numbers."""
        method, sphere = _KINDS[number % len(_KINDS)]
        key = g, seed, number, sphere and may_sphere
        if (known := self._known.get(key)) is None:
            rng, tamed = _at(_first_state(seed, number)), self.tamed(taming_of(number))
            if g == 1:
                clusters = np.zeros(len(self._rows), dtype=np.int64)
            else:
                points = tamed.sphered if key[3] else tamed.standard
                clusters = renumbered(method(self, points, g, rng), g)
            if len(self._known) * len(clusters) > _KEPT_LABELS:
                self._known.clear()
                self._trees.clear()
            known = self._known[key] = clusters, rng.bit_generator.state
        return known[0], partial(_at, known[1])

    @cached_property
    def _quantiles(self) -> dict[float, Array]:
        columns = np.sort(np.ascontiguousarray(self._rows.T))  # Holes come last.
        last = np.maximum(np.count_nonzero(~np.isnan(columns), axis=1) - 1, 0)
        shares = sorted({0.5, *(s for each in Taming for s in (each.value[0], 1 - each.value[0]))})
        places, each = np.outer(shares, last), np.arange(len(columns))
        below, above = (columns[each, f(places).astype(np.int64)] for f in (np.floor, np.ceil))
        return dict(zip(shares, below + (above - below) * (places % 1), strict=True))

    @cached_property
    def _whole(self) -> Tamed:
        holes = np.isnan(self._rows)
        filled = np.where(holes, self._quantiles[0.5], self._rows) if holes.any() else self._rows
        return Tamed(np.ascontiguousarray(filled, np.float64))

    def _k_means(self, points: Points, g: int, rng: np.random.Generator) -> Integers:
        return k_means(points, g, rng)

    def _ward(self, points: Points, g: int, rng: np.random.Generator) -> Integers:
        """Cut Ward's tree of most of the rows, so that each turn gives another tree."""
        n, p = points.rows.shape
        most = min(TREE_ROWS, int(math.sqrt(_TREE_WORK / p)), n * 4 // 5)
        chosen = rng.permutation(n)[: min(max(most, 2 * g), n, TREE_ROWS)]
        rows, key = points.rows[chosen], (points, chosen.tobytes())
        if (tree := self._trees.get(key)) is None:
            tree = self._trees[key] = ward.ward_tree(rows)
        cut = renumbered(ward.cut(tree, g), len(rows))
        members = cut == np.arange(cut.max() + 1)[:, None]
        clusters = nearest(points, members @ rows / members.sum(axis=1, keepdims=True))
        clusters[chosen] = cut
        return clusters

    def _random_centres(self, points: Points, g: int, rng: np.random.Generator) -> Integers:
        return nearest(points, points.rows[rng.permutation(len(points.rows))[:g]])

    def _random_rows(self, points: Points, g: int, rng: np.random.Generator) -> Integers:
        return np.asarray(rng.permutation(len(points.rows)) % g)

    def _shells(self, points: Points, g: int, rng: np.random.Generator) -> Integers:
        """Split one cluster into a core and a halo, for components that differ in spread alone."""
        clusters = k_means(points, g - 1, rng)
        members = np.flatnonzero(clusters == clusters[rng.integers(len(clusters))])
        rows = points.rows[members]
        middle = np.sort(rows, axis=0)[[(len(rows) - 1) // 2, len(rows) // 2]].mean(axis=0)
        radius = ((rows - middle) ** 2).sum(axis=1)
        edge = np.sort(radius)[int(rng.uniform(0.2, 0.8) * (len(rows) - 1))]
        clusters[members[radius > edge]] = g - 1
        return clusters


_KINDS = (
    (Partitions._k_means, False),
    (Partitions._k_means, True),
    (Partitions._ward, False),
    (Partitions._k_means, False),
    (Partitions._random_centres, False),
    (Partitions._ward, True),
    (Partitions._k_means, False),
    (Partitions._random_rows, False),
    (Partitions._shells, True),
    (Partitions._k_means, True),
    (Partitions._random_centres, True),
)


_TAMINGS = tuple(Taming)


def taming_of(number: int) -> Taming:
    return _TAMINGS[number % len(_TAMINGS)]


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.rng = np.random.default_rng(0)


_THREAD = _PerThread()


@lru_cache(maxsize=256)
def _first_state(seed: int, number: int) -> Any:
    return np.random.default_rng([seed, number]).bit_generator.state


def _at(state: Any) -> np.random.Generator:
    """This thread's generator, set to a state. A new one costs as much as a small start."""
    _THREAD.rng.bit_generator.state = state
    return _THREAD.rng


class Regrouping:
    """Partitions in which one component's rows go elsewhere, and another's are cut in two."""

    def __init__(self, tamed: Tamed, log_joint: Array) -> None:
        self._rows, (n, self._g) = tamed.rows, log_joint.shape
        every, self._best = np.arange(n), log_joint.argmax(axis=1)
        highest, others = log_joint[every, self._best], log_joint.copy()
        others[every, self._best] = -np.inf
        self._second = others.argmax(axis=1)
        losses = np.bincount(self._best, highest - others[every, self._second], self._g)
        self._least_needed = np.argsort(losses, kind="stable")

    def drawn(self, rng: np.random.Generator) -> Integers:
        # The chance of the r-th least needed falls as 1/r.
        dissolved = self._least_needed[int((self._g + 1) ** rng.random()) - 1]
        clusters = np.where(self._best == dissolved, self._second, self._best)
        members = np.flatnonzero(clusters == clusters[rng.integers(len(clusters))])
        own = Tamed(self._rows[members])
        may_sphere = rng.integers(2) and own.rows.shape[1] <= WIDEST_SPHERED
        halves = k_means(own.sphered if may_sphere else own.standard, 2, rng)
        clusters[members[halves == 1]] = dissolved
        return np.asarray(clusters)


def exchanged(rows: Array, mixture: Mixture, clusters: Integers) -> Integers:
    """Each row where it would add most to the likelihood of normal clusters, refitted to it.

    With few rows for a full sigma, each row bends its own component so far that EM never moves it.
    The two changes of a determinant are exact for one row.
    """
    sizes = np.maximum(np.bincount(clusters, minlength=mixture.g), 2)[:, None]
    whitening = mixture.sigma_whitening
    laws = zip(mixture.mu, whitening, strict=True)  # All at once, they would take g n p numbers.
    squares = np.array([(((rows - mu) @ own.T) ** 2).sum(axis=1) for mu, own in laws])
    left = np.log(np.maximum(1 - squares / (sizes - 1), 1e-9))
    joined = -np.log1p(squares / (sizes + 1))
    peaks = np.log(mixture.weights) + np.log(diagonals(whitening)).sum(axis=1)
    is_own = clusters == np.arange(mixture.g)[:, None]
    return np.asarray((peaks[:, None] + sizes / 2 * np.where(is_own, left, joined)).argmax(axis=0))


def agreeing_with_labels(clusters: Integers, block: Block, g: int) -> Integers:
    """Renumber the clusters to match the known labels, and put those rows where they belong."""
    if block.labels is None:
        return clusters
    from scipy.optimize import linear_sum_assignment

    known = block.labels >= 0
    table = np.zeros((g, g))
    np.add.at(table, (clusters[known], block.labels[known]), 1)
    matched = linear_sum_assignment(table, maximize=True)[1][clusters]
    return np.where(known, block.labels, matched)
