"""Refuse rows that no mixture can be fitted to, before any time is spent on them."""

from collections.abc import Iterator, Sequence

import numpy as np

from em_coordinator.data.wording import counted, listed, quoted
from em_shared.arrays import Array, Integers
from em_shared.errors import InputError

# A sample clears nearly all data. Only what it cannot clear is read in full.
_SAMPLE_ROWS = 4096
_CHUNK_CELLS = 1 << 20
# A column that the others give to this share of its spread leaves Σ a condition number of 1e12.
_COLLINEAR = 1e-6


def check_fittable(
    rows: Array,
    columns: Sequence[str],
    g: int,
    weights: Array | None = None,
    full_covariance: bool = True,
) -> None:
    """Raise InputError unless g components can be fitted to the rows of positive weight."""
    used = np.arange(len(rows)) if weights is None else np.flatnonzero(weights > 0)
    n, p = len(used), rows.shape[1]
    if n < 2:
        which = "" if weights is None else " of positive weight"
        raise InputError(
            f"The data has {counted(n, 'row')}{which}, too few for a fit. Give more rows."
        )
    if full_covariance and n <= p:
        raise InputError(
            f"The data has {counted(n, 'row')} and {counted(p, 'column')}, but a full Σ needs "
            "more rows than columns. Choose fewer with --columns, or use --covariance diag."
        )
    sample = used
    if n > (size := max(_SAMPLE_ROWS, 4 * p)):
        sample = used[np.random.default_rng(0).choice(n, size, replace=False)]

    if not (_ranges(rows, sample) > 0).all():
        flat = [columns[j] for j in np.flatnonzero(~(_ranges(rows, used) > 0)).tolist()]
        if flat:
            raise InputError(
                f"There is nothing to fit in {listed(flat)}: constant or empty in the rows that "
                "are used. Leave such columns out with --exclude."
            )
    if _count_distinct(rows, sample, g) < g and (distinct := _count_distinct(rows, used, g)) < g:
        raise InputError(
            f"The data has only {counted(distinct, 'distinct row')}, too few for {g:,} "
            "components. Lower -g."
        )
    if full_covariance and (tied := _collinear_columns(rows, used, sample)):
        names = [columns[j] for j in tied]
        raise InputError(
            f"Columns {listed(names)} are collinear: {quoted(names[-1])} follows from "
            "the rest, so Σ is singular. Leave one of them out with --exclude, or use "
            "--covariance diag."
        )


def _chunks(rows: Array, used: Integers) -> Iterator[Array]:
    step = max(_CHUNK_CELLS // rows.shape[1], _SAMPLE_ROWS)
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


def _collinear_columns(rows: Array, used: Integers, sample: Integers) -> list[int]:
    """Columns that obey one linear relation in every row that has them all; or none."""
    holes = np.isnan(rows[sample])
    # With many holes few rows are complete: test the fullest columns that enough rows share.
    order = np.argsort(holes.sum(axis=0), kind="stable")
    complete = (~np.logical_or.accumulate(holes[:, order], axis=1)).sum(axis=0)
    among = sorted(order[complete > np.arange(1, len(order) + 1)].tolist())
    if len(among) < 2:
        return []
    rulers = np.array([_ruler(rows[:, j], used, sample) for j in among])
    tied = np.arange(len(among))
    # The last pass sees rows that the others pass over for a hole in some unrelated column.
    for which, narrow in (sample, False), (used, True), (used, True):
        chunks = (chunk[:, np.take(among, tied)] for chunk in _chunks(rows, which))
        found = _relation(chunks, *rulers[tied].T)
        if not len(found):
            return []
        if narrow:
            tied = tied[found]
    return [among[j] for j in tied] if len(tied) > 1 else []


def _ruler(column: Array, used: Integers, sample: Integers) -> tuple[float, float, float]:
    """The median, the median deviation that is not zero, and the rounding of a stored value."""
    values = column[sample]
    if not np.nanmax(values) > np.nanmin(values):
        values = column[used]
    values = values[~np.isnan(values)]
    centre = float(np.median(values))
    deviations = np.abs(values - centre)
    # Values that came as float32 use only 24 bits. So do whole numbers, which are exact.
    single = not (np.ldexp(np.frexp(values)[0], 24) % 1).any() and (values % 1).any()
    rounding = abs(centre) * 2.0 ** (-23 if single else -51)
    return centre, float(np.median(deviations[deviations > 0])), rounding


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
