"""exp and log on Lanes, since Numba has no vector maths library.

They are good to a few ulp, and the quick ones, for the inner loops of integrals, to 1e-12.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from em_shared.arrays import Array
from em_shared.kernels.compiling import inline
from em_shared.kernels.lanes import (
    Lanes,
    exponent_to_low_bits,
    low_bits_to_exponent,
    maximum,
    minimum,
    splat,
    where,
)

_LOG2_E = 1 / math.log(2)
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # short, so its multiples are exact
_LN2_LOW = 1.9082149292705877e-10  # ln 2 - _LN2_HIGH
_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves the biased, rounded value in the low bits
_SQRT2 = math.sqrt(2)
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(14)])
_ATANH_SERIES = 2 / np.arange(1.0, 20.0, 2.0)


def interpolant(
    function: Callable[[Array], Array], terms: int, low: float = -1, high: float = 1
) -> Array:
    """Coefficients, lowest power first, of the Chebyshev interpolant from low to high."""
    series = Chebyshev.interpolate(function, terms - 1, [low, high]).convert(kind=Polynomial)
    return np.asarray(series.coef, dtype=np.float64)


def _atanh_ratio(square: Array) -> Array:
    return np.asarray(2 * np.arctanh(np.sqrt(square)) / np.sqrt(square))


_QUICK_EXP2_SERIES = interpolant(np.exp2, 10, -0.5, 0.5)
_QUICK_ATANH_SERIES = interpolant(_atanh_ratio, 6, 0, (3 - 2 * _SQRT2) ** 2)


@inline
def polynomial(x: Lanes, coefficients: Array, terms: int) -> Lanes:
    """Lowest power first. `terms` is an even constant, so this unrolls into two short chains."""
    square = x * x
    last = terms - 2
    even, odd = splat(coefficients[last]), splat(coefficients[last + 1])
    while last > 0:
        last -= 2
        even = even * square + coefficients[last]
        odd = odd * square + coefficients[last + 1]
    return odd * x + even


@inline
def exp(x: Lanes) -> Lanes:
    """Gives 0 below e^-300, so that products of results are never subnormal, which is slow."""
    bounded = minimum(maximum(x, -300.0), 700.0)
    shifted = bounded * _LOG2_E + _ROUNDER
    power = shifted - _ROUNDER
    rest = (bounded - power * _LN2_HIGH) - power * _LN2_LOW
    value = polynomial(rest, _EXP_SERIES, len(_EXP_SERIES)) * low_bits_to_exponent(shifted)
    return where(x > -300.0, value, 0.0)


@inline
def _log_of_sum(one: float, x: Lanes, atanh: Array, terms: int) -> Lanes:
    """log(one + x), where `one` is 0 or 1, without rounding a small x into it."""
    power = exponent_to_low_bits((one + x) * _SQRT2) - (2.0**52 + 1023)
    scale = low_bits_to_exponent(_ROUNDER - power)  # 2^-power
    excess = x * scale + (one * scale - 1.0)
    ratio = excess / (excess + 2.0)
    series = polynomial(ratio * ratio, atanh, terms)
    return ratio * series + power * (_LN2_HIGH + _LN2_LOW)


@inline
def log(x: Lanes) -> Lanes:
    """For x from 1e-300 to 1e300."""
    return _log_of_sum(0.0, x, _ATANH_SERIES, len(_ATANH_SERIES))


@inline
def log1p(x: Lanes) -> Lanes:
    return _log_of_sum(1.0, x, _ATANH_SERIES, len(_ATANH_SERIES))


@inline
def quick_log(x: Lanes) -> Lanes:
    return _log_of_sum(0.0, x, _QUICK_ATANH_SERIES, len(_QUICK_ATANH_SERIES))


@inline
def quick_log1p(x: Lanes) -> Lanes:
    return _log_of_sum(1.0, x, _QUICK_ATANH_SERIES, len(_QUICK_ATANH_SERIES))


@inline
def quick_exp(x: Lanes, rate: float) -> Lanes:
    """exp(rate x), for rate x <= 0. It is never below 2^-200."""
    power = maximum(x * (rate * _LOG2_E), -200.0)
    shifted = power + _ROUNDER
    series = polynomial(power - (shifted - _ROUNDER), _QUICK_EXP2_SERIES, len(_QUICK_EXP2_SERIES))
    return series * low_bits_to_exponent(shifted)


@inline
def decay(square: Lanes, kappa: float) -> tuple[Lanes, Lanes]:
    """log u and -log S, where u = 1 + κ r² and S = u^(-1/(2κ)).

    S is the chance that a bivariate t with 1/κ degrees of freedom lies beyond the radius r.
    κ = 0 is the normal.
    """
    if kappa == 0.0:
        return splat(0.0), 0.5 * square
    log_u = log1p(kappa * square)
    return log_u, log_u * (0.5 / kappa)
