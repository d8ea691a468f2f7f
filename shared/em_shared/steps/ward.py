"""Ward's tree, by the nearest-neighbour chain on centroids (Murtagh 1983).

It keeps no table of distances, and on a few hundred rows takes a tenth of SciPy's time.
"""

import math

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.errors import DegenerateError
from em_shared.kernels.compiling import Entry, Indices, Matrix, Vector, kernel
from em_shared.kernels.lanes import LANES, count_from, largest, load, minimum, splat, store, where
from em_shared.kernels.layout import padded
from em_shared.kernels.scratch import clear, take, take_integers, with_work

_FARTHEST = 1e140  # sums of squares stay finite


def ward_tree(rows: Array) -> Integers:
    """(n - 1, 2) the merges from the lowest up: a row of the cluster that ends, and the other's."""
    if not np.abs(rows).max() < _FARTHEST:  # A cluster with no nearest one would merge with itself.
        raise DegenerateError("a column has no values, or values too large to compare")
    merges, heights = np.empty(2 * (len(rows) - 1), np.int64), np.empty(len(rows) - 1)
    with_work(_grow, np.ascontiguousarray(rows, np.float64), merges, heights)
    return merges.reshape(-1, 2)[np.argsort(heights, kind="stable")]


def cut(tree: Integers, g: int) -> Integers:
    """For each row, one row of its cluster when g clusters are left."""
    tops, merges = np.arange(len(tree) + 1), tree[: max(len(tree) + 1 - g, 0)]
    tops[merges[:, 0]] = merges[:, 1]
    while not np.array_equal(higher := tops[tops], tops):
        tops = higher
    return tops


@kernel
def _nearest(centres: Matrix, sizes: Vector, count: int, own: int, costs: Vector) -> int:
    """Set the cost of merging this cluster with each, and return the cheapest other one."""
    least, best = splat(math.inf), splat(0.0)
    for at in range(0, count, LANES):
        square, size, number = splat(0.0), load(sizes, (at,)), count_from(at)
        for j in range(len(centres)):
            gap = load(centres, (j, at)) - centres[j, own]
            square += gap * gap
        cost = square * (size * sizes[own] / (size + sizes[own]))
        cost = where((number < count) & ((number < own) | (number > own)), cost, math.inf)
        store(costs, (at,), cost)
        best, least = where(cost < least, number, best), minimum(cost, least)
    return int(-largest(where(least > -largest(-least), -math.inf, -best)))


@Entry
def _grow(work: Vector, rows: Matrix, merges: Indices, heights: Vector) -> None:
    n, p = rows.shape
    centres, work = take(work, (p, padded(n, LANES)))  # The living clusters come first.
    vectors, work = take(work, (2, padded(n, LANES)))
    indices, work = take_integers(work, (2, n + 1))
    sizes, costs, names, chain, length = vectors[0], vectors[1], indices[0], indices[1], 0
    clear(centres)
    clear(sizes)
    for i in range(n):
        sizes[i], names[i] = 1.0, i
        for j in range(p):
            centres[j, i] = rows[i, j]
    for count in range(n, 1, -1):
        if not length:
            chain[0], length = 0, 1
        while True:
            one = chain[length - 1]
            other = _nearest(centres, sizes, count, one, costs)
            # Rounding could make the chain go in a circle, so its length ends it too.
            if length > 1 and (length >= count or not costs[other] < costs[chain[length - 2]]):
                break
            chain[length], length = other, length + 1
        other, length, last = chain[length - 2], length - 2, count - 1
        merges[2 * (n - count)], merges[2 * (n - count) + 1] = names[one], names[other]
        heights[n - count], share = costs[other], sizes[one] / (sizes[one] + sizes[other])
        sizes[other] += sizes[one]
        for j in range(p):
            centres[j, other] += share * (centres[j, one] - centres[j, other])
            centres[j, one] = centres[j, last]
        sizes[one], names[one] = sizes[last], names[last]
        for i in range(length):
            if chain[i] == one or chain[i] == other:
                length = 0
            chain[i] = one if chain[i] == last else chain[i]
