"""The sigmas of a form that best explain some scatters.

The form's letters drive one procedure (Celeux and Govaert 1995). It first turns each scatter to the
axes that the orientation allows, and then shares out the volumes and shapes. Where there is no
closed form it starts from the present sigmas, so that the likelihood cannot fall.
"""

import math

import numpy as np

from em_shared.arrays import Array
from em_shared.families import FAMILIES, Constraints
from em_shared.forms import Form
from em_shared.kernels.compiling import Entry, Matrix, Stack, Vector, inline, kernel, separate
from em_shared.kernels.matrices import (
    add_outer,
    combine,
    diagonal,
    dot,
    eigen,
    factor,
    log_determinant,
    sandwich,
    times,
)
from em_shared.kernels.scratch import clear, copy, flat, take, with_work
from em_shared.kernels.values import (
    EQUAL,
    IDENTITY,
    VARIABLE,
    Rules,
    rules_of,
    total_of,
)

_ALTERNATIONS = 30  # between the volumes and a common shape
_SETTLED = 1e-9  # as a share of a volume
_ROTATION_SWEEPS = 3
_SMALL_ANGLE = 1e-5


@inline
def _set(out: Matrix, factor: float, scale: Matrix) -> None:
    copy(scale, out)
    combine(0.0, flat(out), factor, flat(scale))


@kernel
def _trace(scale: Matrix) -> float:
    values, result = diagonal(scale), 0.0
    for i in range(len(values)):
        result += values[i]
    return result


@kernel
def _volume(work: Vector, scale: Matrix) -> float:
    """The p-th root of the determinant; NaN unless it is positive."""
    factors, work = take(work, (2, scale.shape[0], scale.shape[1]))
    if not factor(work, scale, factors[0], factors[1]):
        return math.nan
    return math.exp(2.0 * log_determinant(factors[0]) / len(scale))


@separate
def _share_volume(work: Vector, scatter: Stack, counts: Vector, out: Stack) -> None:
    volumes = 0.0
    for k in range(len(counts)):
        volume = _volume(work, scatter[k])
        _set(out[k], 1.0 / volume, scatter[k])
        volumes += volume
    combine(volumes / total_of(counts), flat(out), 0.0, flat(scatter))


@separate
def _share_shape(work: Vector, scatter: Stack, counts: Vector, now: Stack, out: Stack) -> None:
    g, p, width = scatter.shape
    volumes, work = take(work, (g,))
    scales, work = take(work, (4, p, width))
    shape, whitening, precision = scales[0], scales[2], scales[3]
    for k in range(g):
        volumes[k] = _volume(work, now[k])
    for _ in range(_ALTERNATIONS):
        clear(shape)
        for k in range(g):
            combine(1.0, flat(shape), 1.0 / (volumes[k] * total_of(counts)), flat(scatter[k]))
        if not factor(work, shape, scales[1], whitening):
            break
        times(whitening.T, whitening, precision)
        is_settled = True
        for k in range(g):
            volume = dot(flat(precision), flat(scatter[k])) / (p * counts[k])
            is_settled &= abs(volume - volumes[k]) < _SETTLED * volume
            volumes[k] = volume
        if is_settled:
            break
    for k in range(g):
        _set(out[k], volumes[k], shape)


@separate
def _share(
    work: Vector, scatter: Stack, counts: Vector, now: Stack, rules: Rules, out: Stack
) -> None:
    """Volumes and shapes. For a full scatter, the orientation goes with the shape."""
    g, p, _ = scatter.shape
    if rules.shape == VARIABLE and rules.volume == EQUAL:
        _share_volume(work, scatter, counts, out)
        return
    if rules.shape == EQUAL and rules.volume == VARIABLE:
        _share_shape(work, scatter, counts, now, out)
        return
    for k in range(g):
        _set(
            out[k], 1.0 / (counts[k] if rules.volume == VARIABLE else total_of(counts)), scatter[k]
        )
        if rules.shape == IDENTITY:
            mean = _trace(out[k]) / p
            for j in range(p):
                out[k, j, 0] = mean
    for k in range(1, g if rules.volume == EQUAL else 0):
        combine(1.0, flat(out[0]), 1.0, flat(out[k]))
    for k in range(1, g if rules.volume == EQUAL else 0):
        copy(out[0], out[k])


@kernel
def _rotate(matrix: Matrix, i: int, j: int, cosine: float, sine: float) -> None:
    for at in range(matrix.shape[1]):
        a, b = matrix[i, at], matrix[j, at]
        matrix[i, at], matrix[j, at] = cosine * a + sine * b, cosine * b - sine * a


@separate
def _turn_together(turned: Stack, spectra: Stack, axes: Matrix) -> float:
    """One sweep of plane rotations, each the best for these spectra. Returns the largest sine."""
    g, p, _ = turned.shape
    largest = 0.0
    for i in range(p):
        for j in range(i):
            even = odd = 0.0
            for k in range(g):
                contrast = 1.0 / spectra[k, j, 0] - 1.0 / spectra[k, i, 0]
                even += 0.5 * contrast * (turned[k, i, i] - turned[k, j, j])
                odd += contrast * turned[k, i, j]
            angle = 0.5 * math.atan2(odd, even)
            cosine, sine = math.cos(angle), math.sin(angle)
            largest = abs(sine) if abs(sine) > largest else largest
            _rotate(axes, i, j, cosine, sine)
            for k in range(g):
                each = turned[k]
                _rotate(each, i, j, cosine, sine)
                own = cosine * each[i, i] + sine * each[i, j]
                other = cosine * each[j, j] - sine * each[j, i]
                between = cosine * each[i, j] - sine * each[i, i]
                for at in range(p):
                    each[at, i], each[at, j] = each[i, at], each[j, at]
                each[i, i], each[j, j], each[i, j], each[j, i] = own, other, between, between
    return largest


@kernel
def _diagonals(matrices: Stack, out: Stack) -> None:
    for k in range(len(out)):
        for j in range(out.shape[1]):
            out[k, j, 0] = matrices[k, j, j]


@separate
def _along_axes(
    work: Vector, scatter: Stack, counts: Vector, now: Stack, rules: Rules, out: Stack
) -> None:
    """For full matrices, where the orientation and the shape have different letters."""
    g, p, _ = scatter.shape
    spreads, work = take(work, (g, p, 1))
    spectra, work = take(work, (g, p, 1))
    axes, work = take(work, (g, p, p))  # as rows
    turned, work = take(work, (g, p, p))
    if rules.orientation == VARIABLE:
        copy(scatter, axes)
        for k in range(g):
            eigen(work, axes[k], flat(spreads[k]))
    elif rules.orientation == EQUAL:
        # The present sigmas share their axes with any sum of theirs. Unequal terms part its values.
        clear(axes[0])
        for k in range(g):
            combine(1.0, flat(axes[0]), math.sqrt(2.0 + k) / _trace(now[k]), flat(now[k]))
        eigen(work, axes[0], flat(spreads[0]))
        for k in range(g):
            sandwich(work, axes[0], scatter[k], turned[k])
        for _ in range(_ROTATION_SWEEPS):
            _diagonals(turned, spreads)
            _share(work, spreads, counts, now, rules, spectra)
            if _turn_together(turned, spectra, axes[0]) < _SMALL_ANGLE:
                break
        _diagonals(turned, spreads)
    else:
        _diagonals(scatter, spreads)
    _share(work, spreads, counts, now, rules, spectra)
    clear(out)
    for k in range(g):
        if rules.orientation == IDENTITY:
            for j in range(p):
                out[k, j, j] = spectra[k, j, 0]
        else:
            own = axes[k if rules.orientation == VARIABLE else 0]
            times(spectra[k], own, turned[k])
            add_outer(out[k], 1.0, own.T, turned[k].T)


@separate
def best_sigma(
    work: Vector, scatter: Stack, counts: Vector, now: Stack, rules: Rules, out: Stack
) -> None:
    """`now` has sigmas of the form, or near it. The result may be indefinite, or NaN."""
    if scatter.shape[2] == 1 or rules.shape == rules.orientation != IDENTITY:
        _share(work, scatter, counts, now, rules, out)
    else:
        _along_axes(work, scatter, counts, now, rules, out)


@inline
def is_free(rules: Rules, width: int) -> bool:
    """Whether any scales of this width have the form."""
    shared = rules.volume != VARIABLE or rules.shape != VARIABLE
    return not shared and (width == 1 or rules.orientation == VARIABLE)


@separate
def conform(work: Vector, sigma: Stack, weights: Vector, rules: Rules) -> None:
    """Replace the sigmas by the nearest of the form."""
    if not is_free(rules, sigma.shape[2]):
        scatter, work = take(work, sigma.shape)
        now, work = take(work, sigma.shape)
        copy(sigma, now)
        for k in range(len(weights)):
            _set(scatter[k], weights[k], sigma[k])
        best_sigma(work, scatter, weights, now, rules, sigma)


@Entry
def _conformed(work: Vector, sigma: Stack, weights: Vector, rules: Rules, out: Stack) -> None:
    copy(sigma, out)
    conform(work, out, weights, rules)


def conformed(sigma: Array, weights: Array, form: Form) -> Array:
    """The sigmas of this form that are nearest to these, which may be compact."""
    scales = np.ascontiguousarray(sigma, np.float64).reshape(*sigma.shape[:2], -1)
    rules, out = rules_of(Constraints(FAMILIES["normal"], form), 0), np.empty_like(scales)
    with_work(_conformed, scales, np.ascontiguousarray(weights, np.float64), rules, out)
    return out.reshape(sigma.shape)
