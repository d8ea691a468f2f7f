"""The one-dimensional integrals along an edge of the orthant, for q = 2 and q = 3.

An integrand has poles at x = ±i e, and falls away like S. One Gauss-Legendre panel, under a Möbius
map that balances those two scales, covers most edges. Each round gathers the edges that are still
unfinished and gives each one more panel, so the lanes stay full although rows differ in need.
Results are relative to S at the point where the range starts.
"""

import math

from numpy.polynomial.legendre import leggauss

from em_shared.arrays import Array
from em_shared.kernels.compiling import Matrix, Stack, Vector, inline, kernel, separate
from em_shared.kernels.elementary import exp, quick_exp, quick_log1p
from em_shared.kernels.lanes import LANES, Lanes, load, maximum, minimum, splat, sqrt, store, where
from em_shared.kernels.layout import NEGLIGIBLE
from em_shared.kernels.scratch import take, take_integers
from em_shared.kernels.t_tail import PIVOT, mills_polynomials

# These three give a typical error of 1e-9 and a worst of 1e-7, for any nu.
_NODE_COUNT = 14
_WIDEST_RATIO = 15.0  # of the scale of the fall to the distance from the pole, in one panel
_CUT_SHARE = 1 / 3  # beyond that ratio, a panel takes this share of it
_NODES, _WEIGHTS = leggauss(_NODE_COUNT)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / (4 * math.pi)
# An edge is followed until S has fallen by e^-reach.
_LEAST_REACH = 6.0
# In the short tail the moments are differences of large terms, so a row there that the component
# may own gets up to this much more reach, and shorter panels.
_TAIL_REACH = 14.0
_SHALLOW = 2.5
_OWNED = -4.0

# The rows of an edge's array: what the integral needs, then what it gives.
START = 0  # where the range starts, at 0 or beyond
BEND = 1  # for this length, the range is covered twice
BASE = 2  # r² at x = 0
_LENGTH = 3  # how far the edge is followed; 0 to skip it
_FALL = 4  # the length over which S falls by half the reach
_RATIO = 5
_DONE = 6
POLE = 7  # two rows: e for each face that meets at the edge; for q = 2, h
HEIGHT = 9  # two rows: h for each of them
MASS = 11  # the edge's part of P
SLOPE = 12  # of ∂P/∂a, still without the term in log u at the start
FLUX = 13  # two rows: of each face's ∂P/∂h
CURVATURE = 15  # of ∂²P/∂h_i∂h_j
ROWS = 16

# The rows of `nodes`.
_X, _LOG_U, _WEIGHT, _EXPONENT = range(4)


@kernel
def plan_edge(edge: Array, at: int, share: Lanes, depth: Lanes, lead: Lanes, kappa: float) -> None:
    """Set how far and how finely to integrate, for an error near e^NEGLIGIBLE in the posterior.

    `depth` is -log S at the orthant's nearest point, and `lead` what the edge's start adds to it.
    """
    extra = where(share > _OWNED, minimum(2.0 * maximum(depth - _SHALLOW, 0.0), _TAIL_REACH), 0.0)
    wanted = maximum(share - NEGLIGIBLE, _LEAST_REACH) + extra
    reach, start = maximum(wanted - lead, _LEAST_REACH), load(edge, (START, at))
    half, whole = reach, 2.0 * reach  # what r² gains over half the reach, and over all of it
    if kappa > 0.0:
        growth = maximum(exp(kappa * reach) - 1.0, kappa * reach)
        half = growth * (1.0 / kappa + load(edge, (BASE, at)) + start * start)
        whole = half * (growth + 2.0)
    length = whole / (sqrt(start * start + whole) + start)
    store(edge, (_LENGTH, at), where((share > NEGLIGIBLE) & (lead < wanted), length, 0.0))
    store(edge, (_FALL, at), half / (sqrt(start * start + half) + start))
    looseness = -NEGLIGIBLE / reach
    store(edge, (_RATIO, at), _WIDEST_RATIO * (looseness * looseness) * (looseness * looseness))
    for row in range(MASS, ROWS):
        store(edge, (row, at), splat(0.0))
    store(edge, (_DONE, at), splat(0.0))


@inline
def _place_nodes(batch: Array, nodes: Array, kappa: float, near: Lanes, bend: Lanes) -> None:
    """The next panel: x, log u, and the weight times S. `near` is the square of the nearer e."""
    start, length, done = (
        load(batch, (START, 0)),
        load(batch, (_LENGTH, 0)),
        load(batch, (_DONE, 0)),
    )
    fall, ratio = load(batch, (_FALL, 0)), load(batch, (_RATIO, 0))
    distance = sqrt(near + (start + done) * (start + done))
    end = where(done < bend, minimum(bend, length), length)
    cut = done + _CUT_SHARE * ratio * distance
    end = where(minimum(fall, end - done) > ratio * distance, minimum(cut, end), end)
    end = where(ratio < 0.7 * _WIDEST_RATIO, minimum(end, 0.5 * fall + 3.0 * done), end)
    store(batch, (_DONE, 0), end)
    inverse_step = 1.0 / (end - done)
    inverse_slope = maximum(1.0 / sqrt(distance * minimum(fall, end - done)), inverse_step)
    scale = where(done < bend, 2.0, 1.0) * inverse_slope
    inverse_u = 1.0 / (1.0 + kappa * (load(batch, (BASE, 0)) + start * start))
    # Each stage is its own short loop, so that the processor overlaps the iterations.
    for i in range(_NODE_COUNT):
        stretch = 1.0 / (inverse_slope + _NODES[i] * (inverse_step - inverse_slope))
        offset = done + _NODES[i] * stretch
        store(nodes, (_X, i, 0), start + offset)
        store(nodes, (_WEIGHT, i, 0), (_WEIGHTS[i] * stretch) * (scale * stretch))
        store(nodes, (_EXPONENT, i, 0), offset * (offset + 2.0 * start) * inverse_u)
    for i in range(_NODE_COUNT):
        log_u = quick_log1p(kappa * load(nodes, (_EXPONENT, i, 0))) if kappa > 0.0 else splat(0.0)
        store(nodes, (_LOG_U, i, 0), log_u)
    source, rate = (_LOG_U, -0.5 / kappa) if kappa > 0.0 else (_EXPONENT, -0.5)
    for i in range(_NODE_COUNT):
        power = quick_exp(load(nodes, (source, i, 0)), rate)
        store(nodes, (_WEIGHT, i, 0), load(nodes, (_WEIGHT, i, 0)) * power)


@separate
def _wedge_panel(batch: Matrix, nodes: Stack, kappa: float) -> None:
    """q = 2: 1/2π ∫ S h/r² dx (Owen's T function), its slope in a, and the flux 1/2π ∫ S/u dx."""
    base = load(batch, (BASE, 0))
    _place_nodes(batch, nodes, kappa, base, splat(0.0))
    mass = slope = flux = splat(0.0)
    for i in range(_NODE_COUNT):
        x = load(nodes, (_X, i, 0))
        square = base + x * x
        u = 1.0 + kappa * square
        common = load(nodes, (_WEIGHT, i, 0)) / (square * u)
        mass += common * u
        slope -= common * u * load(nodes, (_LOG_U, i, 0))
        flux += common * square
    store(batch, (MASS, 0), mass * load(batch, (POLE, 0)))
    store(batch, (SLOPE, 0), slope * load(batch, (POLE, 0)))
    store(batch, (FLUX, 0), flux)


@separate
def _cone_panel(batch: Matrix, nodes: Stack, kappa: float, table: Matrix) -> None:
    """q = 3: 1/2π ∫ T(-r)/r Σ h e/(e² + x²) dx, its slope in a, and the fluxes and curvature."""
    e0, e1, base = load(batch, (POLE, 0)), load(batch, (POLE + 1, 0)), load(batch, (BASE, 0))
    _place_nodes(batch, nodes, kappa, minimum(e0 * e0, e1 * e1), load(batch, (BEND, 0)))
    flux0 = flux1 = curvature = splat(0.0)
    for i in range(_NODE_COUNT):
        x = load(nodes, (_X, i, 0))
        square, pole0, pole1 = base + x * x, e0 * e0 + x * x, e1 * e1 + x * x
        r, root_u, both = sqrt(square), sqrt(1.0 + kappa * square), 1.0 / (pole0 * pole1)
        angle0, angle1 = e0 * (pole1 * both), e1 * (pole0 * both)
        pivoted = r + PIVOT * root_u
        inverse = 1.0 / (r * root_u * pivoted)
        common = load(nodes, (_WEIGHT, i, 0)) * inverse
        density = common * pivoted * r
        flux0 += density * angle0
        flux1 += density * angle1
        curvature += density
        angles = load(batch, (HEIGHT, 0)) * angle0 + load(batch, (HEIGHT + 1, 0)) * angle1
        store(nodes, (_WEIGHT, i, 0), common * (root_u * root_u) * angles)
        store(nodes, (_X, i, 0), square * root_u * inverse)  # r/(r + PIVOT √u)
    mass = slope = splat(0.0)
    for i in range(_NODE_COUNT):
        factor, factor_slope = mills_polynomials(load(nodes, (_X, i, 0)), kappa, table)
        mass += load(nodes, (_WEIGHT, i, 0)) * factor
        slope += load(nodes, (_WEIGHT, i, 0)) * (
            factor_slope - load(nodes, (_LOG_U, i, 0)) * factor
        )
    store(batch, (MASS, 0), mass)
    store(batch, (SLOPE, 0), slope)
    store(batch, (FLUX, 0), flux0)
    store(batch, (FLUX + 1, 0), flux1)
    store(batch, (CURVATURE, 0), curvature)


@separate
def integrate_edges(work: Vector, values: Stack, width: int, kappa: float, table: Matrix) -> None:
    """`values` is (q, ROWS, rows)."""
    waiting, work = take_integers(work, (2, len(values) * width + 1))  # each one's edge and row
    batch, work = take(work, (ROWS, LANES))  # those in hand
    nodes, work = take(work, (4, _NODE_COUNT, LANES))
    is_cone, count = len(values) == 3, 0
    for edge in range(len(values)):
        for row in range(width):
            waiting[0, count], waiting[1, count] = edge, row
            count += values[edge, _LENGTH, row] > 0.0
    while count:
        unfinished = 0
        for first in range(0, count, LANES):
            size = min(count - first, LANES)
            for lane in range(LANES):
                place = first + min(lane, size - 1)
                edge, row = waiting[0, place], waiting[1, place]
                for field in range(MASS):
                    batch[field, lane] = values[edge, field, row]
            if is_cone:
                _cone_panel(batch, nodes, kappa, table)
            else:
                _wedge_panel(batch, nodes, kappa)
            for lane in range(size):
                edge, row = waiting[0, first + lane], waiting[1, first + lane]
                for field in range(MASS, ROWS):
                    values[edge, field, row] += batch[field, lane]
                values[edge, _DONE, row] = batch[_DONE, lane]
                waiting[0, unfinished], waiting[1, unfinished] = edge, row
                unfinished += batch[_DONE, lane] < batch[_LENGTH, lane]
        count = unfinished
