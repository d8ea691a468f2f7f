"""Quasi-Newton acceleration of EM.

The EM step is the gradient times an inverse information matrix, so it serves as the initial
inverse Hessian of L-BFGS (Jamshidian and Jennrich 1997, their QN2). Every direction is a sum of
EM steps and of past moves, so it obeys whatever linear constraints they obey.

It moves in one vector that has, for each component, the log weight, mu, delta, the Cholesky factor
of sigma, and 1/nu. The likelihood is close to quadratic in these, up to the bounds.
"""

import math
from typing import NamedTuple

import numpy as np

from em_shared.arrays import Array
from em_shared.bounds import NU_MAX, NU_MIN
from em_shared.errors import DegenerateError
from em_shared.families import Constraints
from em_shared.kernels.compiling import (
    Entry,
    Indices,
    Matrix,
    Stack,
    Vector,
    inline,
    kernel,
    separate,
)
from em_shared.kernels.matrices import (
    add_outer,
    combine,
    diagonal,
    dot,
    factor,
    part,
    place,
    product,
    sandwich,
    times,
)
from em_shared.kernels.scratch import clear, copy, flat, take, with_work
from em_shared.kernels.terms import digamma_gap
from em_shared.kernels.values import (
    INDEFINITE,
    SIGMA_ROOT,
    SIGMA_WHITENING,
    SOUND,
    VARIABLE,
    Factored,
    Rules,
    SumArrays,
    copy_mixture,
    empty_like,
    factor_omega,
    factor_sigma,
    factored,
    is_penalised,
    mixture_of,
    rules_of,
    sum_arrays,
    total_of,
)
from em_shared.mixture import Mixture
from em_shared.steps.iterates import Memory
from em_shared.steps.lifting import lift
from em_shared.steps.m_step import add_penalty, misfit, residual_sums
from em_shared.steps.sigma import conform
from em_shared.sums import Sums

TRIALS = 2  # of an accelerated step
_POINT, _SLOPE, _STEP = range(3)


class Secants(NamedTuple):
    """A Memory that is kept in place."""

    here: Matrix  # (3, size)
    pairs: Stack  # (3, room, size), as a ring
    span: Indices  # where the oldest pair is, and how many there are; -1 before the first point


def vector_size(mixture: Factored) -> int:
    return 2 * len(mixture.nu) + mixture.mu.size + mixture.delta.size + mixture.sigma.size


def pairs_kept(size: int) -> int:
    """Long vectors get fewer, which costs few iterations and saves much in each."""
    return min(max(20_000 // size, 10), 30)


@kernel
def _pack(mixture: Factored, k: int, out: Vector) -> None:
    p = mixture.mu.shape[1]
    out[0], out[len(out) - 1] = math.log(mixture.weights[k]), 1.0 / mixture.nu[k]
    copy(mixture.mu[k], out[1:])
    copy(mixture.delta[k], out[1 + p :])
    copy(mixture.factors[k, SIGMA_ROOT], out[1 + p + mixture.delta[k].size :])


@kernel
def _gradient(
    work: Vector, mixture: Factored, sums: SumArrays, rules: Rules, k: int, out: Vector
) -> None:
    """The gradient of ℓ, which is that of the expected log-likelihood (Fisher's identity)."""
    (p, q), width = mixture.delta.shape[1:], mixture.sigma.shape[2]
    whitening, count, nu = mixture.factors[k, SIGMA_WHITENING], sums.counts[k], mixture.nu[k]
    cross, work = take(work, (p, 1 + q))
    whitened, work = take(work, (p, 1 + q))
    scatter, work = take(work, (p, width))
    excess, work = take(work, (p, width))
    if q or is_penalised(rules):
        residual_sums(work, mixture, sums, k, cross, scatter)
        add_penalty(rules, count, scatter)
        times(whitening, cross, whitened)
        sandwich(work, whitening, scatter, excess)
    else:  # The whitened residual is z itself.
        place(part(sums.moments[k], (1, 0), (p, 1)), 1.0, whitened)
        place(part(sums.moments[k], (1, 1), (p, width)), 1.0, excess)
    times(whitening.T, whitened, cross)
    for j in range(p):
        diagonal(excess)[j] -= count + rules.prior_rows
    times(whitening.T, excess, scatter)
    out[0] = count - total_of(sums.counts) * mixture.weights[k]
    for j in range(p):
        out[1 + j] = cross[j, 0]
        for i in range(q):
            out[1 + p + j * q + i] = cross[j, 1 + i]
        for i in range(width):
            out[1 + p + p * q + j * width + i] = scatter[j, i] if i <= j else 0.0
    slope = 0.0 if nu == math.inf else sums.tails[k] - count * nu * digamma_gap(nu / 2.0)
    out[len(out) - 1] = slope * (nu / 2.0) if slope else 0.0


@inline
def _clip(x: float, low: float, high: float) -> float:
    return low if x < low else high if x > high else x


@kernel
def _longer_nu_step(step: float, nu: float, p: int, sampled: bool) -> float:
    """Turn EM's step in 1/nu into about a scoring step.

    The rows tell about p(p + 2)/(nu + p)² of what W would, so EM crawls when nu is large. Past
    nu = 300, the error of a sampled integral would rule the lengthened step.
    """
    inverse, nu = 1.0 / nu, _clip(nu, 0.0, 300.0 if sampled else NU_MAX)
    target = inverse + step * (1.0 + nu * nu / (p * (p + 2)))
    target = _clip(target, 1.0 / NU_MAX, inverse + 0.1 + abs(step))
    return _clip(target, inverse / 10.0 if sampled else 0.0, math.inf) - inverse if step else 0.0


@kernel
def _edge_normal(mixture: Factored, k: int, stretch: float, out: Matrix) -> float:
    """η, where the density's skewing factor is a function of η'(y - mu). Returns the strength."""
    strength = flat(mixture.strength[k])
    square = stretch * stretch * dot(strength, strength)
    whitening = mixture.factors[k, SIGMA_WHITENING]
    product(0.0, out, stretch / math.sqrt(1.0 + square), whitening.T, mixture.strength[k])
    return square


@separate
def _move_edge(
    work: Vector,
    old: Factored,
    sums: SumArrays,
    updated: Factored,
    k: int,
    limit: float,
    out: Vector,
) -> None:
    """Carry the M-step further for one skew direction, and pack the result.

    With a strength of α², U tells about α times as much of where the density's edge lies as the
    rows do, so EM moves the edge that much too slowly. The scales of U and W are freed as well
    (Liu, Rubin and Wu 1998).
    """
    p, moments = old.mu.shape[1], sums.moments[k]
    columns, work = take(work, (4, p, 1))
    scales, work = take(work, (3, p, p))
    before, normal, shift, delta, omega = columns[0], columns[1], columns[2], columns[3], scales[0]
    stretch, widening = math.sqrt(moments[1, 1] / sums.counts[k]), sums.counts[k] / moments[0, 0]
    length = 1.0 + math.sqrt(_edge_normal(old, k, 1.0, before))
    _edge_normal(updated, k, stretch, normal)
    copy(updated.mu[k], shift)
    combine(1.0, flat(shift), -1.0, old.mu[k])
    offset = length * dot(flat(normal), flat(shift))
    combine(length, flat(normal), 1.0 - length, flat(before))
    copy(updated.sigma[k], omega)
    add_outer(omega, stretch * stretch, updated.delta[k], updated.delta[k])
    combine(widening, flat(omega), 0.0, flat(omega))
    product(0.0, delta, 1.0, omega, normal)
    square = dot(flat(normal), flat(delta))
    lag = (offset - dot(flat(normal), flat(shift))) / (square if square > 1.0 else 1.0)
    combine(1.0, flat(shift), lag, flat(delta))
    combine(1.0, flat(shift), 1.0, old.mu[k])
    held = square if square < limit else limit
    combine(math.sqrt(held / (square * (1.0 + held))), flat(delta), 0.0, flat(delta))
    add_outer(omega, -1.0, delta, delta)
    if factor(work, omega, scales[1], scales[2]):
        copy(shift, out[1:])
        copy(delta, out[1 + p :])
        copy(scales[1], out[1 + 2 * p :])


@Entry
def learn(
    work: Vector,
    secants: Secants,
    mixture: Factored,
    sums: SumArrays,
    rules: Rules,
    updated: Factored,
) -> None:
    """Add the point `mixture`, whose E-step gave `sums` and whose M-step gave `updated`."""
    (g, p), pairs, span = mixture.mu.shape, secants.pairs, secants.span
    here, work = take(work, (3, g, secants.here.shape[1] // g))
    is_free = (
        rules.frees_mu
        and rules.frees_delta
        and rules.frees_sigma
        and rules.volume == rules.shape == rules.orientation == VARIABLE
    )
    is_plain = not (is_penalised(rules) or len(rules.floor))
    has_edge = mixture.delta.shape[2] == 1 and is_free and is_plain
    for k in range(g):
        step = here[_STEP, k]
        _pack(mixture, k, here[_POINT, k])
        _gradient(work, mixture, sums, rules, k, here[_SLOPE, k])
        _pack(updated, k, step)
        if has_edge:
            _move_edge(work, mixture, sums, updated, k, rules.strength_limit, step)
        combine(1.0, step, -1.0, here[_POINT, k])
        last = len(step) - 1
        step[last] = _longer_nu_step(step[last], mixture.nu[k], p, sums.totals[1] > 0.0)
    if span[1] < 0:
        span[1] = 0
    else:
        move, fall = secants.here[_POINT], secants.here[_SLOPE]
        combine(1.0, flat(secants.here), -1.0, flat(here))
        combine(-1.0, move, 0.0, move)
        # A pair along which ℓ is not concave would make the direction point downhill.
        if dot(move, fall) > 1e-10 * abs(dot(move, flat(here[_SLOPE]))):
            room = pairs.shape[1]
            for row in range(3):
                copy(secants.here[row], pairs[row, (span[0] + span[1]) % room])
            if span[1] < room:
                span[1] += 1
            else:
                span[0] = (span[0] + 1) % room
    copy(here, secants.here)


@Entry
def find_direction(work: Vector, secants: Secants, out: Vector) -> float:
    """The L-BFGS step, by the two-loop recursion. Returns its first-order gain."""
    pairs, first, count = secants.pairs, secants.span[0], secants.span[1]
    slope, work = take(work, out.shape)
    numbers, work = take(work, (2, count))
    alphas, curvatures, scale = numbers[0], numbers[1], 1.0
    copy(secants.here[_SLOPE], slope)
    copy(secants.here[_STEP], out)
    for age in range(count):
        at = (first + count - 1 - age) % pairs.shape[1]
        move, slope_fall, step_fall = pairs[_POINT, at], pairs[_SLOPE, at], pairs[_STEP, at]
        curvatures[age] = dot(move, slope_fall)
        em_curvature = dot(slope_fall, step_fall) if age == 0 else 0.0
        if em_curvature > 0.0:
            scale = _clip(curvatures[0] / em_curvature, 1.0, 1e4)
        alphas[age] = dot(move, slope) / curvatures[age]
        combine(1.0, slope, -alphas[age], slope_fall)
        combine(1.0, out, -alphas[age], step_fall)
    combine(scale, out, 0.0, out)
    for age in range(count - 1, -1, -1):
        at = (first + count - 1 - age) % pairs.shape[1]
        beta = dot(pairs[_SLOPE, at], out) / curvatures[age]
        combine(1.0, out, alphas[age] - beta, pairs[_POINT, at])
    return dot(secants.here[_SLOPE], out)


@Entry
def move(
    work: Vector,
    point: Vector,
    stride: float,
    direction: Vector,
    like: Factored,
    rules: Rules,
    out: Factored,
) -> int:
    """The mixture that far along, brought within the bounds. What is not free comes from `like`."""
    (g, p, q), width = like.delta.shape, like.sigma.shape[2]
    table, work = take(work, (g, len(point) // g))
    root, work = take(work, (p, width))
    copy(point, table)
    combine(1.0, flat(table), stride, direction)
    if not dot(flat(table), flat(table)) < 1e300:
        return INDEFINITE
    copy_mixture(like, out)
    heaviest = -math.inf
    for k in range(g):
        heaviest = table[k, 0] if table[k, 0] > heaviest else heaviest
    for k in range(g):
        line = table[k]
        if rules.frees_weight:
            out.weights[k] = math.exp(_clip(line[0] - heaviest, -300.0, 0.0))
        if rules.frees_mu:
            copy(line[1 : 1 + p], out.mu[k])
        if rules.frees_delta:
            copy(line[1 + p : 1 + p + p * q], out.delta[k])
        if rules.frees_sigma:
            copy(line[1 + p + p * q : len(line) - 1], root)
            clear(out.sigma[k])
            add_outer(out.sigma[k], 1.0, root, root)
        if rules.frees_nu:
            out.nu[k] = 1.0 / _clip(line[len(line) - 1], 1.0 / NU_MAX, 1.0 / NU_MIN)
    if rules.frees_weight:
        combine(1.0 / total_of(out.weights), out.weights, 0.0, out.weights)
    if rules.frees_sigma:
        conform(work, out.sigma, out.weights, rules)
    for k in range(g):
        if not factor_sigma(work, out, k):
            return INDEFINITE
    if rules.frees_sigma and (q or len(rules.floor)) and lift(work, out, rules):
        return INDEFINITE
    return factor_omega(work, out) if q else SOUND


@kernel
def next_stride(stride: float, kept: float) -> float:
    """`kept` is the share of the first-order gain that came true: 1/2 at the top of a parabola."""
    if kept > 0.0:
        return (4.0 * stride if stride < 2.5e3 else 1e4) if kept > 0.95 else 1.0
    # In whole steps, since the last digits of ℓ depend on the blocks, and the fit must not.
    shrinkage = int(512.0 / (1.0 - kept)) / 1024.0 if kept > -9.0 else 0.05
    return stride * shrinkage


@Entry
def penalty_at(work: Vector, mixture: Factored, counts: Vector, rules: Rules) -> float:
    """What the prior and the ridge take from ℓ, for components that hold these counts."""
    scatter, work = take(work, mixture.sigma.shape[1:])
    whitening, work = take(work, mixture.sigma.shape[1:])
    result = 0.0
    if rules.prior_rows and factor(work, rules.pooled, scatter, whitening):  # 0 at the pooled sigma
        result -= len(counts) * rules.prior_rows * misfit(work, whitening, rules.pooled, 1.0)
    for k in range(len(counts)):
        clear(scatter)
        add_penalty(rules, counts[k], scatter)
        result += misfit(work, mixture.factors[k, SIGMA_WHITENING], scatter, rules.prior_rows)
    return result


def penalty(mixture: Mixture, sums: Sums, constraints: Constraints) -> float:
    if not constraints.regularisation.penalises:
        return 0.0
    rules = rules_of(constraints, mixture.q)
    return with_work(penalty_at, factored(mixture), sum_arrays(sums).counts, rules)


def remember(
    memory: Memory | None, mixture: Mixture, sums: Sums, constraints: Constraints, updated: Mixture
) -> Memory:
    arrays = factored(mixture)
    size = vector_size(arrays)
    here = np.empty((3, size)) if memory is None else np.array(memory.here, order="C")
    new = Secants(here, np.empty((3, 1, size)), np.array((0, -1 if memory is None else 0)))
    rules = rules_of(constraints, mixture.q)
    with_work(learn, new, arrays, sum_arrays(sums), rules, factored(updated))
    if memory is None or not new.span[1]:
        return Memory(here, new.pairs[:, :0] if memory is None else memory.pairs)
    return Memory(
        here, np.concatenate([memory.pairs[:, 1 - pairs_kept(size) :], new.pairs], axis=1)
    )


class Slopes(NamedTuple):
    """The gradient of ℓ, less any penalty."""

    log_weights: Array  # (g,) of weights that are then scaled to a sum of 1
    mu: Array  # (g, p)
    delta: Array  # (g, p, q)
    sigma_root: Array  # shaped as sigma: of its lower Cholesky factor
    inverse_nu: Array  # (g,)


def slopes_at(mixture: Mixture, sums: Sums, constraints: Constraints) -> Slopes:
    g, p, q = mixture.shape
    table = remember(None, mixture, sums, constraints, mixture).here[_SLOPE].reshape(g, -1)
    mu, delta, root = np.split(table[:, 1:-1], [p, p + p * q], axis=1)
    return Slopes(
        table[:, 0], mu, delta.reshape(g, p, q), root.reshape(mixture.sigma.shape), table[:, -1]
    )


def within_bounds(mixture: Mixture, sums: Sums, constraints: Constraints) -> Mixture:
    """With each sigma raised to the floor and to the bound on skewness, in its form."""
    memory = remember(None, mixture, sums, constraints, mixture)
    return moved(memory, 0.0, np.zeros(memory.here.shape[1]), mixture, constraints)


def direction_of(memory: Memory) -> tuple[Array, float]:
    """The step, and its first-order gain."""
    here, pairs = np.ascontiguousarray(memory.here), np.ascontiguousarray(memory.pairs)
    out = np.empty(here.shape[1])
    return out, with_work(find_direction, Secants(here, pairs, np.array((0, pairs.shape[1]))), out)


def moved(
    memory: Memory, stride: float, direction: Array, like: Mixture, constraints: Constraints
) -> Mixture:
    out, point = empty_like(arrays := factored(like)), np.ascontiguousarray(memory.here[_POINT])
    if with_work(move, point, stride, direction, arrays, rules_of(constraints, like.q), out):
        raise DegenerateError("the step is too long")
    return mixture_of(out, like.is_compact)
