"""The orthant stages for q = 2 and q = 3, as integrals along the orthant's edges.

In whitened coordinates the orthant is a cone, and the density depends on the radius r alone. The
divergence theorem turns P into a flux through the faces and, applied again within each face, into
integrals along the edges. Face i lies at signed distance h_i from the centre; within it, the edge
shared with face j lies at signed distance e_ij from the foot of the perpendicular; x runs along
that edge up to the vertex at k.

    q = 2:  P = [centre inside] - Σ_i 1/2π ∫ S(r) h_i/r² dx
    q = 3:  P = [centre inside] - Σ_i [foot inside face i] sign(h_i) T(-|h_i|)
                + Σ_{i≠j} 1/2π ∫ T(-r)/r h_i e_ij/(e_ij² + x²) dx

Every term belongs to a point of the cone, so none is exponentially larger than P. That keeps the
relative error small in the short tail, where Plackett's identity cancels. The same nodes give
∂P/∂a and the derivatives in h, from which the moments follow.
"""

import math

from em_shared.arrays import Array
from em_shared.kernels import edges
from em_shared.kernels.compiling import Vector, inline, kernel, separate
from em_shared.kernels.elementary import decay, exp, log
from em_shared.kernels.lanes import (
    LANES,
    Lanes,
    absolute,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from em_shared.kernels.layout import DRIFT, KAPPA, LOG_JOINT, MEAN_V, SHARE, T_PEAK, Terms, Tile
from em_shared.kernels.scratch import take
from em_shared.kernels.t_tail import mills

# The rows of `sums`. All but the first are relative to the largest S on the orthant.
_DROP = 0  # minus the log of that S
_MASS = 1  # P
_SLOPE = 2  # ∂P/∂a
_GRADIENT = 3  # three rows: ∂P/∂h_i
_HESSIAN = 6  # nine rows: ∂²P/∂h_i∂h_j
_PRODUCT = 15  # three rows of scratch
_SUM_ROWS = 18

_NOWHERE = 1e299  # the squared distance of a point that is not on the orthant


@inline
def _off_zero(x: Lanes, least: float) -> Lanes:
    """P is continuous where a distance is 0, but its terms jump there."""
    return where(absolute(x) < least, least, x)


@inline
def _height(x: Array, i: int, at: int) -> Lanes:
    # Unequal floors keep the centre off the edges as well as off the faces.
    return _off_zero(load(x, (1 + i, at)), 1e-11 * math.sqrt(2.0 + i))


@inline
def _add(sums: Array, row: int, value: Lanes) -> None:
    store(sums, (row, 0), load(sums, (row, 0)) + value)


@kernel
def _add_face(
    sums: Array, i: int, h: Lanes, met: Lanes, kappa: float, peak: float, table: Array
) -> None:
    """The terms of the whole of face i, in the lanes where `met` is positive."""
    log_u, drop = decay(h * h, kappa)
    root_u = sqrt(1.0 + kappa * h * h)
    factor, slope = mills(absolute(h), root_u, kappa, table)
    power = where(met > 0.0, exp(load(sums, (_DROP, 0)) - drop), 0.0)
    signed = where(h < 0.0, power, -power)
    _add(sums, _MASS, signed * factor)
    _add(sums, _SLOPE, signed * (slope - log_u * factor))
    _add(sums, _GRADIENT + i, peak * power / root_u)


@inline
def _begin(sums: Array, drop: Lanes, lowest_h: Lanes) -> None:
    for row in range(_PRODUCT):
        store(sums, (row, 0), splat(0.0))
    store(sums, (_DROP, 0), drop)
    store(sums, (_MASS, 0), where(lowest_h > 0.0, 1.0, 0.0))


@kernel
def _finish(
    sums: Array, r: Array, kappa: float, x: Array, state: Array, spread: Array, at: int
) -> None:
    """From P and its derivatives to the moments (Tallis 1961, with a gamma scale)."""
    q = len(r)
    mass = maximum(load(sums, (_MASS, 0)), 1e-290)  # all digits may cancel 1e8 scales out
    inverse = 1.0 / mass
    log_p = minimum(log(mass) - load(sums, (_DROP, 0)), 0.0)
    store(state, (LOG_JOINT, at), load(state, (LOG_JOINT, at)) + log_p)
    store(state, (DRIFT, at), load(sums, (_SLOPE, 0)) * inverse)
    mean_v = splat(1.0)
    for i in range(q):
        pull = load(x, (1 + i, at)) * load(sums, (_GRADIENT + i, 0))
        mean_v += kappa * pull * inverse
        for j in range(q):
            if j != i:
                pull += r[i, j] * load(sums, (_HESSIAN + 3 * i + j, 0))
        store(sums, (_HESSIAN + 4 * i, 0), -pull)
    mean_v = maximum(mean_v, 1e-290)
    store(state, (MEAN_V, at), mean_v)
    inverse_v = 1.0 / mean_v
    for i in range(q):
        shift = splat(0.0)
        for j in range(q):
            shift += r[i, j] * load(sums, (_GRADIENT + j, 0))
        shift *= inverse
        store(sums, (i, 0), shift)  # the first three rows have been read
        store(
            x, (1 + i, at), minimum(maximum(load(x, (1 + i, at)) + shift * inverse_v, 0.0), 1e140)
        )
        for b in range(q):  # row i of R H
            value = splat(0.0)
            for a in range(q):
                value += r[i, a] * load(sums, (_HESSIAN + 3 * a + b, 0))
            store(sums, (_PRODUCT + b, 0), value)
        for j in range(i + 1):
            value = splat(0.0)
            for b in range(q):
                value += r[j, b] * load(sums, (_PRODUCT + b, 0))
            value = r[i, j] + value * inverse - shift * load(sums, (j, 0)) * inverse_v
            if kappa == 0.0:  # Truncating a normal never widens it; rounding far out could.
                value = minimum(maximum(value, 0.0 if i == j else -1.0), 1.0)
            store(spread, (i * (i + 1) // 2 + j, at), value)


@separate
def integrate_wedge(work: Vector, terms: Terms, tile: Tile, k: int, width: int) -> None:
    x, state, table = tile.x[k], tile.state[k], terms.tables[k]
    sums, work = take(work, (_SUM_ROWS, LANES))
    all_edges, work = take(work, (2, edges.ROWS, len(tile.weight)))
    kappa, rho = terms.scalars[k, KAPPA], terms.correlation[k, 0, 1]
    stretch = 1.0 / math.sqrt((1.0 - rho) * (1.0 + rho))
    # The part of an edge beyond |k| is integrated. If k > 0, it is taken from the whole line.
    for at in range(0, width, LANES):
        h0, h1 = _height(x, 0, at), _height(x, 1, at)
        k0, k1 = (h1 - rho * h0) * stretch, (h0 - rho * h1) * stretch
        vertex = h0 * h0 + k0 * k0
        nearest = minimum(where(k0 > 0.0, h0 * h0, vertex), where(k1 > 0.0, h1 * h1, vertex))
        drop = decay(where(minimum(h0, h1) > 0.0, 0.0, nearest), kappa)[1]
        log_u, vertex_drop = decay(vertex, kappa)
        lead = maximum(vertex_drop - drop, 0.0)
        store(state, (MEAN_V, at), drop)  # both rows are free until _finish
        store(state, (DRIFT, at), log_u)
        store(tile.spread[k], (0, at), lead)
        for i in range(2):
            edge, h, end = all_edges[i], h1 if i else h0, k1 if i else k0
            store(edge, (edges.POLE, at), h)
            store(edge, (edges.BASE, at), h * h)
            store(edge, (edges.BEND, at), end)
            store(edge, (edges.START, at), absolute(end))
            edges.plan_edge(edge, at, load(state, (SHARE, at)), drop, lead, kappa)
    edges.integrate_edges(work, all_edges, width, kappa, table)
    for at in range(0, width, LANES):
        _begin(sums, load(state, (MEAN_V, at)), minimum(_height(x, 0, at), _height(x, 1, at)))
        power, log_u = exp(-load(tile.spread[k], (0, at))), load(state, (DRIFT, at))
        for i in range(2):
            edge = all_edges[i]
            end = load(edge, (edges.BEND, at))
            _add_face(sums, i, _height(x, i, at), end, kappa, terms.scalars[k, T_PEAK], table)
            signed, mass = where(end > 0.0, power, -power), load(edge, (edges.MASS, at))
            _add(sums, _MASS, signed * mass)
            _add(sums, _SLOPE, signed * (load(edge, (edges.SLOPE, at)) - log_u * mass))
            _add(sums, _GRADIENT + i, -signed * load(edge, (edges.FLUX, at)))
            store(sums, (_HESSIAN + 1 + 2 * i, 0), power * (stretch / (2.0 * math.pi)))
        _finish(sums, terms.correlation[k], kappa, x, state, tile.spread[k], at)


@inline
def _foot_margin(all_edges: Array, i: int, at: int) -> Lanes:
    """Positive where the foot of the perpendicular on face i lies within that face."""
    first, second = (i + 2) % 3, (i + 1) % 3
    return minimum(
        load(all_edges, (first, edges.POLE, at)), load(all_edges, (second, edges.POLE + 1, at))
    )


@kernel
def _place_edge(edge: Array, x: Array, r: Array, other: int, width: int) -> None:
    i, j = (other + 1) % 3, (other + 2) % 3
    stretch = 1.0 / math.sqrt((1.0 - r[i, j]) * (1.0 + r[i, j]))
    across = (r[j, other] - r[i, j] * r[i, other]) * stretch
    along = 1.0 / math.sqrt(max((1.0 - r[i, other]) * (1.0 + r[i, other]) - across**2, 1e-30))
    for at in range(0, width, LANES):
        hi, hj = _height(x, i, at), _height(x, j, at)
        e = _off_zero((hj - r[i, j] * hi) * stretch, 1e-20)
        end = (_height(x, other, at) - r[i, other] * hi - across * e) * along
        store(edge, (edges.HEIGHT, at), hi)
        store(edge, (edges.HEIGHT + 1, at), hj)
        store(edge, (edges.POLE, at), e)
        store(edge, (edges.POLE + 1, at), _off_zero((hi - r[i, j] * hj) * stretch, 1e-20))
        store(edge, (edges.BASE, at), hi * hi + e * e)
        # The integrand is even in x, so x < k folds onto x > 0.
        store(edge, (edges.START, at), maximum(-end, 0.0))
        store(edge, (edges.BEND, at), maximum(end, 0.0))


@separate
def integrate_cone(work: Vector, terms: Terms, tile: Tile, k: int, width: int) -> None:
    """Edge l joins faces l + 1 and l + 2."""
    x, state, table = tile.x[k], tile.state[k], terms.tables[k]
    sums, work = take(work, (_SUM_ROWS, LANES))
    all_edges, work = take(work, (3, edges.ROWS, len(tile.weight)))
    kappa, peak, r = terms.scalars[k, KAPPA], terms.scalars[k, T_PEAK], terms.correlation[k]
    kept = tile.spread[k]  # free until _finish: each edge's lead, then its log u
    for i in range(3):
        _place_edge(all_edges[i], x, r, i, width)
    for at in range(0, width, LANES):
        nearest = lowest_h = splat(_NOWHERE)
        for i in range(3):
            h, start = _height(x, i, at), load(all_edges, (i, edges.START, at))
            square = load(all_edges, (i, edges.BASE, at)) + start * start
            log_u, edge_drop = decay(square, kappa)
            store(kept, (i, at), edge_drop)
            store(kept, (3 + i, at), log_u)
            foot = where(_foot_margin(all_edges, i, at) > 0.0, h * h, _NOWHERE)
            nearest, lowest_h = minimum(minimum(nearest, square), foot), minimum(lowest_h, h)
        drop = decay(where(lowest_h > 0.0, 0.0, nearest), kappa)[1]
        store(state, (MEAN_V, at), drop)
        store(state, (DRIFT, at), lowest_h)
        for i in range(3):
            lead = maximum(load(kept, (i, at)) - drop, 0.0)
            store(kept, (i, at), lead)
            edges.plan_edge(all_edges[i], at, load(state, (SHARE, at)), drop, lead, kappa)
    edges.integrate_edges(work, all_edges, width, kappa, table)
    for at in range(0, width, LANES):
        _begin(sums, load(state, (MEAN_V, at)), load(state, (DRIFT, at)))
        for other in range(3):
            margin = _foot_margin(all_edges, other, at)
            _add_face(sums, other, _height(x, other, at), margin, kappa, peak, table)
            edge, i, j = all_edges[other], (other + 1) % 3, (other + 2) % 3
            power, mass = exp(-load(kept, (other, at))), load(edge, (edges.MASS, at))
            slope = load(edge, (edges.SLOPE, at)) - load(kept, (3 + other, at)) * mass
            _add(sums, _MASS, power * mass)
            _add(sums, _SLOPE, power * slope)
            _add(sums, _GRADIENT + i, -peak * power * load(edge, (edges.FLUX, at)))
            _add(sums, _GRADIENT + j, -peak * power * load(edge, (edges.FLUX + 1, at)))
            scale = peak / math.sqrt((1.0 - r[i, j]) * (1.0 + r[i, j]))
            curvature = scale * power * load(edge, (edges.CURVATURE, at))
            store(sums, (_HESSIAN + 3 * i + j, 0), curvature)
            store(sums, (_HESSIAN + 3 * j + i, 0), curvature)
        _finish(sums, r, kappa, x, state, kept, at)
