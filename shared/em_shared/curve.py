"""A costly rising function, tabulated once as Chebyshev series on as many panels as it needs."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from em_shared.arrays import Array

_DEGREE = 20
_NODES = chebyshev.chebpts2(_DEGREE + 1)  # with both ends, so that the panels meet
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
# For a series' last terms on a wide panel. It grows as panels narrow, so noise ends the splitting.
_TOLERANCE, _NARROW = 1e-11, 0.1


@dataclass(frozen=True, eq=False)
class Curve:
    edges: Array  # (m + 1,) rising. Beyond them the curve is -inf and inf.
    series: Array  # (degree + 1, m)

    def __call__(self, t: Array) -> Array:
        values = np.where(t < self.edges[0], -np.inf, np.where(np.isnan(t), np.nan, np.inf))
        inside = (t >= self.edges[0]) & (t < self.edges[-1])
        points = t[inside]
        panel = np.searchsorted(self.edges, points, "right") - 1
        twice = 4 * (points - self.edges[panel]) / np.diff(self.edges)[panel] - 2
        last = before = np.zeros_like(points)
        for terms in self.series[:0:-1]:  # Clenshaw's recurrence
            last, before = terms[panel] + twice * last - before, last
        values[inside] = self.series[0][panel] + twice / 2 * last - before
        return values


def tabulate(function: Callable[[Array], Array], start: float, stop: float, limit: float) -> Curve:
    """From start < 0 to stop > 0. Values beyond ±limit may become infinite.

    The function is asked for the nodes of one panel at a time.
    """
    powers = 2.0 ** np.arange(np.log2(max(-start, stop)))
    first = np.unique(np.clip([start, *-powers, 0, *powers, stop], start, stop))
    waiting, panels = list(pairwise(first)), {}
    while waiting:
        left, right = waiting.pop()
        middle, half = (left + right) / 2, (right - left) / 2
        low, high = function(np.array([left, right]))
        if low > limit or high < -limit:
            continue
        values = function(middle + half * _NODES)
        series = _TO_SERIES @ values
        if np.abs(series[-3:]).max() > _TOLERANCE * (1 + _NARROW / half):
            waiting += [(left, middle), (middle, right)]
        else:
            panels[left, right] = series
    order = sorted(panels)
    edges = np.array([order[0][0], *(right for _, right in order)])
    return Curve(edges, np.column_stack([panels[key] for key in order]))
