"""The distribution function and the quantiles of a mixture with one column, as in scipy.stats.

Each takes an array of any shape and gives one of the same shape, or a number for a number.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from em_shared.arrays import Array, Integers
from em_shared.errors import InputError
from em_shared.log_odds import LARGEST_DELTA, log_odds
from em_shared.mixture import Mixture

_LOWER, _UPPER = 1.0, -1.0  # the sides: that of the values up to x, and that of those above
_RANK_OF_INFINITY = int(np.array(np.inf).view(np.int64))


def cdf(mixture: Mixture, x: ArrayLike) -> Any:
    """P(Y ≤ x)"""
    return _tails(mixture)(_real("x", x), _LOWER)[()]


def sf(mixture: Mixture, x: ArrayLike) -> Any:
    """P(Y > x), which keeps its digits where 1 - cdf has none."""
    return _tails(mixture)(_real("x", x), _UPPER)[()]


def ppf(mixture: Mixture, probability: ArrayLike) -> Any:
    """The inverse of `cdf`. It is NaN outside [0, 1], and infinite beyond the largest double."""
    return _quantiles(mixture, _real("probability", probability), _LOWER)[()]


def isf(mixture: Mixture, probability: ArrayLike) -> Any:
    """The inverse of `sf`."""
    return _quantiles(mixture, _real("probability", probability), _UPPER)[()]


def _real(name: str, value: ArrayLike) -> Array:
    try:
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not numeric. Give a number or an array of numbers.") from error


def _tails(mixture: Mixture) -> Callable[[Array, Array | float], Array]:
    """The probability on a side of x."""
    if mixture.p != 1:
        raise InputError(
            f"This distribution has {mixture.p} dimensions, and tails and quantiles need one. "
            "Choose it with marginal, as in marginal(0)."
        )
    least = np.abs(mixture.delta[:, 0]).max(axis=1, initial=0) / LARGEST_DELTA
    scales = np.maximum(np.sqrt(mixture.sigma_diagonal[:, 0]), least)
    curves = [
        log_odds(tuple(delta / scale), float(nu))
        for delta, scale, nu in zip(mixture.delta[:, 0], scales, mixture.nu, strict=True)
    ]
    parts = list(zip(mixture.weights, mixture.mu[:, 0], scales, curves, strict=True))

    def tails(x: Array, side: Array | float) -> Array:
        total, weights = np.zeros(x.shape), 0.0
        for weight, mu, scale, curve in parts:
            total += weight * expit(side * curve(_asinh(x, mu, scale)))
            weights += weight  # in the same order, so that the whole is exactly 1
        return np.asarray(total / weights)

    return tails


def _asinh(x: Array, mu: float, scale: float) -> Array:
    """Of (x - mu) / scale, also where that overflows: a small nu leaves much out there."""
    with np.errstate(over="ignore", divide="ignore"):
        near, half = np.arcsinh((x - mu) / scale), x / 2 - mu / 2
        far = np.copysign(np.log(np.abs(half)) + math.log(4 / scale), half)
    return np.where(np.isinf(near), far, near)


def _quantiles(mixture: Mixture, probability: Array, side: float) -> Array:
    """By bisection of all doubles in their order, which no gap between components can mislead."""
    tails = _tails(mixture)
    # The smaller tail has the digits, and 1 - probability is exact from 1/2 on.
    sides, wanted = np.where(probability > 0.5, -side, side), np.fmin(probability, 1 - probability)
    low, high = np.full(wanted.shape, -_RANK_OF_INFINITY), np.full(wanted.shape, _RANK_OF_INFINITY)
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        enough = tails(sides * _double(middle), sides) >= wanted
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    found = np.where(low == -_RANK_OF_INFINITY, -np.inf, _double(high))
    return np.where(wanted >= 0, sides * found, np.nan)


def _double(rank: Integers) -> Array:
    return np.asarray(np.copysign(np.asarray(np.abs(rank)).view(np.float64), rank))
