"""Cutting the rows into cells, one for each component, and drawing a balanced sample of them.

EM seldom moves a component to another population, so the start decides which ones get any. Plain
k-means spends most cells on the large populations. Here the rows that it sees are drawn by their
distance from rough centres, as for a coreset (Lucic, Faulkner, Krause and Feldman 2018).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from em_coordinator.data.rows import Rows, concatenated, gather
from em_coordinator.data.samples import Samples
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
_CHANCE_ROWS = 3  # that a sample may have in a cell beyond its share
_LEAST_BOOST = 4.0  # A sample is small if the usual row's is so many times as large.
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


def balanced_sample(
    rows: Rows, cells: int, size: int, seed: int, samples: Samples | None = None
) -> tuple[Block, Array]:
    """About `size` rows, labelled by cell. Small cells are whole; weights make up the rest.

    Each of the `samples` has an equal say in where the cells lie, however few its rows. Also gives
    each row's boost, which is part of its weight.
    """
    centres = _centres(rows, cells, seed, samples)
    counts, weights = sum(rows.scan(partial(_totals, centres, samples)), np.zeros((2, 1, 1)))
    count, boosts = counts.shape[1], _boosts(counts)
    # A cell's boosted rows are drawn apart from its others.
    strata = (np.arange(count) + count * (boosts > 1)).ravel()
    sizes = np.bincount(strata, counts.ravel()).astype(np.float64)
    chances = (_level(sizes, size) / np.maximum(sizes, 1))[strata]
    draw = concatenated(rows.scan(partial(_drawn, centres, samples, chances, seed)))
    assert draw.labels is not None
    boost = boosts.ravel()[draw.labels]
    own = boost if draw.weights is None else boost * draw.weights
    present, within = np.unique(strata[draw.labels], return_inverse=True)
    factors = np.bincount(strata, (boosts * weights).ravel())[present] / np.bincount(within, own)
    labels = np.unique(draw.labels % count, return_inverse=True)[1]
    return Block(draw.rows, 0, own * factors[within], labels), boost


def _boosts(counts: Array) -> Array:
    """(samples, cells) A small sample's rows beyond its share of a cell count as in a large one.

    Its population would otherwise be lost in the tail of a large sample's. Its other rows would
    only add noise.
    """
    sizes = counts.sum(axis=1, keepdims=True)
    factors = (sizes**2).sum() / sizes.sum() / np.maximum(sizes, 1)
    expected = sizes * counts.sum(axis=0) / sizes.sum()
    excess = np.maximum(1 - (expected + _CHANCE_ROWS) / np.maximum(counts, 1), 0)
    return np.where(factors > _LEAST_BOOST, 1 + (factors - 1) * excess, 1.0)


def _centres(rows: Rows, count: int, seed: int, samples: Samples | None) -> _Centres:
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
    for more_keys, more in rows.scan(partial(_likeliest, rough, even, usual, samples, size, seed)):
        keys, seen = _first(size, np.concatenate([keys, more_keys]), np.concatenate([seen, more]))
    # A wild row of the draw has a rough centre of its own, and so no great chance.
    return rough.found_in(np.concatenate([seen, draw[sizes[cells] <= _FEW_ROWS]]), count, rng)


def _likeliest(
    rough: _Centres,
    even: Array,
    usual: float,
    samples: Samples | None,
    size: int,
    seed: int,
    block: Block,
) -> tuple[Array, Array]:
    """The rows with the smallest exponential keys are a draw by chance, without replacement."""
    cells, squares = rough.squares(block.rows)
    chances = np.minimum(squares / usual, _MOST_CHANCE) + even[cells]
    if samples is not None:
        chances /= samples.sizes[samples.of_rows(block)]
    keys = -np.log1p(-uniform(block.first_row + np.arange(len(block)), seed, 1)) / chances
    return _first(size, keys, block.rows)


def _first(size: int, keys: Array, rows: Array) -> tuple[Array, Array]:
    chosen = np.argpartition(keys, size)[:size] if len(keys) > size else np.arange(len(keys))
    chosen = chosen[np.argsort(keys[chosen], kind="stable")]
    return keys[chosen], rows[chosen]


def _places(centres: _Centres, samples: Samples | None, block: Block) -> Integers:
    """Each row's place in a table of samples by cells."""
    cells = centres.cells(centres.standard(block.rows))
    return cells if samples is None else cells + len(centres.places) * samples.of_rows(block)


def _totals(centres: _Centres, samples: Samples | None, block: Block) -> Array:
    """(2, samples, cells) the rows, and their weight."""
    shape = 1 if samples is None else len(samples.names), len(centres.places)
    places, size = _places(centres, samples, block), shape[0] * shape[1]
    totals = [np.bincount(places, weights, size) for weights in (None, block.weights)]
    return np.array(totals, np.float64).reshape(2, *shape)


def _level(counts: Array, size: int) -> float:
    """How many rows a cell may keep, so that all keep `size` together."""
    rising = np.sort(counts)
    levels = (size - (np.cumsum(rising) - rising)) / np.arange(len(rising), 0, -1)
    return float(next(iter(levels[levels < rising]), rising[-1]))


def _drawn(
    centres: _Centres, samples: Samples | None, chances: Array, seed: int, block: Block
) -> Block:
    places = _places(centres, samples, block)
    is_kept = uniform(block.first_row + np.arange(len(block)), seed, 2) < chances[places]
    return Block(block.rows, 0, block.weights, places).take(np.flatnonzero(is_kept))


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
