"""The one-dimensional integrals along an edge of the orthant, for q = 2 and q = 3.

The lanes hold the nodes of one Gauss-Legendre panel, so each row takes just the panels that it
needs. The integrands have poles at x = ±i e, so a panel's length is a multiple of its distance
from the nearer pole. Results are relative to the power S at the point where the range starts.
"""

import math

from numpy.polynomial.legendre import leggauss

from em_shared.arrays import Array
from em_shared.kernels.compiling import inline, kernel
from em_shared.kernels.elementary import decay, exp
from em_shared.kernels.lanes import (
    LANES,
    Lanes,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    total,
    where,
)
from em_shared.kernels.layout import NEGLIGIBLE
from em_shared.kernels.t_tail import mills

_NODE_COUNT = 16
_NODES, _WEIGHTS = leggauss(_NODE_COUNT)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / (4 * math.pi)
# A pole at a fifth of the panel's length from its end costs 16 nodes an error of 1e-9.
_PANEL_GROWTH = 5.0
# An edge is followed until S has fallen by e^-reach. The spare covers the loss of digits between
# the terms of a thin orthant.
_LEAST_REACH = 6.0
_SPARE_REACH = 2.0
# In the short tail the moments are differences of large terms, so a row there that the component
# may own gets up to this much more.
_TAIL_REACH = 14.0
_SHALLOW = 2.5
_OWNED = -4.0

# The rows of an edge's array: what the integral needs, then what it gives.
START = 0  # where the range starts, at 0 or beyond
BEND = 1  # up to here, the range is covered twice
LENGTH = 2  # how far it is followed; 0 to skip the edge
GROWTH = 3
BASE = 4  # r² at x = 0
POLE = 5  # two rows: e for each face that meets at the edge
HEIGHT = 7  # two rows: h for each of them
MASS = 9  # the edge's part of P
SLOPE = 10  # of ∂P/∂a, still without the term in log u at the start
FLUX = 11  # two rows: of each face's ∂P/∂h
CURVATURE = 13  # of ∂²P/∂h_i∂h_j
EDGE_ROWS = 14


@inline
def plan_edge(edge: Array, at: int, share: Lanes, depth: Lanes, lead: Lanes, kappa: float) -> None:
    """Set how far and how finely to integrate, for an error near e^NEGLIGIBLE in the posterior.

    `depth` is -log S at the orthant's nearest point, and `lead` what the edge's start adds to it.
    """
    wanted = maximum(share - NEGLIGIBLE, _LEAST_REACH) + _SPARE_REACH
    wanted += where(share > _OWNED, minimum(2.0 * maximum(depth - _SHALLOW, 0.0), _TAIL_REACH), 0.0)
    reach = maximum(wanted - lead, _LEAST_REACH)
    start = load(edge, (START, at))
    if kappa == 0.0:
        excess = 2.0 * reach
    else:
        growth = maximum(exp(2.0 * kappa * reach) - 1.0, 2.0 * kappa * reach)
        excess = growth * (1.0 / kappa + load(edge, (BASE, at)) + start * start)
    length = excess / (sqrt(start * start + excess) + start)
    store(edge, (LENGTH, at), where((share > NEGLIGIBLE) & (lead < wanted), length, 0.0))
    looseness = (_SPARE_REACH - NEGLIGIBLE) / reach
    store(edge, (GROWTH, at), _PANEL_GROWTH * looseness * looseness)


@kernel
def integrate_wedge_edge(edge: Array, width: int, kappa: float) -> None:
    """q = 2: 1/2π ∫ S h/r² dx (Owen's T function), its slope in a, and the flux 1/2π ∫ S/u dx."""
    for row in range(width):
        start, length, base = edge[START, row], edge[LENGTH, row], edge[BASE, row]
        mass = slope = flux = splat(0.0)
        inverse_u = 1.0 / (1.0 + kappa * (base + start * start))
        done = 0.0
        while done < length:
            step = min(length - done, edge[GROWTH, row] * math.sqrt(base + (start + done) ** 2))
            for at in range(0, _NODE_COUNT, LANES):
                offset = done + step * load(_NODES, (at,))
                x = start + offset
                square = base + x * x
                excess = offset * (start + x) * inverse_u
                log_u, drop = decay(excess, kappa)
                u = 1.0 + kappa * excess
                common = exp(-drop) * ((step * load(_WEIGHTS, (at,))) / (square * u))
                term = common * u
                mass += term
                slope -= term * log_u
                flux += common * square
            done = length if step == length - done else done + step
        edge[MASS, row] = total(mass) * edge[HEIGHT, row]
        edge[SLOPE, row] = total(slope) * edge[HEIGHT, row]
        edge[FLUX, row] = total(flux) * inverse_u


@kernel
def integrate_cone_edge(edge: Array, width: int, kappa: float, table: Array) -> None:
    """q = 3: 1/2π ∫ T(-r)/r Σ h e/(e² + x²) dx, its slope in a, and the fluxes and curvature."""
    for row in range(width):
        start, length, base = edge[START, row], edge[LENGTH, row], edge[BASE, row]
        e0, e1, bend = edge[POLE, row], edge[POLE + 1, row], edge[BEND, row]
        near = min(e0 * e0, e1 * e1)
        mass = slope = flux0 = flux1 = curvature = splat(0.0)
        inverse_u = 1.0 / (1.0 + kappa * (base + start * start))
        done = 0.0
        while done < length:
            end, cover = (min(bend, length), 2.0) if done < bend else (length, 1.0)
            step = min(end - done, edge[GROWTH, row] * math.sqrt(near + (start + done) ** 2))
            for at in range(0, _NODE_COUNT, LANES):
                offset = done + step * load(_NODES, (at,))
                x = start + offset
                square = base + x * x
                log_u, drop = decay(offset * (start + x) * inverse_u, kappa)
                r, root_u = sqrt(square), sqrt(1.0 + kappa * square)
                factor, factor_slope = mills(r, root_u, kappa, table)
                common = exp(-drop) * ((cover * step * load(_WEIGHTS, (at,))) / (r * root_u))
                angle0, angle1 = e0 / (e0 * e0 + x * x), e1 / (e1 * e1 + x * x)
                term = common * root_u
                term *= edge[HEIGHT, row] * angle0 + edge[HEIGHT + 1, row] * angle1
                mass += term * factor
                slope += term * (factor_slope - log_u * factor)
                density = common * r
                flux0 += density * angle0
                flux1 += density * angle1
                curvature += density
            done = end if step == end - done else done + step
        edge[MASS, row], edge[SLOPE, row] = total(mass), total(slope)
        edge[FLUX, row], edge[FLUX + 1, row] = total(flux0), total(flux1)
        edge[CURVATURE, row] = total(curvature)
