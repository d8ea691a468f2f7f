"""The standard normal's tail and its inverse on Lanes, to 1e-8: for sampled integrals only."""

import math

import numpy as np
from scipy import special

from em_shared.arrays import Array
from em_shared.kernels.compiling import inline
from em_shared.kernels.elementary import exp, interpolant, polynomial, quick_exp, quick_log
from em_shared.kernels.lanes import Lanes, absolute, maximum, sqrt, where

_PEAK = 1 / math.sqrt(2 * math.pi)
_PIVOT = 4.0
# Below this, a draw comes from the Rayleigh tail and is reweighted, so the inverse need not
# reach further than y = √(-2 log p) = 12.
_DEEP = -8.0
_Y_LOW, _Y_HIGH, _Y_PIVOT = math.sqrt(2 * math.log(2)), 12.0, 1.0
_INVERSE_SCALE = 2 / (1 / (_Y_LOW + _Y_PIVOT) - 1 / (_Y_HIGH + _Y_PIVOT))
_INVERSE_SHIFT = 1 + _INVERSE_SCALE / (_Y_HIGH + _Y_PIVOT)


def _scaled_mills(at: Array) -> Array:
    x = 2 * _PIVOT / (at + 1) - _PIVOT
    return np.asarray(special.erfcx(x / math.sqrt(2)) / 2 * (x + _PIVOT))


def _inverse_shortfall(at: Array) -> Array:
    y = _INVERSE_SCALE / (at + _INVERSE_SHIFT) - _Y_PIVOT
    return np.asarray(y + special.ndtri_exp(-y * y / 2))


_MILLS = interpolant(_scaled_mills, 12)
_SHORTFALL = interpolant(_inverse_shortfall, 12)


@inline
def scaled_cdf(t: Lanes) -> Lanes:
    """Φ(t), times exp(t²/2) where t < 0."""
    inverse = 1.0 / (absolute(t) + _PIVOT)
    factor = polynomial(2.0 * _PIVOT * inverse - 1.0, _MILLS, len(_MILLS)) * inverse
    return where(t < 0.0, factor, 1.0 - quick_exp(t * t, -0.5) * factor)


@inline
def hazard(t: Lanes) -> Lanes:
    """φ(t)/Φ(t): the mean of a standard normal that is held above -t."""
    return _PEAK * exp(where(t < 0.0, 0.0, -0.5 * t * t)) / scaled_cdf(t)


@inline
def depth(t: Lanes, mass: Lanes, u: Lanes) -> Lanes:
    """The first half of a draw below t: y, signed as the draw. `mass` is scaled_cdf(t)."""
    chance = where(t < _DEEP, u, u * mass)
    upper = (t > 0.0) & (chance > 0.5)
    smaller = maximum(where(upper, 1.0 - chance, chance), 1e-17)
    y = sqrt(where(t < 0.0, t * t, 0.0) - 2.0 * quick_log(smaller))
    return where(upper, y, -y)


@inline
def draw(t: Lanes, mass: Lanes, signed_depth: Lanes) -> tuple[Lanes, Lanes]:
    """The second half: the draw, and its weight on the scale of `mass`."""
    deep, y = t < _DEEP, absolute(signed_depth)
    inverse = 1.0 / where(deep, y, y + _Y_PIVOT)
    shortfall = polynomial(_INVERSE_SCALE * inverse - _INVERSE_SHIFT, _SHORTFALL, len(_SHORTFALL))
    size = where(deep, y, y - shortfall)
    return where(signed_depth > 0.0, size, -size), where(deep, _PEAK * inverse, mass)
