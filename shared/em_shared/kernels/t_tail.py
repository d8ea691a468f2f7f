"""The tail of the t distribution, for any real degrees of freedom, as one polynomial.

With u = 1 + κx² and a = 1/(2κ), the chance beyond x >= 0 is u^-a M, where the Mills factor

    M(v) = t(0) ∫ e^-y (v² e^(-y/a) + 2a (1 - e^(-y/a)))^(-1/2) dy over y > 0,   v = x/√u,

is smooth and of modest size all the way out. So the tail never underflows, and needs no table.
"""

import numpy as np
from numpy.polynomial import chebyshev

from em_shared.arrays import Array
from em_shared.kernels.compiling import inline
from em_shared.kernels.elementary import polynomial
from em_shared.kernels.lanes import Lanes, splat

# (v + PIVOT) M is a polynomial in v/(v + PIVOT). These terms give 1e-12 for the normal, which
# is the hardest case.
PIVOT = 4.0
TERMS = 18
# Fewer give 1e-11 for ∂M/∂a, which is small, and for M below 50 degrees of freedom.
_FEW_TERMS = 12
_HEAVY_KAPPA = 1 / 50

_NODES = chebyshev.chebpts1(TERMS)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, TERMS - 1)).T
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row), (0, TERMS))[:TERMS] for row in np.eye(TERMS)]
)
# The double-exponential rule of Mori and Sugihara for e^-y: y = exp(t - e^-t).
_STEP = 1 / 12
_T = np.arange(-4.2, 3.8, _STEP)
_Y = np.exp(_T - np.exp(-_T))
_WEIGHTS = _STEP * _Y * (1 + np.exp(-_T)) * np.exp(-_Y)


def mills_coefficients(kappa: Array, peak: Array) -> Array:
    """(g, 2, TERMS): for M, and for ∂M/∂a at fixed κx². `peak` is the density at 0."""
    # κ = 0 is taken as a limit; its derivative is never used.
    kappa = np.maximum(kappa, 1e-100)[:, None]
    fraction = (_NODES + 1) / (2 + 2 * PIVOT * np.sqrt(kappa))
    v = PIVOT * fraction / (1 - fraction)  # (g, TERMS)
    rate = 2 * kappa * _Y
    kept, lost = np.exp(-rate), -np.expm1(-rate) / kappa  # (g, nodes)
    inverse = 1 / ((v * v)[:, :, None] * kept[:, None] + lost[:, None])
    root = np.sqrt(inverse)
    mills = root @ _WEIGHTS
    slope = ((root * inverse) @ (_WEIGHTS * rate * kept)[:, :, None])[..., 0] * (1 - kappa * v * v)
    # The constant's own derivative follows from the tail at 0 being 1/2 for every a.
    at_zero = (lost**-1.5 * rate * kept * _WEIGHTS).sum(axis=1, keepdims=True)
    values = np.stack([mills, slope - 2 * peak[:, None] * at_zero * mills], axis=1)
    values *= (peak[:, None] * (v + PIVOT))[:, None]
    series = values @ _TO_CHEBYSHEV
    series[:, 1, _FEW_TERMS:] = 0
    series[:, 0, _FEW_TERMS:] *= kappa < _HEAVY_KAPPA
    return np.asarray(series @ _TO_POWERS)


@inline
def mills_polynomials(fraction: Lanes, kappa: float, table: Array) -> tuple[Lanes, Lanes]:
    """M and ∂M/∂a, each times v + PIVOT, where v/(v + PIVOT) is this fraction."""
    at = fraction * (2.0 + 2.0 * PIVOT * np.sqrt(kappa)) - 1.0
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
