"""The orthant stage for q >= 4: one quasi-Monte Carlo pass gives P and all the moments.

Each point draws V, then Z one coordinate at a time from its truncated normal (Genz 1992), under
the proposal of `proposal.py`. The lanes hold points. Even and odd points belong to two independent
shifts of one lattice, and the gap between their means measures the error.
"""

import math
from typing import NamedTuple

import numpy as np

from em_shared.arrays import Array
from em_shared.kernels import proposal
from em_shared.kernels.compiling import Indices, Vector, inline, kernel, separate
from em_shared.kernels.elementary import exp, log
from em_shared.kernels.gram import GRAM_ROWS, add_gram
from em_shared.kernels.lanes import (
    LANES,
    Lanes,
    absolute,
    count_from,
    floor,
    largest,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
    where,
)
from em_shared.kernels.lattice import GENERATOR
from em_shared.kernels.layout import (
    DRIFT,
    IMPOSSIBLE,
    KAPPA,
    LOG_GAMMA_PEAK,
    LOG_JOINT,
    MEAN_LOG_V,
    MEAN_V,
    NEGLIGIBLE,
    SHARE,
    VARIANCE,
    Task,
    Terms,
    Tile,
    padded,
)
from em_shared.kernels.normal_tail import depth, draw, scaled_cdf
from em_shared.kernels.scratch import clear, take, take_integers

_CHUNK = 128  # points at a time, so that they stay in the first-level cache
_LEAST_POINTS = 16
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

# The rows of _Scratch.values, whose weighted Gram matrix holds every moment.
_ONE, _LOG_V, _ROOT_V, _Z = range(4)
# The rows of _Scratch.stages; from _NOISE on, q of noise and q of λ.
_LOG_WEIGHT, _WEIGHT, _LIMIT, _TILT, _MASS, _DEPTH, _NOISE = range(7)


class _Scratch(NamedTuple):
    matrices: Array  # of the proposal
    vectors: Array
    values: Array  # of the points in hand
    stages: Array
    gram: Array


@inline
def _mix(value: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    value += _GOLDEN
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@inline
def _uniform(stream: np.uint64, axis: int, points: int, first: int) -> Lanes:
    """One coordinate of the points from `first` on: shifted, then folded by the tent map."""
    bits = _mix(stream + np.uint64(axis) * _GOLDEN)
    half = count_from(0.0) * 0.5
    shift = where(half > floor(half), float(bits >> np.uint64(32)), float(np.uint32(bits)))
    position = (floor(half) + first // 2) * (GENERATOR[axis] * (2.0 / points))
    position += (shift + 0.5) * 2.0**-32  # the half keeps every point off 0 and 1
    return absolute(2.0 * (position - floor(position)) - 1.0)


@kernel
def _draw_scale(
    scratch: _Scratch, scalars: Array, lane: int, stream: np.uint64, points: int, first: int
) -> None:
    """Draw log V from a skewed logistic, which has a closed inverse, and reweight it exactly."""
    values, stages, kappa = scratch.values, scratch.stages, scalars[KAPPA]
    centre, shape = (
        scratch.vectors[proposal.CENTRE, 0, lane],
        scratch.vectors[proposal.SHAPE, 0, lane],
    )
    size = min(points, _CHUNK)
    if kappa == 0.0:
        for at in range(0, size, LANES):
            store(values, (_LOG_V, at), splat(0.0))
            store(values, (_ROOT_V, at), splat(1.0))
            store(stages, (_LOG_WEIGHT, at), splat(0.0))
            store(stages, (_WEIGHT, at), splat(1.0))
        return
    # A little wider than the gamma on both sides, so that the weights fade out at the ends.
    width = 0.65 / math.sqrt(shape)
    left, right = width + 0.7 / shape, width / (1.0 + 0.5 * width)
    location = 2.0 * math.log(centre) - 1.0 / (3.0 * shape) + (left - right) * math.log(2.0)
    for at in range(0, size, LANES):
        u = _uniform(stream, 0, points, first + at)
        log_v = location + left * log(u) - right * log(1.0 - u)
        root = exp(0.5 * log_v)
        store(values, (_LOG_V, at), log_v)
        store(values, (_ROOT_V, at), root)
        log_density = scalars[LOG_GAMMA_PEAK] + (0.5 / kappa) * ((1.0 - root * root) + log_v)
        store(stages, (_LOG_WEIGHT, at), log_density)
        store(stages, (_WEIGHT, at), (left + (right - left) * u) / (u * (1.0 - u)))


@kernel
def _draw_coordinates(
    scratch: _Scratch, lane: int, stream: np.uint64, points: int, first: int
) -> None:
    """Each stage is its own short loop, so that the processor overlaps the iterations."""
    values, stages, vectors = scratch.values, scratch.stages, scratch.vectors
    lower, size = scratch.matrices[proposal.LOWER], min(points, _CHUNK)
    q = len(lower)
    for i in range(q):
        for at in range(0, size, LANES):
            away = load(values, (_ROOT_V, at)) - vectors[proposal.CENTRE, 0, lane]
            pull = vectors[proposal.HAZARD, i, lane] - vectors[proposal.HAZARD_FALL, i, lane] * away
            store(stages, (_NOISE + q + i, at), maximum(pull, 0.0))
    for i in range(q):
        for at in range(0, size, LANES):
            room, tilt = vectors[proposal.HEIGHT, i, lane] * load(values, (_ROOT_V, at)), splat(0.0)
            for j in range(i):
                room += lower[i, j, lane] * load(stages, (_NOISE + j, at))
            for j in range(i + 1, q):
                tilt += lower[j, i, lane] * load(stages, (_NOISE + q + j, at))
            store(stages, (_LIMIT, at), room + tilt)
            store(stages, (_TILT, at), tilt)
        for at in range(0, size, LANES):
            store(stages, (_MASS, at), scaled_cdf(load(stages, (_LIMIT, at))))
        for at in range(0, size, LANES):
            u = _uniform(stream, 1 + i, points, first + at)
            store(
                stages,
                (_DEPTH, at),
                depth(load(stages, (_LIMIT, at)), load(stages, (_MASS, at)), u),
            )
        for at in range(0, size, LANES):
            t, tilt = load(stages, (_LIMIT, at)), load(stages, (_TILT, at))
            below, mass = draw(t, load(stages, (_MASS, at)), load(stages, (_DEPTH, at)))
            store(stages, (_NOISE + i, at), tilt - below)
            store(values, (_Z + i, at), maximum(t - below, 0.0))
            exponent = tilt * (below - 0.5 * tilt) - where(t < 0.0, 0.5 * t * t, 0.0)
            store(stages, (_LOG_WEIGHT, at), load(stages, (_LOG_WEIGHT, at)) + exponent)
            store(stages, (_WEIGHT, at), load(stages, (_WEIGHT, at)) * mass)
        if i % 8 == 7 or i == q - 1:  # often enough that the product cannot underflow
            for at in range(0, size, LANES):
                log_mass = log(maximum(load(stages, (_WEIGHT, at)), 1e-300))
                store(stages, (_LOG_WEIGHT, at), load(stages, (_LOG_WEIGHT, at)) + log_mass)
                store(stages, (_WEIGHT, at), splat(1.0))


@kernel
def _sample(
    scratch: _Scratch, scalars: Array, lane: int, stream: np.uint64, points: int
) -> tuple[float, float]:
    """Fill the Gram matrix. Return the log of its unit, and the gap between the two shifts."""
    values, stages, gram, size = scratch.values, scratch.stages, scratch.gram, min(points, _CHUNK)
    log_unit, weights = -1e305, splat(0.0)
    for first in range(0, points, _CHUNK):
        _draw_scale(scratch, scalars, lane, stream, points, first)
        _draw_coordinates(scratch, lane, stream, points, first)
        peak = splat(log_unit)
        for at in range(0, size, LANES):
            peak = maximum(load(stages, (_LOG_WEIGHT, at)), peak)
        rescale, log_unit = math.exp(log_unit - largest(peak)), largest(peak)
        weights *= rescale
        for i in range(len(gram)):
            for j in range(len(gram)):
                gram[i, j] = gram[i, j] * rescale if first else 0.0
        for at in range(0, size, LANES):
            root = exp(minimum(0.5 * (load(stages, (_LOG_WEIGHT, at)) - log_unit), 0.0))
            weights += root * root
            store(values, (_ONE, at), root)
            for i in range(1, len(values)):
                store(values, (i, at), load(values, (i, at)) * root)
        add_gram(values, size, 0.0, gram)
    half = count_from(0.0) * 0.5
    return log_unit, total(where(half > floor(half), weights, -weights))


@kernel
def _integrate_rows(
    work: Vector, terms: Terms, tile: Tile, k: int, rows: Indices, task: Task
) -> None:
    x, state, spread, scalars = tile.x[k], tile.state[k], tile.spread[k], terms.scalars[k]
    q = terms.u_scale.shape[1]
    size = padded(_Z + q, GRAM_ROWS)
    matrices, work = take(work, (proposal.MATRICES, q, q, LANES))
    vectors, work = take(work, (proposal.VECTORS, q, LANES))
    values, work = take(work, (size, _CHUNK))
    stages, work = take(work, (_NOISE + 2 * q, _CHUNK))
    gram, work = take(work, (size, size))
    heights, work = take(work, (q, LANES))
    scratch = _Scratch(matrices, vectors, values, stages, gram)
    clear(values)
    for at in range(0, len(rows), LANES):
        count = min(LANES, len(rows) - at)
        for i in range(q):
            for lane in range(LANES):
                heights[i, lane] = x[1 + i, rows[at + min(lane, count - 1)]]
        proposal.order_coordinates(terms.correlation[k], heights, matrices, vectors)
        proposal.find_tilt(scalars[KAPPA], matrices, vectors)
        for lane in range(count):
            row = rows[at + lane]
            # Error falls about as 1/points, so points ∝ share^(2/3) spends them best.
            halvings = int(-state[SHARE, row] * (2.0 / 3.0 / math.log(2.0)))
            points = max(task.points >> halvings, _LEAST_POINTS)
            stream = _mix(_mix(np.uint64(task.key + tile.number[row])) + np.uint64(k))
            log_unit, gap = _sample(scratch, scalars, lane, stream, points)
            inverse = 1.0 / gram[_ONE, _ONE]
            mean_v = max(gram[_ROOT_V, _ROOT_V] * inverse, 1e-290)
            state[LOG_JOINT, row] += log_unit - math.log(inverse * points)
            state[VARIANCE, row] = (gap * inverse) ** 2
            state[MEAN_V, row] = mean_v
            state[DRIFT, row] = gram[_LOG_V, _ONE] * inverse - scalars[MEAN_LOG_V]
            for i in range(q):
                a, scale = int(vectors[proposal.ORDER, i, lane]), vectors[proposal.SCALE, i, lane]
                x[1 + a, row] = scale * gram[_Z + i, _ROOT_V] * inverse / mean_v
                for j in range(i + 1):
                    b = int(vectors[proposal.ORDER, j, lane])
                    second = (
                        gram[_Z + i, _Z + j] * inverse * scale * vectors[proposal.SCALE, j, lane]
                    )
                    value = second - mean_v * x[1 + a, row] * x[1 + b, row]
                    spread[max(a, b) * (max(a, b) + 1) // 2 + min(a, b), row] = value


@separate
def integrate_sampled(work: Vector, terms: Terms, tile: Tile, width: int, task: Task) -> None:
    """For all the task's components. Each row's likeliest one goes first, whichever task has it,
    since its density bounds the others' shares far better than any formula."""
    state, g = tile.state, len(tile.state)
    leaders, work = take_integers(work, (width,))
    rows, work = take_integers(work, (width + 1,))
    for row in range(width):
        leaders[row], highest = -1, -math.inf
        for k in range(g):
            if state[k, SHARE, row] > NEGLIGIBLE and state[k, DRIFT, row] > highest:
                leaders[row], highest = k, state[k, DRIFT, row]
    for turn in range(g + task.stop - task.first):
        k, count = turn if turn < g else task.first + turn - g, 0
        for row in range(width):
            rows[count], leader = row, leaders[row]
            if turn < g:
                count += leader == k
            elif leader != k and state[k, SHARE, row] > NEGLIGIBLE:
                share = state[k, DRIFT, row] - state[leader, LOG_JOINT, row]
                share = max(min(share, state[k, SHARE, row]), task.least_share)
                state[k, SHARE, row] = share if share > task.cutoff else IMPOSSIBLE
                count += share > task.cutoff
        if count:
            _integrate_rows(work, terms, tile, k, rows[:count], task)
