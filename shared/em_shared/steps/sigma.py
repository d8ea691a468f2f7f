"""The sigmas of a form that best explain some scatters, and the bounds that they must keep.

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
    product,
    sandwich,
    times,
)
from em_shared.kernels.scratch import clear, copy, flat, take, with_work
from em_shared.kernels.values import (
    EQUAL,
    IDENTITY,
    INDEFINITE,
    SIGMA_WHITENING,
    SOUND,
    VARIABLE,
    Factored,
    Rules,
    factor_sigma,
    rules_of,
    total_of,
)

_ALTERNATIONS = 30  # between the volumes and a common shape
_SETTLED = 1e-9  # as a share of a volume
# A variance of next to 0 hides the smaller shortfalls in its rounding, until it has been lifted.
_FLOOR_TURNS = 3
_ROTATION_SWEEPS = 3
_SMALL_ANGLE = 1e-5
_FLOOR_ROUNDS = 200  # each leaves the share of its error that the floor holds of the columns
_LEAST_DIVISOR = 1e-100  # that of a component with no scatter at all would fall to 0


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


@separate
def make_room_for_floor(work: Vector, scatter: Stack, counts: Vector, rules: Rules) -> None:
    """Add the floor's Lagrange multipliers to scatters whose sigmas share only a volume.

    Each sigma is then its scatter over a divisor, and the divisors share out the rows in
    proportion to the scatters' volumes. Lifting the sigmas afterwards would swell them all.
    """
    (g, p, width), total = scatter.shape, total_of(counts)
    is_turned = width > 1 and rules.orientation != IDENTITY
    axes, work = take(work, (g, p, width))  # as rows
    values, work = take(work, (g, p))  # in the floor's metric
    divisors, work = take(work, (g,))
    volumes, work = take(work, (g,))
    for k in range(g):
        for i in range(p):
            values[k, i] = diagonal(scatter[k])[i] / rules.floor[i]
            for j in range(p if is_turned else 0):
                axes[k, i, j] = scatter[k, i, j] / math.sqrt(rules.floor[i] * rules.floor[j])
        if is_turned:
            eigen(work, axes[k], values[k])
    copy(counts, divisors)
    for _ in range(_FLOOR_ROUNDS):
        for k in range(g):
            logs = 0.0
            for i in range(p):
                logs += math.log(values[k, i] if values[k, i] > divisors[k] else divisors[k])
            volumes[k] = math.exp(logs / p)
        is_settled, scale = True, total / total_of(volumes)
        for k in range(g):
            divisor = scale * volumes[k] + _LEAST_DIVISOR
            is_settled &= abs(divisor - divisors[k]) < 1e-13 * divisor
            divisors[k] = divisor
        if is_settled:
            break
    for k in range(g):
        for i in range(p):
            lack = divisors[k] - values[k, i] if divisors[k] > values[k, i] else 0.0
            if is_turned:
                for j in range(p):
                    axes[k, i, j] *= math.sqrt(lack * rules.floor[j])
            else:
                diagonal(scatter[k])[i] += lack * rules.floor[i]
        if is_turned:
            add_outer(scatter[k], 1.0, axes[k].T, axes[k].T)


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


@kernel
def _shortfall(work: Vector, whitened: Matrix, reach: Matrix, limit: float, out: Matrix) -> float:
    """Set what sigma lacks of reach reach'/limit. Returns the factor by which it falls short.

    For a full sigma, adding that is the constrained maximum: its eigenvalues are clipped.
    """
    p, size = reach.shape
    clear(out)
    if dot(flat(whitened), flat(whitened)) <= limit:  # the usual case, which needs no eigenvalues
        return 0.0
    vectors, work = take(work, (size, size))
    values, work = take(work, (size,))
    directions, work = take(work, (p, size))
    product(0.0, vectors, 1.0, whitened.T, whitened)
    eigen(work, vectors, values)
    for i in range(size):
        share = math.sqrt(1.0 / limit - 1.0 / values[i]) if values[i] > limit else 0.0
        combine(share, vectors[i], 0.0, vectors[i])
    product(0.0, directions, 1.0, reach, vectors.T)
    add_outer(out, 1.0, directions, directions)
    return float(values[size - 1] / limit)


@separate
def _below_floor(work: Vector, mixture: Factored, k: int, floor: Vector, out: Matrix) -> float:
    (p, width), worst = out.shape, 0.0
    if width == 1:
        for j in range(p):
            variance = mixture.sigma[k, j, 0]
            out[j, 0] = floor[j] - variance if floor[j] > variance else 0.0
            worst = floor[j] / variance if floor[j] > worst * variance else worst
        return worst
    reach, work = take(work, (p, p))
    whitened, work = take(work, (p, p))
    clear(reach)
    for j in range(p):
        reach[j, j] = math.sqrt(floor[j])
    times(mixture.factors[k, SIGMA_WHITENING], reach, whitened)
    return _shortfall(work, whitened, reach, 1.0, out)


@separate
def _shortfalls(
    work: Vector, mixture: Factored, rules: Rules, of_floor: bool, extra: Stack, ratios: Vector
) -> float:
    worst, limit = 0.0, rules.strength_limit
    for k in range(len(ratios)):
        if of_floor:
            ratios[k] = _below_floor(work, mixture, k, rules.floor, extra[k])
        else:
            ratios[k] = _shortfall(work, mixture.strength[k], mixture.delta[k], limit, extra[k])
        worst = ratios[k] if ratios[k] > worst else worst
    return worst


@separate
def lift(work: Vector, mixture: Factored, rules: Rules) -> int:
    """Raise the sigmas to the floor and to the bound on skewness. Their factors stay current."""
    sigma, g = mixture.sigma, len(mixture.nu)
    extra, work = take(work, sigma.shape)
    ratios, work = take(work, (g,))
    last = _FLOOR_TURNS + (1 if mixture.delta.size else 0)
    is_above = not len(rules.floor)
    for turn in range(last):
        bound = 0 if turn < _FLOOR_TURNS else 1
        if is_above and bound == 0:
            continue
        slack = 1e-6 if turn and bound == 0 else 0.0
        if not _shortfalls(work, mixture, rules, bound == 0, extra, ratios) > 1.0 + slack:
            is_above = True
            continue
        # A shared shape must make room for the skewness of each component.
        pools = bound == 1 and rules.shape == EQUAL and rules.orientation != VARIABLE
        for k in range(g):
            for other in range(0 if pools else k, g if pools else k + 1):
                combine(1.0, flat(sigma[k]), 1.0, flat(extra[other]))
        conform(work, sigma, mixture.weights, rules)
        is_own = rules.volume != EQUAL and rules.shape != EQUAL and rules.orientation != EQUAL
        for k in range(g):
            if (ratios[k] > 1.0 or not is_own) and not factor_sigma(work, mixture, k):
                return INDEFINITE
        if is_own and rules.orientation == VARIABLE:
            continue
        # Keeping the form may have left them short, and scaling keeps any form.
        worst = _shortfalls(work, mixture, rules, bound == 0, extra, ratios)
        for k in range(g):
            ratio = worst if rules.volume == EQUAL else ratios[k]
            if ratio > 1.0:
                combine(ratio, flat(sigma[k]), 0.0, flat(sigma[k]))
                factor_sigma(work, mixture, k)
    return SOUND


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
