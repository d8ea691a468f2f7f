"""The log-odds log P(Y ≤ y) - log P(Y > y) of one component with one column.

Its absolute error is the relative error of both tails. With mu = 0 and sigma = 1,

    Y = X / √W        X = Z + Σ delta_j |Z_j|        W ~ Gamma(nu/2, rate nu/2)

for standard normal Z and Z_j. A tail of X is one integral of its moment generating function,
whatever q is, and a tail of Y is its mean over W. Both are tabulated against t = asinh(y), in which
an edge as sharp as sigma and a tail as long as a power are both smooth.
"""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfcx, log_expit

from em_shared.arrays import Array
from em_shared.curve import Curve, tabulate

# As minus the log of a probability. The least normal double is at 708. Each stage reaches farther
# than the next, so that what it drops is below the rounding of that one.
_DEPTH_OF_Y, _DEPTH_OF_X, _DEPTH_OF_BOUNDS = 715.0, 780.0, 840.0
_FARTHEST = 1100.0  # asinh of the largest double over the root of the smallest
LARGEST_DELTA = 1e130  # so that no square on the contour overflows
_NODES_AT_ONCE = 24
_DIFFERENCE = 1e-3  # in the log of the tilt, for slopes and curvatures that need only be rough


@lru_cache(maxsize=256)
def log_odds(delta: tuple[float, ...], nu: float) -> Curve:
    """Against asinh(y). `delta` is in units of the root of sigma."""
    law = _SkewNormal(np.array(delta))
    ends = -math.asinh(law.reach(-1)), math.asinh(law.reach(1))
    normal = tabulate(lambda t: law.log_odds(np.sinh(t)), *ends, _DEPTH_OF_X)
    if math.isinf(nu):
        return normal
    return tabulate(partial(_mixed, normal, len(delta), nu), -_FARTHEST, _FARTHEST, _DEPTH_OF_Y)


class _SkewNormal:
    """The law of X."""

    def __init__(self, delta: Array) -> None:
        self._all = delta
        self._delta, self._counts = np.unique(delta[delta != 0], return_counts=True)
        # Off the vertical, each factor of the integrand can grow by about exp(angle²) before it
        # decays. Twice the angle must stay under π/4, beyond which the normal factor grows.
        self._angle = min(0.35, 1.2 / math.sqrt(self._counts.sum() + 1))

    def reach(self, side: int) -> float:
        """A distance from 0 beyond which nothing lies, by the concentration of normal variables."""
        outward = np.maximum(side * self._all, 0)
        return float(outward.sum()) + math.sqrt(2 * _DEPTH_OF_BOUNDS) * math.hypot(1, *outward)

    def log_odds(self, x: Array) -> Array:
        # X is log-concave, so the tail away from the mean is at most 1 - 1/e.
        side = np.where(x > math.sqrt(2 / math.pi) * self._all.sum(), 1.0, -1.0)
        log_tail = self._log_tail(x[:, None], side[:, None])
        return np.asarray(side * (np.log1p(-np.exp(log_tail)) - log_tail))

    def _log_tail(self, x: Array, side: Array) -> Array:
        """The tail is ∫ M(s) exp(-s x) / (side s) ds / 2πi, upwards on that side of the pole.

        Through the saddle point nothing cancels, however small the tail is. The path is a
        hyperbola that leans to where exp(-s x) decays, as M alone may decay only like 1/s.
        """
        saddle, width = self._saddle(x, side)
        peak = self._exponent(saddle, x, side)
        # The trapezoid rule errs by exp(-2π angle / step), as the path may turn by the angle.
        step, lean = self._angle / 6, np.sign(x) * math.tan(self._angle)
        scale = width / (2 * math.tan(self._angle))
        total, u = -scale[:, 0] / 2, step * np.arange(_NODES_AT_ONCE)
        while True:
            s = saddle + scale * (lean * (np.cosh(u) - 1) + 1j * np.sinh(u))
            slope = scale * (lean * np.sinh(u) + 1j * np.cosh(u))
            terms = np.exp(self._exponent(s, x, side) - peak) * slope
            total += terms.imag.sum(axis=1)
            if not (np.abs(terms[:, -1]) > 1e-15 * np.abs(total)).any():
                return np.asarray(peak[:, 0] + np.log(total * step / math.pi))
            u += step * _NODES_AT_ONCE

    def _saddle(self, x: Array, side: Array) -> tuple[Array, Array]:
        """Where the exponent is least on the real line, and the width of the integrand there."""
        low, high = -math.log(self.reach(-1) + self.reach(1)) - 1, math.log(1e3)
        log_tilt, jump = np.full(x.shape, (low + high) / 2), (high - low) / 4
        while True:
            tilts = side * np.exp(log_tilt) * (1 + _DIFFERENCE * np.array([-1, 0, 1]))
            less, here, more = np.hsplit(self._exponent(tilts, x, side), 3)
            if jump < _DIFFERENCE:
                saddle = tilts[:, 1:2]
                return saddle, np.abs(saddle) * _DIFFERENCE / np.sqrt(less - 2 * here + more)
            log_tilt, jump = log_tilt + jump * np.sign(less - more), jump / 2

    def _exponent(self, s: NDArray[Any], x: Array, side: Array) -> NDArray[Any]:
        """The log of the integrand. M(s) = exp(s²/2) Π erfcx(-delta_j s / √2)."""
        factors = _log_erfcx(s[..., None] * (self._delta / -math.sqrt(2)))
        return np.asarray(
            s * (s / 2 - x) - np.log(side * s) + (factors * self._counts).sum(axis=-1)
        )


def _log_erfcx(z: NDArray[Any]) -> NDArray[Any]:
    # Where erfcx(z) = 2 exp(z²) - erfcx(-z) would overflow, its second term is lost in rounding.
    square = z * z
    huge = (z.real < 0) & (square.real > 100)
    return np.asarray(np.where(huge, square + math.log(2), np.log(erfcx(np.where(huge, 0, z)))))


def _mixed(normal: Curve, q: int, nu: float, t: Array) -> Array:
    """The log-odds of Y, by the trapezoid rule in u = log √W. All its terms are positive."""
    with np.errstate(divide="ignore"):
        log_size = np.abs(t) + np.log(-np.expm1(-2 * np.abs(t)) / 2)  # log |y|, as y may overflow
    # No peak or edge of the integrand is narrower than a normal density of this precision.
    step = 0.6 / math.sqrt(2) / math.sqrt(nu + q + 10)
    depth = 2 * _DEPTH_OF_BOUNDS / nu
    spread = depth + math.sqrt(2 * depth)  # of log W below 0, and of W above 1, at that depth
    # Below `settled`, y √W is as good as 0 and the weights are a geometric series.
    settled = min(-19.0, -34 - log_size.max())
    first, last = max(-spread / 2, settled), math.log1p(spread) / 2
    u = step * np.arange(math.floor(first / step), math.ceil(last / step) + 1)
    log_weights = nu / 2 * (2 * u - np.expm1(2 * u))
    log_weights[0] -= math.log(-math.expm1(-nu * step))
    x = np.sign(t)[:, None] * np.exp(np.minimum(log_size[:, None] + u, 700))
    odds = normal(np.arcsinh(x))
    return _log_sum(log_expit(odds) + log_weights) - _log_sum(log_expit(-odds) + log_weights)


def _log_sum(logs: Array) -> Array:
    """Of each row. It has a floor, as a series cannot be fitted to infinite values."""
    logs = np.maximum(logs, -_DEPTH_OF_BOUNDS)
    top = logs.max(axis=1)
    return np.asarray(top + np.log(np.exp(logs - top[:, None]).sum(axis=1)))
