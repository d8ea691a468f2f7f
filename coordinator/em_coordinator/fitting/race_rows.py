"""The rows that the starts run on, and what they tell of how finely the data is recorded."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from em_coordinator.data.rows import HeldRows, Rows, concatenated, gather
from em_coordinator.data.subsets import RandomRows
from em_shared.arrays import Array, Integers, evenly_by_weight
from em_shared.block import Block

# A draw misses a small, distant group. So it is joined by this share of its size in the rows that
# lie farthest from any of a few common centres.
_FAR_SHARE = 0.02
_VERY_FAR = 10  # times the least squared distance of those
_CENTRES = 16
_COMMON = 0.005  # of the draw, at least, lies nearest to such a centre

# In units of the resolution, which is 0.05 of a step. The density's peak is then one over the step:
# at the rounding's own variance, step²/12, it would pay to give each value a component.
_ROUNDING_SPREAD = (2 * np.pi) ** -0.5 / 0.05
_LEAST_FLOOR = 1e-4  # of a column's spread; below it, the sums would lose their digits
_PILE_SHARE, _LIMIT_SHARE = 0.02, 0.1
_FEW_LEVELS = 10
_REPEATED_ROWS = 2000  # at least so many stand for weighted ones, in the search for a pile


@dataclass(frozen=True, eq=False)
class RaceRows:
    block: Block  # its weights are in units of a row
    is_whole: bool

    @staticmethod
    def of(rows: Rows, chosen: RandomRows) -> tuple["RaceRows", "RaceRows"]:
        """For families with normal tails, and for those whose tails may be heavy."""
        if rows.facts.n <= chosen.size:
            block = rows.block if isinstance(rows, HeldRows) else gather(rows, chosen)
            return (whole := RaceRows(rows.facts.in_rows(block), True)), whole
        light, heavy = map(rows.facts.in_rows, _with_far_rows(rows, chosen, gather(rows, chosen)))
        return RaceRows(light, False), RaceRows(heavy, False)

    @cached_property
    def resolution(self) -> Array:
        """(p,) a component narrower than this in a column has collapsed."""
        from em_shared.steps.collapse import resolution

        return resolution(self._columns)

    @cached_property
    def floor(self) -> Array:
        """(p,) about the variance that rounding alone gives each column."""
        known = np.nan_to_num(self._columns - self._medians[:, None])
        spread = np.median(np.abs(known), axis=1)
        spread = np.where(spread > 0, spread, np.abs(known).mean(axis=1))
        return np.asarray(
            np.maximum(_ROUNDING_SPREAD * self.resolution, _LEAST_FLOOR * spread) ** 2
        )

    @cached_property
    def has_pile(self) -> bool:
        """Whether many rows share a value that is a group of its own, not a matter of rounding.

        Such a value lies well apart from the rest, or else at the limit of just one column.
        """
        columns, weights = self._columns, self.block.weights
        if weights is not None and self.is_whole and weights.min() < weights.max():
            chosen = evenly_by_weight(weights, max(len(weights), _REPEATED_ROWS))
            columns = np.sort(self.block.rows[chosen].T)
        least = max(int(_PILE_SHARE * columns.shape[1]), 2 * (len(columns) + 1))
        later = columns[:, least:]
        suspects = (later == columns[:, : later.shape[1]]).any(axis=1)
        kinds = [_pile_in(column[~np.isnan(column)], least) for column in columns[suspects]]
        return "apart" in kinds or kinds.count("limit") == 1

    @cached_property
    def _columns(self) -> Array:
        """Each one sorted, so its holes come last."""
        return np.sort(np.ascontiguousarray(self.block.rows.T, np.float64))

    @cached_property
    def _medians(self) -> Array:
        counts = np.count_nonzero(~np.isnan(self._columns), axis=1)
        return np.asarray(self._columns[np.arange(len(counts)), counts // 2])


def _pile_in(column: Array, least: int) -> str:
    """Where the commonest value of a sorted column lies, if it is far commoner than the others."""
    firsts = np.flatnonzero(np.r_[True, column[1:] != column[:-1]])
    values, counts = column[firsts], np.diff(firsts, append=len(column))
    top = counts.argmax()
    if len(values) < _FEW_LEVELS or counts[top] < least or counts[top] < 5 * np.median(counts):
        return ""  # A column of a few levels has no pile.
    gaps = np.sort(np.abs(column - values[top]))[counts[top] :]
    step, near = np.diff(values).min(), gaps[min(counts[top], len(gaps)) // 10]
    if near > max(0.25 * np.median(gaps), 4 * step):
        return "apart"
    is_at_limit = top in (0, len(values) - 1) and counts[top] > _LIMIT_SHARE * len(column)
    return "limit" if is_at_limit and counts[top] > 5 * np.partition(counts, -2)[-2] else ""


def _with_far_rows(rows: Rows, chosen: RandomRows, draw: Block) -> list[Block]:
    """The far rows stand for themselves alone, so they weigh less than those of the draw.

    Heavy tails make a very distant group cheap to ignore, and at such a weight it would lose to a
    component that fits the draw's noise. In the second block, it keeps its whole weight.
    """
    from em_shared.steps.k_means import Points, k_means

    filled = np.ma.masked_invalid(draw.rows) if draw.patterns else draw.rows
    middle, spread = (np.ma.filled(each, 0) for each in (filled.mean(axis=0), filled.std(axis=0)))
    scale = 1 / np.where(spread > 0, spread, np.inf)
    standard = np.nan_to_num((draw.rows - middle) * scale)
    members = k_means(Points(standard), _CENTRES, np.random.default_rng(0)) == np.c_[:_CENTRES]
    members = members[members.mean(axis=1) >= _COMMON]
    centres = members @ standard / members.sum(axis=1, keepdims=True)
    count = int(_FAR_SHARE * chosen.size)
    distances_of = partial(_distances, middle, scale, centres)
    parts = list(rows.scan(partial(_farthest, distances_of, count)))
    distances = np.concatenate([each for each, _ in parts])
    order = np.sort(np.argsort(-distances, kind="stable")[:count])
    edge = distances[order].min()
    order, near = order[distances[order] > edge], np.flatnonzero(distances_of(draw.rows) <= edge)
    far, rest = concatenated(block for _, block in parts).take(order), draw.take(near)
    whole = concatenated([rest, far])
    shares = np.repeat([1, len(draw) / rows.facts.n], [len(rest), len(far)])
    is_very_far = np.r_[np.zeros(len(rest), bool), distances[order] > _VERY_FAR * edge]
    own = 1.0 if whole.weights is None else whole.weights
    return [
        replace(whole, weights=own * each) for each in (shares, np.maximum(shares, is_very_far))
    ]


def _distances(middle: Array, scale: Array, centres: Array, rows: Array) -> Array:
    """Squared, to the nearest centre. They keep few digits, so how rows are cut does not matter."""
    standard = (rows - middle) * scale
    standard[np.isnan(standard)] = 0
    scores = centres @ standard.T
    scores -= 0.5 * (centres**2).sum(axis=1, keepdims=True)
    squares = np.einsum("ij,ij->i", standard, standard) - 2 * scores.max(axis=0)
    return np.asarray(np.minimum(squares, 1e38).astype(np.float32))


def _farthest(distances_of: "partial[Array]", count: int, block: Block) -> tuple[Array, Block]:
    distances = distances_of(block.rows)
    chosen: Integers = np.arange(len(block))
    if len(block) > count:
        chosen = np.sort(np.argpartition(distances, -count)[-count:])
    return distances[chosen], block.take(chosen)
