"""k-means, compiled: a library's costs more to call than a whole start takes on a small table."""

import math

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.kernels.compiling import Entry, Indices, Matrix, Vector, kernel
from em_shared.kernels.lanes import LANES, load, minimum, splat, store, total, where
from em_shared.kernels.layout import padded
from em_shared.kernels.matrices import combine
from em_shared.kernels.scratch import clear, copy, take, take_integers, with_work

_LLOYD_STEPS = 15


class Points:
    def __init__(self, rows: Array) -> None:
        self.rows = rows = np.ascontiguousarray(rows, np.float64)
        n, p = rows.shape
        filled = np.concatenate([rows, np.zeros((padded(n, LANES) - n, p))])
        # (groups, p LANES): a few rows at a time, transposed.
        self.groups = filled.reshape(-1, LANES, p).transpose(0, 2, 1).reshape(-1, p * LANES)


def k_means(points: Points, g: int, rng: np.random.Generator) -> Integers:
    """Greedy k-means++ seeds (Arthur and Vassilvitskii 2007), then Lloyd's steps."""
    first, clusters = int(rng.integers(len(points.rows))), np.empty(len(points.rows), np.int64)
    draws = rng.random((g - 1, max(2, g.bit_length() - 1)))  # More centres need more care.
    with_work(_k_means, points.rows, points.groups, first, draws, clusters)
    return clusters


def nearest(points: Points, centres: Array) -> Integers:
    clusters = np.zeros(len(points.rows), np.int64)
    with_work(_assign, points.groups, np.ascontiguousarray(centres, np.float64), clusters)
    return clusters


def renumbered(clusters: Integers, bound: int) -> Integers:
    """By first appearance, so that equal partitions are equal arrays. All are below the bound."""
    result = np.empty(len(clusters), np.int64)
    with_work(_renumber, np.ascontiguousarray(clusters, np.int64), bound, result)
    return result


@Entry
def _renumber(work: Vector, clusters: Indices, bound: int, out: Indices) -> None:
    numbers, work = take_integers(work, (bound,))
    clear(numbers)
    count = 0
    for i in range(len(out)):
        if not numbers[clusters[i]]:
            count += 1
            numbers[clusters[i]] = count
        out[i] = numbers[clusters[i]] - 1


@Entry
def _assign(work: Vector, groups: Matrix, centres: Matrix, clusters: Indices) -> bool:
    """Give each row its nearest centre. Returns whether any had another."""
    (g, p), has_changed = centres.shape, False
    found, work = take(work, (len(groups) * LANES,))
    for group in range(len(groups)):
        least, best = splat(math.inf), splat(0.0)
        for k in range(0, g, 2):  # two at a time, so that neither sum waits for itself
            twin = k + (k + 1 < g)
            one, other = centres[k], centres[twin]
            first = second = splat(0.0)
            for j in range(p):
                value = load(groups, (group, j * LANES))
                first += (value - one[j]) * (value - one[j])
                second += (value - other[j]) * (value - other[j])
            best, least = where(first < least, k, best), minimum(first, least)
            best, least = where(second < least, twin, best), minimum(second, least)
        store(found, (group * LANES,), best)
    for i in range(len(clusters)):
        has_changed |= clusters[i] != int(found[i])
        clusters[i] = int(found[i])
    return has_changed


@kernel
def _closer(groups: Matrix, centre: Vector, now: Vector, out: Vector) -> float:
    """Each row's squared distance once this is a centre too. Returns their sum."""
    result = splat(0.0)
    for group in range(len(groups)):
        square = splat(0.0)
        for j in range(len(centre)):
            gap = load(groups, (group, j * LANES)) - centre[j]
            square += gap * gap
        square = minimum(square, load(now, (group * LANES,)))
        store(out, (group * LANES,), square)
        result += square
    return total(result)


@Entry
def _k_means(
    work: Vector, rows: Matrix, groups: Matrix, first: int, draws: Matrix, clusters: Indices
) -> None:
    (n, p), g = rows.shape, 1
    centres, work = take(work, (len(draws) + 1, p))
    sums, work = take(work, centres.shape)
    counts, work = take(work, (len(centres),))
    squares, work = take(work, (3, len(groups) * LANES))
    now, trial, best = squares[0], squares[1], squares[2]
    for i in range(len(now)):
        now[i] = math.inf if i < n else 0.0
    copy(rows[first], centres[0])
    left = _closer(groups, rows[first], now, now)
    while g < len(centres) and left > 0.0:
        least = math.inf
        for draw in range(draws.shape[1]):
            row, rest = 0, draws[g - 1, draw] * left - now[0]
            while rest >= 0.0 and row < n - 1:
                row += 1
                rest -= now[row]
            remainder = _closer(groups, rows[row], now, trial)
            if remainder < least or not draw:
                least, trial, best = remainder, best, trial
                copy(rows[row], centres[g])
        g, left, now, best = g + 1, least, best, now
    _assign(work, groups, centres[:g], clusters)
    for _ in range(_LLOYD_STEPS):
        clear(sums)
        clear(counts)
        for i in range(n):
            counts[clusters[i]] += 1.0
            into = sums[clusters[i]]
            for j in range(p):
                into[j] += rows[i, j]
        for k in range(g):
            if counts[k]:
                combine(0.0, centres[k], 1.0 / counts[k], sums[k])
        if not _assign(work, groups, centres[:g], clusters):
            break
