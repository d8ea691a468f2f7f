"""Standard errors from the observed information.

One E-step gives the gradient of ℓ exactly, so central differences of it give the information in two
passes for each parameter, on any executor (Jamshidian and Jennrich 2000).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from em_coordinator.fitting.stopping import FIRST_POINTS
from em_coordinator.fitting.uncertainty.coordinates import Coordinates
from em_coordinator.fitting.uncertainty.maximum import ThinParts, has_edge, softened
from em_coordinator.fitting.uncertainty.reasons import Reasons, Spread, nu_on_bound
from em_coordinator.fitting.uncertainty.result import Quantity, Tracker
from em_shared.arrays import Array, symmetrised
from em_shared.bounds import strengths
from em_shared.families import UNREGULARISED
from em_shared.messages import Message
from em_shared.mixture import Mixture
from em_shared.steps.iterates import State, Steps

# It leaves an error of about its square, and is long enough for the grid that sums are rounded to.
_STEP = 1e-3
_LEAST_GRAINS = 100  # of rounding in a step, which is then right to 0.5%
# A direction is flat if its curvature is below the first, plus the second for each row that it
# moves. Its standard error is then over three spreads, or is lost in the error of the differences.
_LEAST_CURVATURE, _LEAST_ROW_CURVATURE = 0.1, 1e-5
_FLAT_SHARE = 0.2  # of a number's variance, at most, may come from flat directions
_WIDEST_TURN = math.pi / 4  # beyond it, one axis is the next
_MOST_SHIFT = 0.3  # standard errors; a 95% interval that is off by so much still covers 94%
_SAME_CONSTRAINT = 0.05  # components that share a sigma hold nearly the same thin part of it


class _Derivatives(NamedTuple):
    """At the origin. The last axis is that of the coordinates."""

    gradient: Array
    information: Array
    values: Array  # (g m, size)
    thin_parts: Array


def by_information(
    start: State, steps: Steps, reasons: Reasons, level: float, track: Tracker
) -> Spread:
    """`start` is at a maximum. Adds to `reasons` what the information cannot determine."""
    mixture, constraints, share = start.best, steps.constraints, 0.0
    if (edges := has_edge(mixture, constraints)).any():
        mixture, share = softened(start, steps)
    holds_nu = nu_on_bound(mixture) | nu_on_bound(start.best)
    coordinates = Coordinates(mixture, constraints, holds_nu)
    thin = ThinParts(mixture, constraints, share)
    reasons.of_the_bounds(edges | (thin.components & bool(share)), holds_nu)
    found = _derivatives(coordinates, steps, reasons.layout.values, thin, track)

    rows = coordinates.total(start.latest.sums.counts)
    units = 1 / np.sqrt(_LEAST_CURVATURE + _LEAST_ROW_CURVATURE * rows)
    basis = np.diag(units)
    if len(found.thin_parts):  # What a bound holds stays where it is.
        free = null_space(found.thin_parts, _SAME_CONSTRAINT)
        basis = basis @ np.linalg.qr(free / units[:, None])[0]
    curvatures, vectors = np.linalg.eigh(basis.T @ found.information @ basis)
    is_flat = curvatures < 1
    root = basis @ vectors / np.sqrt(np.maximum(curvatures, 1))  # of the covariance
    terms = (found.values @ root).reshape(*reasons.values.shape, -1)
    errors = np.linalg.norm(terms, axis=2)

    reasons.of_the_errors(errors)
    text = (
        "The axes of sigma are not determined, as its spreads along two of them are nearly equal. "
        "Choose a {covariance} without axes, such as spherical, tied or full."
    )
    turns = coordinates.angles(np.linalg.norm(root, axis=1)).max(axis=1, initial=0)
    reasons.withhold_of(turns > _WIDEST_TURN, [Quantity.SIGMA], Message(text))
    text = (
        "The information is singular: the rows do not determine this. "
        "Fit fewer components or a simpler {family} or {covariance}, or try {bootstrap}."
    )
    flat = (terms[:, :, is_flat] ** 2).sum(axis=2)
    reasons.withhold(~(flat < _FLAT_SHARE * errors**2), Message(text))
    # Newton's step tells how far each number is from the maximum of the plain ℓ.
    shifts = terms @ np.where(is_flat, 0, found.gradient @ root)
    shifts += reasons.layout.values(mixture) - reasons.values
    reasons.withhold(np.abs(shifts) > _MOST_SHIFT * errors, _why_shifted(steps, bool(share)))
    reach = NormalDist().inv_cdf((1 + level) / 2) * errors
    return Spread(errors, reasons.layout.around(reasons.values, reach))


def _derivatives(
    coordinates: Coordinates,
    steps: Steps,
    values_of: Callable[[Mixture], Array],
    thin: ThinParts,
    track: Tracker,
) -> _Derivatives:
    from em_shared.steps.acceleration import slopes_at

    origin, size = coordinates.origin, coordinates.size
    plain = replace(steps.constraints, regularisation=UNREGULARISED)

    def at(point: Array) -> Array:
        mixture = coordinates.mixture_at(point)
        slopes = slopes_at(mixture, steps.e_step(mixture, FIRST_POINTS), plain)
        gradient = coordinates.gradient(point, mixture, slopes)
        return np.concatenate([gradient, values_of(mixture).ravel(), thin.of(mixture)])

    lengths = np.full(size, _STEP)
    if origin.q:  # A strong skewness makes an edge, which a step must not jump.
        sharpness = coordinates.total(np.sqrt(1 + strengths(origin)))
        lengths /= np.where(coordinates.is_location(), sharpness, 1)
    # Far from 0, mu has few digits left for a step.
    grain = (np.spacing(np.abs(origin.mu)) / np.sqrt(origin.omega_diagonal)).max(axis=1)
    lengths = np.maximum(
        lengths, _LEAST_GRAINS * coordinates.total(grain) * coordinates.is_location()
    )
    middle = at(np.zeros(size))
    slopes = np.empty((len(middle), size))
    for i, length in enumerate(lengths):
        point = np.where(np.arange(size) == i, length, 0.0)
        slopes[:, i] = (at(point) - at(-point)) / (2 * length)
        track("Passes over the rows", 2 * i + 2, 2 * size)
    hessian, values, thin_parts = np.split(slopes, [size, size + values_of(origin).size])
    return _Derivatives(middle[:size], -symmetrised(hessian), values, thin_parts)


def _why_shifted(steps: Steps, has_edge: bool) -> Message:
    if steps.constraints.regularisation.penalises:
        return Message(
            "{prior} or {ridge} moves this well away from the maximum of the likelihood, which the "
            "information describes. Give {bootstrap}, or fit without them."
        )
    if has_edge:
        return Message(
            "This depends on how sharp the edge of a component is, whose skewness lies on its "
            "bound. Give {bootstrap}, or fit a smaller {skew_rank}."
        )
    return Message("The fit has not converged in this. Fit again with a smaller {tol}.")
