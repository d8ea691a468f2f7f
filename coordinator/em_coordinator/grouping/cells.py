"""Cutting the rows into cells, one for each component, and drawing a balanced sample of them.

EM seldom moves a component to another population, so the start decides which ones get any. Plain
k-means spends most cells on the large populations. Here the rows that it sees are drawn by their
distance from rough centres, as for a coreset (Lucic, Faulkner, Krause and Feldman 2018).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from em_coordinator.data.rows import Rows, concatenated, gather
from em_coordinator.data.subsets import RandomRows, uniform
from em_shared.arrays import Array, Integers
from em_shared.block import Block

_SEEING_ROWS = 5000  # that k-means sees: some 60 for each cell
_EVEN_SHARE = 0.3  # of a row's chance, so that each rough cell is also seen equally often
_MOST_CHANCE = 1e6  # times the usual; it keeps the sums of wild values finite
_TAMED_TAIL, _WILD_ROWS = 0.001, 2  # a column's range leaves out so many at each end
# A range of so many times that of the inner rows is made by codes such as -9999, and not believed.
_INNER_TAIL, _INNER_RANGES = 0.025, 30
_FEW_ROWS = 5
_FINEST = 1e-4  # of that range; it also gives flat rows a likelihood


@dataclass(frozen=True, eq=False)
class _Centres:
    middle: Array  # (p,) it also stands in for a hole
    scale: Array  # (p,)
    places: Array  # (cells, p) on that scale

    def standard(self, rows: Array) -> Array:
        return np.clip(np.nan_to_num((rows - self.middle) * self.scale), -1e12, 1e12)

    def cells(self, standard: Array) -> Integers:
        from em_shared.steps.k_means import Points, nearest

        return nearest(Points(standard), self.places) if len(standard) else np.arange(0)

    def found_in(self, rows: Array, count: int, rng: np.random.Generator) -> "_Centres":
        """There are fewer if the rows have fewer distinct values."""
        from em_shared.steps.k_means import Points, k_means

        cells = k_means(Points(standard := self.standard(rows)), count, rng)
        members = cells == np.unique(cells)[:, None]
        return replace(self, places=members @ standard / members.sum(axis=1, keepdims=True))

    def squares(self, rows: Array) -> tuple[Integers, Array]:
        """Each row's cell and squared distance, in so few digits that no cut changes them."""
        cells = self.cells(standard := self.standard(rows))
        gaps = standard - self.places[cells]
        return cells, np.einsum("ij,ij->i", gaps, gaps).astype(np.float32).astype(np.float64)


def balanced_sample(rows: Rows, cells: int, size: int, seed: int) -> Block:
    """About `size` rows, labelled by cell. Small cells are whole; weights make up the rest."""
    centres = _centres(rows, cells, seed)
    counts, weights = sum(rows.scan(partial(_totals, centres)), np.zeros((2, 1)))
    most = _level(counts, size)
    sample = concatenated(rows.scan(partial(_drawn, centres, most / np.maximum(counts, 1), seed)))
    assert sample.labels is not None
    own = np.ones(len(sample)) if sample.weights is None else sample.weights
    present, labels = np.unique(sample.labels, return_inverse=True)
    factors = weights[present] / np.bincount(labels, own)
    return Block(sample.rows, 0, own * factors[labels], labels)


def _centres(rows: Rows, count: int, seed: int) -> _Centres:
    rng = np.random.default_rng([seed, count])
    draw = gather(rows, RandomRows(rows.facts, _SEEING_ROWS, seed)).rows
    middle, spread = _middles_and_ranges(np.sort(draw.T))
    centres = _Centres(middle, 1 / np.where(spread > 0, spread, np.inf), np.empty(0))
    if rows.facts.n <= _SEEING_ROWS:
        return centres.found_in(draw, count, rng)
    rough = centres.found_in(draw, max(count // 2, 1), rng)
    cells, squares = rough.squares(draw)
    sizes = np.bincount(cells, minlength=len(rough.places)) + 1.0
    even, usual = (
        _EVEN_SHARE * sizes.mean() / sizes,
        float(np.mean(np.sort(squares)[: -2 * _WILD_ROWS])) or 1.0,
    )
    size = min(_SEEING_ROWS, rows.facts.n // 2)
    keys, seen = np.empty(0), np.empty((0, rows.facts.p))
    for more_keys, more in rows.scan(partial(_likeliest, rough, even, usual, size, seed)):
        keys, seen = _first(size, np.concatenate([keys, more_keys]), np.concatenate([seen, more]))
    # A wild row of the draw has a rough centre of its own, and so no great chance.
    return rough.found_in(np.concatenate([seen, draw[sizes[cells] <= _FEW_ROWS]]), count, rng)


def _likeliest(
    rough: _Centres, even: Array, usual: float, size: int, seed: int, block: Block
) -> tuple[Array, Array]:
    """The rows with the smallest exponential keys are a draw by chance, without replacement."""
    cells, squares = rough.squares(block.rows)
    chances = np.minimum(squares / usual, _MOST_CHANCE) + even[cells]
    keys = -np.log1p(-uniform(block.first_row + np.arange(len(block)), seed, 1)) / chances
    return _first(size, keys, block.rows)


def _first(size: int, keys: Array, rows: Array) -> tuple[Array, Array]:
    chosen = np.argpartition(keys, size)[:size] if len(keys) > size else np.arange(len(keys))
    chosen = chosen[np.argsort(keys[chosen], kind="stable")]
    return keys[chosen], rows[chosen]


def _totals(centres: _Centres, block: Block) -> Array:
    """(2, cells) the rows, and their weight."""
    cells, count = centres.cells(centres.standard(block.rows)), len(centres.places)
    return np.array(
        [np.bincount(cells, weights, count) for weights in (None, block.weights)], float
    )


def _level(counts: Array, size: int) -> float:
    """How many rows a cell may keep, so that all keep `size` together."""
    rising = np.sort(counts)
    levels = (size - (np.cumsum(rising) - rising)) / np.arange(len(rising), 0, -1)
    return float(next(iter(levels[levels < rising]), rising[-1]))


def _drawn(centres: _Centres, chances: Array, seed: int, block: Block) -> Block:
    cells = centres.cells(centres.standard(block.rows))
    is_kept = uniform(block.first_row + np.arange(len(block)), seed, 2) < chances[cells]
    return Block(block.rows, 0, block.weights, cells).take(np.flatnonzero(is_kept))


def grain(rows: Array) -> Array:
    """(p,) variances that fill the gaps between the recorded values, which are no valleys."""
    columns = np.sort(rows.T)
    steps = np.array(
        [np.median(each[each > 0]) if (each > 0).any() else 2 for each in np.diff(columns)]
    )
    return np.asarray(np.maximum(steps / 2, _FINEST * _middles_and_ranges(columns, 0.25)[1]) ** 2)


def _middles_and_ranges(columns: Array, tail: float = _INNER_TAIL) -> tuple[Array, Array]:
    """Of sorted columns, whose holes come last.

    A range, unlike a standard deviation, gives more weight to a column with groups than to noise.
    """
    last = np.maximum(np.count_nonzero(~np.isnan(columns), axis=1) - 1, 0)
    edge = np.minimum(np.ceil(_TAMED_TAIL * last).astype(np.int64) + _WILD_ROWS, last // 4)
    inner = np.maximum((tail * last).astype(np.int64), edge)
    least, low, first, middle, third, high, most = (
        np.nan_to_num(columns[np.arange(len(last)), place])
        for place in (0, edge, inner, last // 2, last - inner, last - edge, last)
    )
    ranges = np.where(high > low, high - low, most - least)
    is_stretched = (third > first) & (ranges > _INNER_RANGES * (third - first))
    return middle, np.where(is_stretched, 1.5 * (third - first), ranges)
