"""Rows with missing cells: they are scored by a marginal law, and their sums are lifted back.

Given U, W and the observed cells, a whole row is normal. Its mean is linear in
x = (1, U, z of the marginal), and its covariance is a constant over W.
"""

import math

from em_shared.kernels.compiling import Entry, Indices, Matrix, Vector, kernel, separate
from em_shared.kernels.layout import Cells, ScoreArrays, Task
from em_shared.kernels.matrices import add_outer, combine, part, place, product
from em_shared.kernels.scratch import clear, copy, flat, take, take_integers
from em_shared.kernels.sweep import finiteness, sweep
from em_shared.kernels.values import (
    OMEGA_ROOT,
    SIGMA_WHITENING,
    WHITENING,
    Factored,
    SumArrays,
    factorise,
    take_mixture,
    take_sums,
)


@kernel
def _end_of_pattern(cells: Cells, start: int) -> int:
    first = cells.values[cells.rows[start]]
    for at in range(start + 1, len(cells.rows)):
        row = cells.values[cells.rows[at]]
        for j in range(len(row)):
            if math.isnan(row[j]) != math.isnan(first[j]):
                return at
    return len(cells.rows)


@kernel
def _restrict(whole: Factored, columns: Indices, law: Factored) -> None:
    copy(whole.weights, law.weights)
    copy(whole.nu, law.nu)
    is_full = whole.sigma.shape[2] > 1
    for k in range(len(whole.nu)):
        for i in range(len(columns)):
            law.mu[k, i] = whole.mu[k, columns[i]]
            copy(whole.delta[k, columns[i]], law.delta[k, i])
            for j in range(law.sigma.shape[2]):
                law.sigma[k, i, j] = whole.sigma[k, columns[i], columns[j] if is_full else 0]


@separate
def _lift_full(
    work: Vector,
    whole: Factored,
    law: Factored,
    k: int,
    columns: Indices,
    seen: SumArrays,
    out: Matrix,
) -> None:
    """Add what whole rows would have given in expectation."""
    (p, q), observed = whole.delta.shape[1:], len(columns)
    m, whitening = 1 + q, whole.factors[k, WHITENING]
    rows, work = take(work, (observed, p))
    explained, work = take(work, (observed, p))
    regression, work = take(work, (p, observed))
    slopes, work = take(work, (p, q + observed))  # from (U, z) to the mean of y - mu
    mapping, work = take(work, (m + p, m + observed))
    mapped, work = take(work, (m + p, m + observed))
    unseen, work = take(work, (p, p))
    half, work = take(work, (p, p))
    for i in range(observed):
        copy(whole.sigma[k, columns[i]], rows[i])
    product(0.0, explained, 1.0, law.factors[k, SIGMA_WHITENING], rows)
    product(0.0, regression, 1.0, explained.T, law.factors[k, SIGMA_WHITENING])
    place(whole.delta[k], 1.0, slopes)
    product(1.0, part(slopes, (0, 0), (p, q)), -1.0, regression, law.delta[k])
    product(0.0, part(slopes, (0, q), (p, observed)), 1.0, regression, law.factors[k, OMEGA_ROOT])
    clear(mapping)
    for i in range(m):
        mapping[i, i] = 1.0
    product(0.0, part(mapping, (m, 1), slopes.shape), 1.0, whitening, slopes)
    product(0.0, mapped, 1.0, mapping, seen.moments[k])
    copy(whole.sigma[k], unseen)
    product(1.0, unseen, -1.0, explained.T, explained)
    product(0.0, half, 1.0, whitening, unseen)
    product(1.0, part(out, (m, m), (p, p)), seen.counts[k], half, whitening.T)
    add_outer(out, 1.0, mapped, mapping)


@separate
def _lift_diagonal(whole: Factored, k: int, columns: Indices, seen: SumArrays, out: Matrix) -> None:
    """The same for a diagonal sigma. An observed z is as it was, and another depends on U alone."""
    (p, q), moments, at = whole.delta.shape[1:], seen.moments[k], 0
    m = 1 + q
    combine(1.0, flat(out[:m]), 1.0, flat(moments[:m]))
    for j in range(p):
        line = out[m + j]
        if at < len(columns) and columns[at] == j:
            combine(1.0, line, 1.0, moments[m + at])
            at += 1
            continue
        scale, delta = whole.factors[k, WHITENING, j, 0], whole.delta[k, j]
        line[m] += seen.counts[k] * whole.sigma[k, j, 0] * scale * scale
        for i in range(q):
            for other in range(m):
                term = scale * delta[i] * moments[1 + i, other]
                line[other] += term
                line[m] += term * scale * delta[other - 1] if other else 0.0


@Entry
def sweep_patterns(
    work: Vector, mixture: Factored, cells: Cells, task: Task, sums: SumArrays, scores: ScoreArrays
) -> int:
    """`sweep`, for rows with holes."""
    (g, p, q), is_full, start = mixture.delta.shape, mixture.sigma.shape[2] > 1, 0
    room, work = take_integers(work, (p,))
    clear(sums.totals)
    clear(sums.counts)
    clear(sums.tails)
    clear(sums.moments)
    while start < len(cells.rows):
        stop, observed = _end_of_pattern(cells, start), 0
        for j in range(p):
            if not math.isnan(cells.values[cells.rows[start], j]):
                room[observed] = j
                observed += 1
        columns, rows, width = room[:observed], cells.rows[start:stop], observed if is_full else 1
        law, rest = take_mixture(work, g, observed, q, width)
        seen, rest = take_sums(rest, len(sums.counts), observed, q, width)
        _restrict(mixture, columns, law)
        own = Cells(
            cells.values, columns, rows, cells.weights, cells.labels, cells.log_joint, False
        )
        cause = factorise(rest, law) or sweep(rest, law, own, task, seen, scores)
        if cause:
            return cause
        combine(1.0, sums.totals, 1.0, seen.totals)
        combine(1.0, sums.counts, 1.0, seen.counts)
        combine(1.0, sums.tails, 1.0, seen.tails)
        for k in range(len(sums.counts)):
            if observed == p:
                combine(1.0, flat(sums.moments[k]), 1.0, flat(seen.moments[k]))
            elif is_full:
                _lift_full(rest, mixture, law, k, columns, seen, sums.moments[k])
            else:
                _lift_diagonal(mixture, k, columns, seen, sums.moments[k])
        start = stop
    return finiteness(sums)
