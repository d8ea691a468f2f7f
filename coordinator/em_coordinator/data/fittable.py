"""Refuse rows that no mixture can be fitted to, before any time is spent on them."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from em_coordinator.data.rows import HeldRows, Rows, concatenated, gather
from em_coordinator.data.subsets import RandomRows
from em_shared.arrays import Array, Integers
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.messages import Message, Setting, Term, counted, listed, quoted

# A subset clears nearly all data. Only what it cannot clear is read in full.
_SUBSET_ROWS = 4096
_CHUNK_CELLS = 1 << 20
# A column that the others give to this share of its spread leaves Σ a condition number of 1e12.
_COLLINEAR = 1e-6
# In Python the caller chooses the columns of X.
_WITH_COLUMNS, _WITH_EXCLUDE = Term(" with --columns", ""), Term(" with --exclude", "")
_DIAGONAL = Setting.COVARIANCE.at("diag")


class FittableCheck:
    """A subset clears nearly all data. It never condemns any: the rest gets its say first."""

    def __init__(self, data: Rows, columns: Sequence[str]) -> None:
        self._data, self._columns = data, columns
        self._cleared: set[tuple[bool, bool]] = set()  # apart from the number of components

    def __call__(self, g: int, full_covariance: bool, may_be_flat: bool = False) -> None:
        """With a ridge the rows may be flat. Only an empty column is then refused."""
        kind = full_covariance, may_be_flat

        def check(block: Block) -> None:
            used = np.arange(len(block)) if block.weights is None else np.flatnonzero(block.weights)
            check_enough(len(used), g)
            if kind not in self._cleared:
                check_fittable(block.rows, self._columns, g, block.weights, *kind)
            elif not may_be_flat:
                _check_distinct(block.rows, used, g)

        try:
            check(subset := self._subset)
        except InputError:
            if len(subset) == self._data.facts.n:
                raise
            check(concatenated([subset, gather(self._data, partial(_witnesses, g))]))
        self._cleared.add(kind)

    @cached_property
    def _subset(self) -> Block:
        if isinstance(self._data, HeldRows):
            return self._data.block
        facts = self._data.facts
        return gather(self._data, RandomRows(facts, max(_SUBSET_ROWS, 4 * facts.p), 0))


def _witnesses(g: int, block: Block) -> Integers:
    """A few rows that vary in each way that the block does: its extremes, g rows that differ,
    and rows that span its flat."""
    from scipy.linalg import qr

    rows = block.rows
    if not len(rows):
        return np.arange(0)
    holes = np.isnan(rows)
    raised, lowered = np.where(holes, np.inf, rows + 0.0), np.where(holes, -np.inf, rows)
    distinct = np.unique(raised.view(f"V{8 * rows.shape[1]}").ravel(), return_index=True)[1]
    found = [raised.argmin(axis=0), lowered.argmax(axis=0), distinct[:g]]
    if len(whole := np.flatnonzero(~holes[:, ~holes.all(axis=0)].any(axis=1))):
        centred = np.nan_to_num(rows[whole] - rows[whole[0]])
        spread = np.abs(centred).max(axis=0)
        pivots = qr((centred / np.where(spread > 0, spread, 1)).T, mode="r", pivoting=True)[1]
        found += [whole[:1], whole[pivots[: rows.shape[1]]]]
    return np.unique(np.concatenate(found))


def check_fittable(
    rows: Array,
    columns: Sequence[str],
    g: int,
    weights: Array | None = None,
    full_covariance: bool = True,
    may_be_flat: bool = False,
) -> None:
    """Raise InputError unless g components can be fitted to the rows of positive weight."""
    used = np.arange(len(rows)) if weights is None else np.flatnonzero(weights > 0)
    n, p = len(used), rows.shape[1]
    check_enough(n, g)
    full_covariance, least_range = full_covariance and not may_be_flat, -1 if may_be_flat else 0
    if full_covariance and n <= p:
        text = (
            "The data has {} and {}, but a full Σ needs more rows than columns. "
            "Choose fewer{}, or use {}."
        )
        raise InputError(
            Message(text, counted(n, "row"), counted(p, "column"), _WITH_COLUMNS, _DIAGONAL)
        )
    subset = used
    if n > (size := max(_SUBSET_ROWS, 4 * p)):
        subset = used[np.random.default_rng(0).choice(n, size, replace=False)]

    if not (_ranges(rows, subset) > least_range).all():
        flat = [columns[j] for j in np.flatnonzero(~(_ranges(rows, used) > least_range)).tolist()]
        if flat:
            text = (
                "There is nothing to fit in {}: constant or empty in the rows that are used. "
                "Leave such columns out{}."
            )
            raise InputError(Message(text, listed(flat), _WITH_EXCLUDE))
    if not may_be_flat:
        _check_distinct(rows, used, g)
    if full_covariance and (tied := _collinear_columns(rows, used, subset)):
        names = [columns[j] for j in tied]
        text = (
            "Columns {} are collinear: {} follows from the rest, so Σ is singular. "
            "Leave one of them out{}, or use {}."
        )
        raise InputError(Message(text, listed(names), quoted(names[-1]), _WITH_EXCLUDE, _DIAGONAL))


def _check_distinct(rows: Array, used: Integers, g: int) -> None:
    if len(set(np.nan_to_num(rows[used[: 8 * g], 0]).tolist())) >= g:  # as it nearly always is
        return
    if (distinct := _count_distinct(rows, used, g)) < g:
        text = "The data has only {}, too few for {:,} components. Lower {components}."
        raise InputError(Message(text, counted(distinct, "distinct row"), g))


def check_enough(n: int, g: int) -> None:
    """Of the rows that have a positive weight."""
    if n < max(g, 2):
        # scikit-learn's callers look for its own name of the number.
        rows = counted(n, "row"), Term("", f" (n_samples = {n})")
        if n < 2:
            text = "The data has {}{} of positive weight, too few for a fit. Give more rows."
            raise InputError(Message(text, *rows))
        text = "The data has only {}{}, too few for {:,} components. Lower {components}."
        raise InputError(Message(text, *rows, g))


def _chunks(rows: Array, used: Integers) -> Iterator[Array]:
    step = max(_CHUNK_CELLS // rows.shape[1], _SUBSET_ROWS)
    return (rows[used[start : start + step]] for start in range(0, len(used), step))


def _ranges(rows: Array, used: Integers) -> Array:
    """(p,) largest less smallest value; NaN for a column with no value."""
    ends = [(np.fmin.reduce(c), np.fmax.reduce(c)) for c in _chunks(rows, used)]
    lows, highs = zip(*ends, strict=True)
    return np.asarray(np.fmax.reduce(highs) - np.fmin.reduce(lows))


def _count_distinct(rows: Array, used: Integers, enough: int) -> int:
    """The number of distinct rows, or any number from `enough` up."""
    seen = np.empty(0, f"V{8 * rows.shape[1]}")
    for chunk in _chunks(rows, used):
        # Rows are compared as bytes, so zero and NaN each need a single spelling.
        plain = np.ascontiguousarray(np.where(np.isnan(chunk), np.inf, chunk + 0.0), np.float64)
        seen = np.union1d(seen, plain.view(seen.dtype).ravel())
        if len(seen) >= enough:
            break
    return len(seen)


def _collinear_columns(rows: Array, used: Integers, subset: Integers) -> list[int]:
    """Columns that obey one linear relation in every row that has them all; or none."""
    holes = np.isnan(rows[subset])
    # With many holes few rows are complete: test the fullest columns that enough rows share.
    order = np.argsort(holes.sum(axis=0), kind="stable")
    complete = (~np.logical_or.accumulate(holes[:, order], axis=1)).sum(axis=0)
    among = sorted(order[complete > np.arange(1, len(order) + 1)].tolist())
    if len(among) < 2:
        return []
    rulers = np.array([_ruler(rows[:, j], used, subset) for j in among])
    tied = np.arange(len(among))
    # The last pass sees rows that the others pass over for a hole in some unrelated column.
    for which, narrow in (subset, False), (used, True), (used, True):
        chunks = (chunk[:, np.take(among, tied)] for chunk in _chunks(rows, which))
        found = _relation(chunks, *rulers[tied].T)
        if not len(found):
            return []
        if narrow:
            tied = tied[found]
    return [among[j] for j in tied] if len(tied) > 1 else []


def _ruler(column: Array, used: Integers, subset: Integers) -> tuple[float, float, float]:
    """The median, the median deviation that is not zero, and the rounding of a stored value."""
    values = column[subset]
    if not np.fmax.reduce(values) > np.fmin.reduce(values):
        values = column[used]
    values = values[~np.isnan(values)]
    centre = _median(values)
    deviations = np.abs(values - centre)
    # Values that came as float32 use only 24 bits. So do whole numbers, which are exact.
    single = not (np.ldexp(np.frexp(values)[0], 24) % 1).any() and (values % 1).any()
    rounding = abs(centre) * 2.0 ** (-23 if single else -51)
    return centre, _median(deviations[deviations > 0]), rounding


def _median(values: Array) -> float:
    """The upper one. NumPy's own costs more to call than this takes on a small table."""
    return float(np.sort(values)[len(values) // 2])


def _relation(chunks: Iterator[Array], centre: Array, scale: Array, rounding: Array) -> Integers:
    """The first column that a constant and earlier columns give, after those that it needs."""
    triangle = np.zeros((len(centre) + 1, len(centre) + 1))
    for chunk in chunks:
        standard = (chunk[~np.isnan(chunk).any(axis=1)] - centre) / scale
        points = np.column_stack([np.ones(len(standard)), standard])
        # Scaling a whole row keeps any linear relation, and takes an outlier's leverage away.
        points /= np.abs(points).max(axis=1, keepdims=True)
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, points]), mode="r"))
    lengths = np.linalg.norm(triangle, axis=0)
    # A large offset costs digits, so an exact relation holds only to that rounding.
    tolerance = np.clip(np.maximum.accumulate(rounding / scale), _COLLINEAR, 1e-3)
    dependent = np.flatnonzero(np.abs(np.diag(triangle))[1:] <= tolerance * lengths[1:])
    if not len(dependent):
        return dependent
    j = dependent[0] + 1
    shares = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j])) * lengths[:j]
    return np.append(np.flatnonzero(shares[1:] > 10 * tolerance[j - 1] * lengths[j]), j - 1)
