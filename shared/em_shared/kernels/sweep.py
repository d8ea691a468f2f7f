"""The E-step kernel: one sweep over a block, tile by tile, for every family.

Numba compiles it once for each type of `method`, so a fit compiles only the integral it uses.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from numba.extending import overload

from em_shared.kernels import orthant_cone, orthant_line, orthant_sampled
from em_shared.kernels.compiling import INNER_OPTIONS, Entry, kernel
from em_shared.kernels.elementary import decay, exp, log
from em_shared.kernels.gram import add_gram, whiten
from em_shared.kernels.lanes import (
    LANES,
    load,
    maximum,
    splat,
    sqrt,
    store,
    total,
    where,
    with_last_bit_set,
)
from em_shared.kernels.layout import (
    DRIFT,
    IMPOSSIBLE,
    INVERSE_NU,
    LOG_JOINT,
    LOG_PEAK_RATIO,
    LOG_RATIO,
    LOG_SCALE,
    MEAN_LOG_V,
    MEAN_V,
    NEGLIGIBLE,
    RATIO,
    SHARE,
    TAU,
    VARIANCE,
    Output,
    Rows,
    Terms,
    Tile,
)
from em_shared.kernels.shares import bound_shares


class Symmetric(NamedTuple):
    """The method for q = 0: there is no orthant."""

    q: int = 0


class Task(NamedTuple):
    first: int  # the components to integrate and sum over
    stop: int
    key: int  # added to a row's index, it seeds that row's points
    anchor: float  # sums are rounded to multiples of its ulp
    least_share: float  # every component is integrated as if it might own e^this of a row


def _no_orthant(method: Symmetric, terms: Terms, tile: Tile, k: int, width: int, key: int) -> None:
    pass


def _integrate(method: Any, terms: Terms, tile: Tile, k: int, width: int, key: int) -> None:
    """Stands for the stage in _STAGES."""


_STAGES: dict[type, Callable[..., None]] = {
    Symmetric: _no_orthant,
    orthant_line.Line: orthant_line.integrate,
    orthant_cone.Wedge: orthant_cone.integrate_wedge,
    orthant_cone.Cone: orthant_cone.integrate_cone,
    orthant_sampled.Sampled: orthant_sampled.integrate,
}
overload(_integrate, jit_options=INNER_OPTIONS, strict=False)(
    lambda method, terms, tile, k, width, key: _STAGES[method.instance_class]
)


@kernel
def _read(rows: Rows, tile: Tile, start: int, count: int, width: int) -> None:
    """Transpose rows into the tile. The padding repeats the last row, with weight -1."""
    cells, columns = rows.cells, tile.columns
    for at in range(width):
        row = start + min(at, count - 1)
        if len(rows.picks):
            row = rows.picks[row]
        tile.number[at] = row
        tile.weight[at] = -1.0 if at >= count else rows.weights[row] if len(rows.weights) else 1.0
    for j in range(len(rows.columns)):
        column = rows.columns[j]
        for at in range(width):
            columns[j, at] = cells[tile.number[at], column]


@kernel
def _symmetric_part(terms: Terms, tile: Tile, k: int, width: int) -> None:
    """z, the log of the symmetric density, and h."""
    x, state, scalars, skew = tile.x[k], tile.state[k], terms.scalars[k], terms.skew[k]
    (q, p), inverse_nu = skew.shape, scalars[INVERSE_NU]
    whiten(tile.columns, terms.mu[k], terms.whitening[k], width, x, 1 + q)
    for at in range(0, width, LANES):
        distance = splat(0.0)
        for j in range(p):
            z = load(x, (1 + q + j, at))
            distance += z * z
        log_u, drop = decay(distance, inverse_nu)
        store(state, (LOG_JOINT, at), scalars[LOG_SCALE] - (1.0 + p * inverse_nu) * drop)
        ratio = splat(1.0)
        if inverse_nu > 0.0:
            ratio = (1.0 + p * inverse_nu) / (1.0 + inverse_nu * distance)
            store(state, (LOG_RATIO, at), scalars[LOG_PEAK_RATIO] - log_u)
        store(state, (RATIO, at), ratio)
        if q:
            root = sqrt(ratio)
            for i in range(q):
                h = splat(0.0)
                for j in range(p):
                    h += skew[i, j] * load(x, (1 + q + j, at))
                store(x, (1 + i, at), h * root)


@kernel
def _apply_labels(rows: Rows, tile: Tile, width: int) -> None:
    for at in range(width):
        label = rows.labels[tile.number[at]]
        for k in range(len(tile.state)):
            if label >= 0 and k != label:
                tile.state[k, LOG_JOINT, at] = IMPOSSIBLE


@kernel
def _drop_negligible(tile: Tile, k: int, width: int) -> None:
    state = tile.state[k]
    for at in range(0, width, LANES):
        kept = load(state, (SHARE, at)) > NEGLIGIBLE
        store(state, (LOG_JOINT, at), where(kept, load(state, (LOG_JOINT, at)), IMPOSSIBLE))


@kernel
def _normalise(tile: Tile, task: Task, width: int, out: Output) -> None:
    """τ and ℓ. Densities of far rows underflow, so this works in logs."""
    state, likelihood, variance = tile.state, splat(0.0), splat(0.0)
    for at in range(0, width, LANES):
        peak, density = splat(IMPOSSIBLE), splat(0.0)
        for k in range(len(state)):
            peak = maximum(load(state, (k, LOG_JOINT, at)), peak)
        for k in range(len(state)):
            joint = exp(load(state, (k, LOG_JOINT, at)) - peak)
            store(state, (k, TAU, at), joint)
            density += joint
        weight = maximum(load(tile.weight, (at,)), 0.0)
        likelihood += weight * (peak + log(density))
        scale = weight / density
        for k in range(task.first, task.stop):
            tau = load(state, (k, TAU, at)) * scale
            store(state, (k, TAU, at), tau)
            variance += tau * tau * load(state, (k, VARIANCE, at))
    if task.first == 0:  # Of the tasks that share a block, one reports its ℓ.
        out.totals[0] += total(likelihood)
    out.totals[1] += total(variance)


@kernel
def _accumulate(terms: Terms, tile: Tile, k: int, width: int, anchor: float, out: Output) -> None:
    """Scale (1, U, z) by √(τ E[W]), so that one Gram matrix holds the moments."""
    x, state, scalars, u_scale = tile.x[k], tile.state[k], terms.scalars[k], terms.u_scale[k]
    q, p = terms.skew.shape[1:]
    count = tail = splat(0.0)
    for at in range(0, width, LANES):
        tau, ratio = load(state, (TAU, at)), load(state, (RATIO, at))
        owned = tau > 0.0
        mean_v = where(owned, load(state, (MEAN_V, at)), 0.0) if q else splat(1.0)
        count += (tau + anchor) - anchor
        if scalars[INVERSE_NU] > 0.0:
            mean_log = load(state, (LOG_RATIO, at)) + scalars[MEAN_LOG_V] + load(state, (DRIFT, at))
            excess = where(owned, (ratio * mean_v - 1.0) - mean_log, 0.0)
            tail += (tau * (excess * (1.0 / scalars[INVERSE_NU])) + anchor) - anchor
        root = sqrt(tau * mean_v * ratio)
        # A root of exactly 1 would make products tie on the grid, and ties round by order.
        store(x, (0, at), where(root > 0.0, with_last_bit_set(root), 0.0))
        for j in range(1 + q, 1 + q + p):
            store(x, (j, at), load(x, (j, at)) * root)
        if q:
            root = sqrt(tau * mean_v)
            for i in range(q):
                store(x, (1 + i, at), where(owned, load(x, (1 + i, at)), 0.0) * (u_scale[i] * root))
    out.counts[k, 0] += total(count)
    out.counts[k, 1] += total(tail)
    add_gram(x, width, anchor, out.moments[k])
    for i in range(q):
        for j in range(i + 1):
            value = splat(0.0)
            for at in range(0, width, LANES):
                tau = load(state, (TAU, at))
                spread = where(tau > 0.0, load(tile.spread, (k, i * (i + 1) // 2 + j, at)), 0.0)
                value += (tau * (u_scale[i] * u_scale[j] * spread) + anchor) - anchor
            out.moments[k, 1 + i, 1 + j] += total(value)


@kernel
def _take_scores(rows: Rows, tile: Tile, width: int) -> None:
    for k in range(len(tile.state)):
        for at in range(width):
            tile.state[k, LOG_JOINT, at] = rows.log_joint[tile.number[at], k]


@kernel
def _give_scores(terms: Terms, tile: Tile, task: Task, count: int, out: Output) -> None:
    for at in range(count):
        row = tile.number[at]
        for k in range(task.first, task.stop):
            out.log_joint[row, k - task.first] = tile.state[k, LOG_JOINT, at]
            out.variance[row] += tile.state[k, TAU, at] ** 2 * tile.state[k, VARIANCE, at]
            for i in range(out.mean_u.shape[2]):
                scale = terms.u_scale[k, i] / math.sqrt(tile.state[k, RATIO, at])
                out.mean_u[row, k, i] = scale * tile.x[k, 1 + i, at]


def _sweep(method: Any, terms: Terms, rows: Rows, tile: Tile, task: Task, out: Output) -> None:
    g, q = terms.u_scale.shape
    n, size = len(rows.picks) or len(rows.cells), len(tile.weight)
    for start in range(0, n, size):
        count = min(size, n - start)
        width = (count + LANES - 1) // LANES * LANES
        _read(rows, tile, start, count, width)
        for k in range(g):
            _symmetric_part(terms, tile, k, width)
        if len(rows.labels):
            _apply_labels(rows, tile, width)
        if q > 1:
            bound_shares(terms, tile, width, task.least_share)
        for k in range(task.first, task.stop):
            _integrate(method, terms, tile, k, width, task.key)
            if q > 1:
                _drop_negligible(tile, k, width)
        if len(rows.log_joint):
            _take_scores(rows, tile, width)
        _normalise(tile, task, width, out)
        if len(out.log_joint):
            _give_scores(terms, tile, task, count, out)
        else:
            for k in range(task.first, task.stop):
                _accumulate(terms, tile, k, width, task.anchor, out)


sweep = Entry(_sweep)
