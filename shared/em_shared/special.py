"""Gamma-function terms that stay accurate for any nu, where the textbook forms cancel."""

import math

_STIRLING_FROM = 12.0  # the series below are good to 1e-16 from here on


def stirling_error(a: float) -> float:
    """log Γ(a) - ((a - 1/2) log a - a + log √(2π))."""
    if a < _STIRLING_FROM:
        return math.lgamma(a) - (a - 0.5) * math.log(a) + a - 0.5 * math.log(2 * math.pi)
    s = 1 / (a * a)
    return (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188 - s / 521))))) / a


def log_t_peak(nu: float, p: int) -> float:
    """The log-density at 0 of the standard t in p dimensions; nu may be inf."""
    normal = -p / 2 * math.log(2 * math.pi)
    if math.isinf(nu):
        return normal
    errors = stirling_error((nu + p) / 2) - stirling_error(nu / 2)
    return normal + ((nu + p - 1) / 2 * math.log1p(p / nu) - p / 2) + errors


def digamma_gap(a: float) -> float:
    """log a - ψ(a), which is minus the mean log of a Gamma(a, rate a); a may be inf."""
    gap = 0.0
    while a < _STIRLING_FROM:
        gap += 1 / a - math.log1p(1 / a)
        a += 1
    s = 1 / (a * a)
    series = 1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s * (1 / 132 - s / 47.4))))
    return gap + 0.5 / a + s * series
