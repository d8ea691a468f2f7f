"""Telling a component that has collapsed, where ℓ is unbounded, from one that is merely tight."""

import math

import numpy as np

from em_shared.arrays import Array
from em_shared.errors import DegenerateError
from em_shared.families import Constraints
from em_shared.kernels.compiling import Entry, Matrix, Vector, kernel
from em_shared.kernels.matrices import diagonal, dot, product
from em_shared.kernels.scratch import clear, take, with_work
from em_shared.kernels.values import (
    FEW_ROWS,
    SIGMA_WHITENING,
    SOUND,
    TIED_ROWS,
    WHITENING,
    Factored,
    Fault,
    Rules,
    described,
    factored,
    fault_of,
    rules_of,
)
from em_shared.mixture import Mixture

# A column that the others predict this closely leaves no digits for the Cholesky factor.
_FLATTEST = 1e-13
# A handful of rows that happen to lie near a plane give a high but meaningless maximum
# (McLachlan and Peel 2000, section 3.10).
_SPURIOUS_FLATNESS = 1e-3


def resolution(columns: Array) -> Array:
    """(p,) the narrowest spread that the recorded digits of each sorted column can support."""
    _resolutions(columns, widths := np.empty(len(columns)))
    return widths


@Entry
def _resolutions(columns: Matrix, out: Vector) -> None:
    """Each column is sorted, so its holes come last."""
    for j in range(len(out)):
        values, count, distinct, step, mean, squares = columns[j], 0, 1, math.inf, 0.0, 0.0
        while count < len(values) and not math.isnan(values[count]):
            mean += values[count] - values[0]
            count += 1
        for i in range(count):
            squares += (values[i] - values[0] - mean / count) ** 2.0
            gap = values[i] - values[i - 1] if i else 0.0
            if gap > 0.0:
                distinct, step = distinct + 1, gap if gap < step else step
        size = abs(values[count // 2]) if count else 0.0
        if distinct < 2:
            out[j] = 1e-12 * (size if size > 1e-100 else 1e-100)
            continue
        # Rounding alone spreads a column by 0.29 of its step. The second term spares a column
        # of rare events, whose whole spread is far below its step.
        rounding, spread, digits = 0.05 * step, 0.01 * math.sqrt(squares / count), 2.0**-50 * size
        width = rounding if rounding < spread else spread
        width = width if width > digits else digits
        out[j] = width if width > 1e-140 else 1e-140


@kernel
def _precisions(work: Vector, mixture: Factored, k: int, out: Vector) -> None:
    """The diagonal of the inverse of omega: of each column, given the others."""
    p, q = mixture.delta.shape[1:]
    if mixture.sigma.shape[2] == p:
        whitening = mixture.factors[k, WHITENING]
        clear(out)
        for i in range(p):
            for j in range(i + 1):
                out[j] += whitening[i, j] * whitening[i, j]
        return
    explained, work = take(work, (p, q))
    product(0.0, explained, 1.0, mixture.strength[k], mixture.latent[k].T)
    for j in range(p):
        scale = mixture.factors[k, SIGMA_WHITENING, j, 0]
        out[j] = scale * scale * (1.0 - dot(explained[j], explained[j]) if q else 1.0)


@Entry
def find_collapse(
    work: Vector, mixture: Factored, resolution: Vector, total_weight: float, rules: Rules
) -> Fault:
    """With sigma fixed, none can collapse. A ridge allows any flatness that has digits left."""
    if not rules.frees_sigma:
        return fault_of(SOUND)
    g, p = mixture.mu.shape
    precision, work = take(work, (g, p))
    typical, work = take(work, (p,))
    clear(typical)
    for k in range(g):
        _precisions(work, mixture, k, precision[k])
        for j in range(p):
            typical[j] += mixture.weights[k] / precision[k, j]
    for k in range(g):
        rows, variances = mixture.weights[k] * total_weight, diagonal(mixture.sigma[k])
        is_few = rows < 2 * (p + 1)
        for j in range(p):
            variance = variances[j]
            for i in range(mixture.delta.shape[2]):
                variance += mixture.delta[k, j, i] * mixture.delta[k, j, i]
            is_tied = precision[k, j] * resolution[j] * resolution[j] > 1.0
            is_spurious = is_few and precision[k, j] * typical[j] > 1.0 / _SPURIOUS_FLATNESS
            is_lost = precision[k, j] * variance > 1.0 / _FLATTEST
            if is_lost or (
                not len(rules.ridge) and (is_tied or (is_spurious and not rules.prior_rows))
            ):
                return Fault(FEW_ROWS if is_few else TIED_ROWS, k, j, rows)
    return fault_of(SOUND)


def check_sound(
    mixture: Mixture, resolution: Array, total_weight: float, constraints: Constraints
) -> None:
    """Raise DegenerateError, naming the component and the cause, if one has collapsed."""
    least, rules = np.ascontiguousarray(resolution, np.float64), rules_of(constraints, mixture.q)
    if (fault := with_work(find_collapse, factored(mixture), least, total_weight, rules)).cause:
        raise DegenerateError(described(fault, mixture.p))
