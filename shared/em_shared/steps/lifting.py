"""Raising sigmas to the floor on variances and to the bound on skewness, within their form."""

import math

from em_shared.kernels.compiling import Matrix, Stack, Vector, kernel, separate
from em_shared.kernels.matrices import (
    add_outer,
    combine,
    diagonal,
    dot,
    eigen,
    product,
    times,
)
from em_shared.kernels.scratch import clear, copy, flat, take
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
    total_of,
)
from em_shared.steps.sigma import conform

# A variance of next to 0 hides the smaller shortfalls in its rounding, until it has been lifted.
_FLOOR_TURNS = 3
_FLOOR_ROUNDS = 200  # each leaves the share of its error that the floor holds of the columns
_LEAST_DIVISOR = 1e-100  # that of a component with no scatter at all would fall to 0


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
