"""The tail of the t distribution, for any real degrees of freedom, as one polynomial.

With u = 1 + κx² and a = 1/(2κ), the chance beyond x >= 0 is u^-a M, where the Mills factor

    M(v) = t(0) ∫ e^-y (v² e^(-y/a) + 2a (1 - e^(-y/a)))^(-1/2) dy over y > 0,   v = x/√u,

is smooth and of modest size all the way out. So the tail never underflows, and needs no table.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from em_shared.arrays import Array
from em_shared.kernels.compiling import Matrix, Vector, inline, separate
from em_shared.kernels.elementary import polynomial
from em_shared.kernels.lanes import LANES, Lanes, load, splat, sqrt, total
from em_shared.kernels.matrices import product
from em_shared.kernels.scratch import take

# (v + PIVOT) M is a polynomial in v/(v + PIVOT). These terms give 1e-12 for the normal, which
# is the hardest case.
PIVOT = 4.0
TERMS = 18
# Fewer give 1e-11 for ∂M/∂a, which is small, and for M below 50 degrees of freedom.
_FEW_TERMS = 12
_HEAVY_KAPPA = 1 / 50

_NODES = chebyshev.chebpts1(TERMS)
_TO_CHEBYSHEV: Any = np.linalg.inv(chebyshev.chebvander(_NODES, TERMS - 1)).T.copy()
_TO_POWERS: Any = np.array(
    [np.pad(chebyshev.cheb2poly(row), (0, TERMS))[:TERMS] for row in np.eye(TERMS)]
)
# The double-exponential rule of Mori and Sugihara for e^-y: y = exp(t - e^-t).
_STEP = 1 / 12
_T = -4.2 + _STEP * np.arange(96)  # a multiple of LANES
_Y = np.exp(_T - np.exp(-_T))
_WEIGHTS = _STEP * _Y * (1 + np.exp(-_T)) * np.exp(-_Y)


@separate
def mills_coefficients(work: Vector, kappa: float, peak: float, table: Matrix) -> None:
    """(2, TERMS): for M, and for ∂M/∂a at fixed κx². `peak` is the density at 0."""
    kappa = kappa if kappa > 1e-100 else 1e-100  # κ = 0 is a limit, whose slope is never used
    nodes, work = take(work, (4, len(_Y)))
    values, work = take(work, (2, TERMS))
    series, work = take(work, (2, TERMS))
    kept, lost, weights, slope_weights = nodes[0], nodes[1], nodes[2], nodes[3]
    at_zero = 0.0
    for i in range(len(_Y)):
        rate = 2.0 * kappa * _Y[i]
        fall = -math.expm1(-rate)
        kept[i], lost[i], weights[i] = 1.0 - fall, fall / kappa, _WEIGHTS[i]
        slope_weights[i] = weights[i] * rate * kept[i]
        at_zero += slope_weights[i] / (lost[i] * math.sqrt(lost[i]))
    for j in range(TERMS):
        fraction = (_NODES[j] + 1.0) / (2.0 + 2.0 * PIVOT * math.sqrt(kappa))
        v, level, slope = PIVOT * fraction / (1.0 - fraction), splat(0.0), splat(0.0)
        for at in range(0, len(_Y), LANES):
            root = 1.0 / sqrt(v * v * load(kept, (at,)) + load(lost, (at,)))
            level += root * load(weights, (at,))
            slope += root * root * root * load(slope_weights, (at,))
        # The constant's own derivative follows from the tail at 0 being 1/2 for every a.
        change = total(slope) * (1.0 - kappa * v * v) - 2.0 * peak * at_zero * total(level)
        values[0, j], values[1, j] = total(level) * peak * (v + PIVOT), change * peak * (v + PIVOT)
    product(0.0, series, 1.0, values, _TO_CHEBYSHEV)
    for j in range(_FEW_TERMS, TERMS):
        series[0, j], series[1, j] = series[0, j] if kappa < _HEAVY_KAPPA else 0.0, 0.0
    product(0.0, table, 1.0, series, _TO_POWERS)


@inline
def mills_polynomials(fraction: Lanes, kappa: float, table: Array) -> tuple[Lanes, Lanes]:
    """M and ∂M/∂a, each times v + PIVOT, where v/(v + PIVOT) is this fraction."""
    at = fraction * (2.0 + 2.0 * PIVOT * math.sqrt(kappa)) - 1.0
    slope = polynomial(at, table[1], _FEW_TERMS) if kappa > 0.0 else splat(0.0)
    if kappa < _HEAVY_KAPPA:
        return polynomial(at, table[0], TERMS), slope
    return polynomial(at, table[0], _FEW_TERMS), slope


@inline
def mills(x: Lanes, root_u: Lanes, kappa: float, table: Array) -> tuple[Lanes, Lanes]:
    """M and ∂M/∂a for x >= 0, given √(1 + κx²) and one component's coefficients."""
    inverse = 1.0 / (x + PIVOT * root_u)
    value, slope = mills_polynomials(x * inverse, kappa, table)
    return value * (root_u * inverse), slope * (root_u * inverse)
