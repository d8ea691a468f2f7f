"""The M-step: a regression on (1, U). It sees sums, never rows.

Unless the form of sigma ties them, each component's answer depends on its own sums alone.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from em_shared.bounds import NU_MAX, NU_MIN
from em_shared.families import Constraints
from em_shared.kernels.compiling import Entry, Matrix, Stack, Vector, inline, kernel, separate
from em_shared.kernels.matrices import (
    add_outer,
    combine,
    diagonal,
    dot,
    log_determinant,
    part,
    place,
    product,
    sandwich,
    solve,
    times,
)
from em_shared.kernels.scratch import clear, copy, flat, take, with_work
from em_shared.kernels.terms import digamma_gap
from em_shared.kernels.values import (
    EQUAL,
    INDEFINITE,
    NO_ROWS,
    NO_SKEWNESS,
    OMEGA_ROOT,
    SIGMA_WHITENING,
    SOUND,
    VARIABLE,
    Factored,
    Rules,
    SumArrays,
    check,
    copy_mixture,
    empty_like,
    factor_omega,
    factor_sigma,
    factored,
    mixture_of,
    rules_of,
    sum_arrays,
    take_mixture,
    total_of,
)
from em_shared.mixture import Mixture
from em_shared.steps.lifting import lift, make_room_for_floor
from em_shared.steps.sigma import best_sigma
from em_shared.sums import Sums

_ABSENT = 1e-9  # a share of the rows that is too small to say anything of a shape
_TRACE = 1e-8  # above the grid that the sums are rounded to


class _Regression(NamedTuple):
    """On U alone, with mu at its best for each delta, or held. The residual is e."""

    counts: Vector  # (g,) with the prior's rows
    design: Stack  # (g, q, q) Σ τ E[W U U']
    cross: Stack  # (g, p, q) Σ τ E[W e U']
    scatter: Stack  # (g,) scales: Σ τ E[W e e'], with the prior and the ridge


@separate
def residual_sums(
    work: Vector, mixture: Factored, sums: SumArrays, k: int, cross: Matrix, scatter: Matrix
) -> None:
    """In the data's units, of e = y - mu - delta U: Σ τ E[W e (1, U)'] and Σ τ E[W e e']."""
    moments, root, delta = sums.moments[k], mixture.factors[k, OMEGA_ROOT], mixture.delta[k]
    (p, q), m = delta.shape, 1 + delta.shape[1]
    times(root, part(moments, (m, 0), (p, m)), cross)
    sandwich(work, root, part(moments, (m, m), scatter.shape), scatter)
    slopes = part(cross, (0, 1), (p, q))
    if q:
        add_outer(scatter, -1.0, delta, slopes)
        product(1.0, cross, -1.0, delta, part(moments, (1, 0), (q, m)))
        add_outer(scatter, -1.0, delta, slopes)


@kernel
def add_penalty(rules: Rules, count: float, scatter: Matrix) -> None:
    """What the prior and the ridge add to the scatter of a component with this count."""
    combine(1.0, flat(scatter), rules.prior_rows, flat(rules.pooled))
    for j in range(len(rules.ridge)):
        diagonal(scatter)[j] += rules.ridge[j] * count


@Entry
def pool_scatters(
    work: Vector, mixture: Factored, sums: SumArrays, rules: Rules, out: Matrix
) -> None:
    """The residuals' scatter for each row, over all components: what the prior shrinks towards."""
    (g, p, q), total = mixture.delta.shape, total_of(sums.counts)
    cross, work = take(work, (p, 1 + q))
    scatter, work = take(work, out.shape)
    clear(out)
    for k in range(g):
        residual_sums(work, mixture, sums, k, cross, scatter)
        combine(1.0, flat(out), 1.0 / total, flat(scatter))
    add_outer(out, 0.0, part(cross, (0, 0), (p, 0)), part(cross, (0, 0), (p, 0)))  # for symmetry
    for j in range(len(rules.ridge)):
        diagonal(out)[j] += rules.ridge[j]


@separate
def _move_delta(
    work: Vector, old: Factored, design: Matrix, cross: Matrix, k: int, rules: Rules, out: Matrix
) -> bool:
    """The delta that this cross term asks for. A diagonal one depends on sigma."""
    p, q = out.shape
    matrix, work = take(work, (q, q))
    copy(design, matrix)
    copy(cross, out)
    if rules.diagonal_skew:
        precision, work = take(work, (p, p))
        right, work = take(work, (1, p))
        whitening = old.factors[k, SIGMA_WHITENING]
        product(0.0, precision, 1.0, whitening.T, whitening)
        clear(right)
        for i in range(p):
            for j in range(p):
                matrix[i, j] *= precision[i, j]
                right[0, i] += precision[i, j] * cross[j, i]
        is_solved = solve(matrix, right)
        clear(out)
        for i in range(p):
            out[i, i] = right[0, i]
    else:
        is_solved = solve(matrix, out)
    combine(1.0, flat(out), 1.0, flat(old.delta[k]))
    return is_solved


@separate
def _scatter_at(work: Vector, fit: _Regression, old: Stack, delta: Stack, out: Stack) -> None:
    """The scatter of the residuals at another delta."""
    change, work = take(work, delta.shape[1:])
    term, work = take(work, delta.shape[1:])
    copy(fit.scatter, out)
    for k in range(len(out)):
        copy(delta[k], change)
        combine(1.0, flat(change), -1.0, flat(old[k]))
        copy(fit.cross[k], term)
        product(-2.0, term, 1.0, change, fit.design[k])
        add_outer(out[k], 1.0, term, change)


@inline
def _needs_room(rules: Rules) -> bool:
    return len(rules.floor) > 0 and rules.volume == EQUAL and rules.shape == VARIABLE


@separate
def _move_sigma(work: Vector, fit: _Regression, old: Factored, rules: Rules, new: Factored) -> int:
    """The best sigma for the new delta, regardless of the bounds, with its factors."""
    scatter = fit.scatter
    needs_room = _needs_room(rules)
    if old.delta.size or needs_room:
        scatter, work = take(work, old.sigma.shape)
        _scatter_at(work, fit, old.delta, new.delta, scatter)
    if needs_room:
        make_room_for_floor(work, scatter, fit.counts, rules)
    best_sigma(work, scatter, fit.counts, old.sigma, rules, new.sigma)
    if _factor_sigmas(work, new):
        return SOUND
    # A singular scatter gets a trace of the old sigma, so that the loop can name the collapse.
    mended, work = take(work, old.sigma.shape)
    copy(scatter, mended)
    for k in range(len(scatter)):
        if not factor_sigma(work, new, k):
            combine(1.0, flat(mended[k]), _TRACE * fit.counts[k], flat(old.sigma[k]))
    best_sigma(work, mended, fit.counts, old.sigma, rules, new.sigma)
    return SOUND if _factor_sigmas(work, new) else INDEFINITE


@kernel
def _factor_sigmas(work: Vector, mixture: Factored) -> bool:
    is_definite = True
    for k in range(len(mixture.nu)):
        is_definite &= factor_sigma(work, mixture, k)
    return is_definite


@kernel
def misfit(work: Vector, whitening: Matrix, scatter: Matrix, count: float) -> float:
    """Minus the part of the expected log-likelihood that a sigma with this whitening decides."""
    half, work = take(work, scatter.shape)
    times(whitening, scatter, half)
    return 0.5 * dot(flat(half), flat(whitening)) - count * log_determinant(whitening)


@separate
def _misfits(
    work: Vector, fit: _Regression, old: Stack, mixture: Factored, rules: Rules, out: Vector
) -> None:
    scatter, work = take(work, fit.scatter.shape)
    _scatter_at(work, fit, old, mixture.delta, scatter)
    for k in range(len(out)):
        out[k] = misfit(work, mixture.factors[k, SIGMA_WHITENING], scatter[k], fit.counts[k])
    if rules.volume == EQUAL or rules.shape == EQUAL or rules.orientation == EQUAL:
        together = total_of(out)
        for k in range(len(out)):
            out[k] = together


@separate
def _keep_bounds(work: Vector, fit: _Regression, old: Factored, rules: Rules, new: Factored) -> int:
    (g, p, q), width = old.delta.shape, old.sigma.shape[2]
    extra, work = take(work, (g, p, width))
    copy(new.sigma, extra)
    if lift(work, new, rules):
        return INDEFINITE
    combine(-1.0, flat(extra), 1.0, flat(new.sigma))
    # The room for the floor is made along each scatter's own axes, which shared ones are only near.
    is_rough = _needs_room(rules) and rules.orientation == EQUAL
    if not (is_rough or dot(flat(extra), flat(extra)) > 0.0):
        return SOUND
    misfits, work = take(work, (4, g))
    lifted, before, after, if_held = misfits[0], misfits[1], misfits[2], misfits[3]
    direction, work = take(work, (p, q))
    cross, work = take(work, (p, q))
    for k in range(g):
        lifted[k] = dot(flat(extra[k]), flat(extra[k]))
        if rules.frees_delta and lifted[k]:  # The bound's Lagrange multiplier pulls delta back.
            times(new.factors[k, SIGMA_WHITENING].T, new.strength[k], direction)
            times(extra[k], direction, cross)
            combine(-fit.counts[k] / rules.strength_limit, flat(cross), 1.0, flat(fit.cross[k]))
            _move_delta(work, old, fit.design[k], cross, k, rules, new.delta[k])
    if rules.frees_delta and (_move_sigma(work, fit, old, rules, new) or lift(work, new, rules)):
        return INDEFINITE

    # That is not exact, and a given start may lie beyond the bound on skewness. ℓ must not fall.
    _misfits(work, fit, old.delta, old, rules, before)
    _misfits(work, fit, old.delta, new, rules, after)
    held, work = take_mixture(work, g, p, q, width)
    is_known = False
    for k in range(g):
        if not ((is_rough or lifted[k] > 0.0) and after[k] > before[k]):
            continue
        if not is_known:
            copy_mixture(old, held)
            if _move_sigma(work, fit, old, rules, held) or lift(work, held, rules):
                return INDEFINITE
            _misfits(work, fit, old.delta, held, rules, if_held)
            is_known = True
        for each in range(g):  # Tied components have equal figures, and go back together.
            if each == k or (before[each] == before[k] and after[each] == after[k]):
                copy(old.delta[each], new.delta[each])
                copy(
                    held.sigma[each] if if_held[k] < before[k] else old.sigma[each], new.sigma[each]
                )
                factor_sigma(work, new, each)
    return SOUND


@inline
def _rough_shape(gap: float) -> float:
    return (3.0 - gap + math.sqrt((gap - 3.0) * (gap - 3.0) + 24.0 * gap)) / (12.0 * gap)


@separate
def _best_nu(old: float, mean_tail: float) -> float:
    """Solve log(nu/2) - ψ(nu/2) = mean of E[W - log W - 1], within the bounds."""
    low, high = old if old < NU_MIN else NU_MIN, old if old > NU_MAX else NU_MAX
    target = mean_tail / old
    if target <= digamma_gap(high / 2.0):
        return high
    if target >= digamma_gap(low / 2.0):
        return low
    # Minka's (2002) closed form is within 1.5%, so correcting by its own error converges fast.
    shape = wanted = _rough_shape(target)
    for _ in range(50):
        correction = wanted / _rough_shape(digamma_gap(shape))
        shape *= correction
        if abs(correction - 1.0) < 1e-14:
            break
    return 2.0 * shape


@Entry
def maximise(
    work: Vector, old: Factored, sums: SumArrays, rules: Rules, total_count: float, new: Factored
) -> int:
    """Fill `new`, with its factors. Returns the cause of a fault."""
    (g, p, q), m = old.delta.shape, 1 + old.delta.shape[2]
    counts, work = take(work, (g,))
    design, work = take(work, (g, q, q))
    cross, work = take(work, (g, p, q))
    scatter, work = take(work, old.sigma.shape)
    whole_cross, work = take(work, (g, p, m))
    fit = _Regression(counts, design, cross, scatter)
    copy_mixture(old, new)
    for k in range(g):
        count, moments = sums.counts[k], sums.moments[k]
        # A known population may be missing from a sample. It keeps its shape, and loses its weight.
        is_absent = not rules.frees_sigma and count < _ABSENT * total_count
        if rules.frees_weight:
            share = count / total_count
            new.weights[k] = _ABSENT * _ABSENT if is_absent and share < _ABSENT * _ABSENT else share
        counts[k] = 0.0 if is_absent else count + rules.prior_rows
        if is_absent:
            continue
        if not (count > 0.0 and moments[0, 0] > 0.0):
            return NO_ROWS
        residual_sums(work, old, sums, k, whole_cross[k], scatter[k])
        add_penalty(rules, count, scatter[k])
        place(part(moments, (1, 1), (q, q)), 1.0, design[k])
        place(part(whole_cross[k], (0, 1), (p, q)), 1.0, cross[k])
        sum_e, sum_u = part(whole_cross[k], (0, 0), (p, 1)), part(moments, (1, 0), (q, 1))
        # With a factor of 0, this still makes the scatter symmetric to the bit.
        add_outer(scatter[k], -1.0 / moments[0, 0] if rules.frees_mu else 0.0, sum_e, sum_e)
        if rules.frees_mu and q:
            product(1.0, design[k], -1.0 / moments[0, 0], sum_u, sum_u.T)
            product(1.0, cross[k], -1.0 / moments[0, 0], sum_e, sum_u.T)
        if rules.frees_delta and not _move_delta(
            work, old, design[k], cross[k], k, rules, new.delta[k]
        ):
            return NO_SKEWNESS
        if rules.frees_nu:
            new.nu[k] = _best_nu(old.nu[k], sums.tails[k] / count)
    if not rules.frees_sigma:
        _factor_sigmas(work, new)
    elif _move_sigma(work, fit, old, rules, new) or (
        (q or len(rules.floor)) and _keep_bounds(work, fit, old, rules, new)
    ):
        return INDEFINITE
    for k in range(g if rules.frees_mu else 0):
        for j in range(p if counts[k] else 0):
            pull = whole_cross[k, j, 0]
            for i in range(q):
                pull -= (new.delta[k, j, i] - old.delta[k, j, i]) * sums.moments[k, 1 + i, 0]
            new.mu[k, j] += pull / sums.moments[k, 0, 0]
    return factor_omega(work, new) if q else SOUND


def m_step(old: Mixture, sums: Sums, constraints: Constraints, total_count: float) -> Mixture:
    """Raise the expected log-likelihood of these components. Tied ones must all come together."""
    new = empty_like(arrays := factored(old))
    rules = rules_of(constraints, old.q)
    check(with_work(maximise, arrays, sum_arrays(sums), rules, total_count, new))
    return mixture_of(new, old.is_compact)


def with_pooled(constraints: Constraints, mixture: Mixture, sums: Sums) -> Constraints:
    """Under a prior, the constraints of the iteration that leaves this mixture."""
    if not constraints.regularisation.prior_rows:
        return constraints
    arrays, pooled = factored(mixture), np.empty(mixture.sigma.shape[1:])
    rules = rules_of(constraints, mixture.q)
    with_work(pool_scatters, arrays, sum_arrays(sums), rules, pooled.reshape(mixture.p, -1))
    return replace(constraints, regularisation=replace(constraints.regularisation, pooled=pooled))
