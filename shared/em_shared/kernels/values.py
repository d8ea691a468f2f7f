"""Mixtures, sums and constraints as kernels take them, and the way there from Python and back."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from em_shared.bounds import strength_limit
from em_shared.errors import DegenerateError
from em_shared.families import Constraints, Parameter, Skew
from em_shared.kernels.compiling import (
    Entry,
    Matrix,
    Stack,
    Stacks,
    Vector,
    inline,
    kernel,
    separate,
)
from em_shared.kernels.matrices import add_outer, diagonal, factor, times
from em_shared.kernels.scratch import clear, copy, take, with_work
from em_shared.mixture import Mixture
from em_shared.sums import Sums

# The scales in Factored.factors. For a diagonal sigma, omega's are those of its diagonal.
SIGMA_ROOT, SIGMA_WHITENING, OMEGA_ROOT, WHITENING = range(4)
# The letters of a form.
IDENTITY, EQUAL, VARIABLE = range(3)

# The causes of a Fault.
SOUND, INDEFINITE, FAR_ROWS, NO_ROWS, LOST_ROWS, NO_SKEWNESS, FEW_ROWS, TIED_ROWS = range(8)
_FAULTS = (
    "",
    "a scale matrix is not positive definite",
    "some rows lie too far from every component",
    "a component holds no rows",
    "component {k} lost all its rows",
    "a component's rows do not determine its skewness",
    "component {k} collapsed onto too few rows ({count:.3g} for {p} columns)",
    "component {k} collapsed onto rows that are tied, or exactly related to other columns, "
    "in column {column}",
)


class Factored(NamedTuple):
    """A mixture, with its lower Cholesky factors and their inverses."""

    weights: Vector
    mu: Matrix
    sigma: Stack  # of scales
    delta: Stack
    nu: Vector
    factors: Stacks  # (g, 4) scales
    strength: Stack  # (g, p, q) delta, whitened by sigma
    latent: Stack  # (g, q, q) the inverse root of I + strength' strength, which is 1/Λ


class SumArrays(NamedTuple):
    totals: Vector  # ℓ and its variance
    counts: Vector
    tails: Vector
    moments: Stack


class Rules(NamedTuple):
    """Constraints."""

    frees_weight: bool
    frees_mu: bool
    frees_sigma: bool
    frees_delta: bool
    frees_nu: bool
    diagonal_skew: bool
    volume: int
    shape: int
    orientation: int
    strength_limit: float
    ridge: Vector  # (p,) or empty
    prior_rows: float
    pooled: Matrix  # a scale; empty without a prior
    floor: Vector  # (p,) variances; empty without a floor


class Fault(NamedTuple):
    cause: int
    component: int
    column: int
    rows: float


@inline
def is_penalised(rules: Rules) -> bool:
    return len(rules.ridge) > 0 or rules.prior_rows > 0.0


@inline
def fault_of(cause: int) -> Fault:
    return Fault(cause, 0, 0, 0.0)


def described(fault: Fault, p: int) -> str:
    k, column = fault.component + 1, fault.column + 1
    return _FAULTS[fault.cause].format(k=k, column=column, count=fault.rows, p=p)


def check(cause: int) -> None:
    if cause:
        raise DegenerateError(_FAULTS[cause])


@separate
def factor_sigma(work: Vector, mixture: Factored, k: int) -> bool:
    whitening = mixture.factors[k, SIGMA_WHITENING]
    is_definite = factor(work, mixture.sigma[k], mixture.factors[k, SIGMA_ROOT], whitening)
    if mixture.delta.size:
        times(whitening, mixture.delta[k], mixture.strength[k])
    else:
        copy(mixture.factors[k, SIGMA_ROOT], mixture.factors[k, OMEGA_ROOT])
        copy(whitening, mixture.factors[k, WHITENING])
    return is_definite


@separate
def factor_omega(work: Vector, mixture: Factored) -> int:
    """The rest of the factors, once sigma's are there."""
    g, _, q = mixture.delta.shape
    omega, work = take(work, mixture.sigma.shape[1:])
    squares, work = take(work, (2, q, q))
    for k in range(g if q else 0):
        copy(mixture.sigma[k], omega)
        add_outer(omega, 1.0, mixture.delta[k], mixture.delta[k])
        # Λ = (I + Δ'Σ⁻¹Δ)⁻¹. The other form, I - Δ'Ω⁻¹Δ, cancels when the skewness is strong.
        clear(squares)
        for i in range(q):
            diagonal(squares[0])[i] = 1.0
        add_outer(squares[0], 1.0, mixture.strength[k].T, mixture.strength[k].T)
        is_definite = factor(
            work, omega, mixture.factors[k, OMEGA_ROOT], mixture.factors[k, WHITENING]
        )
        if not (is_definite and factor(work, squares[0], squares[1], mixture.latent[k])):
            return INDEFINITE
    return SOUND


@Entry
def factorise(work: Vector, mixture: Factored) -> int:
    for k in range(len(mixture.weights)):
        if not factor_sigma(work, mixture, k):
            return INDEFINITE
    return factor_omega(work, mixture) if mixture.delta.size else SOUND


@kernel
def take_mixture(work: Vector, g: int, p: int, q: int, width: int) -> tuple[Factored, Vector]:
    weights, work = take(work, (g,))
    mu, work = take(work, (g, p))
    sigma, work = take(work, (g, p, width))
    delta, work = take(work, (g, p, q))
    nu, work = take(work, (g,))
    factors, work = take(work, (g, 4, p, width))
    strength, work = take(work, (g, p, q))
    latent, work = take(work, (g, q, q))
    return Factored(weights, mu, sigma, delta, nu, factors, strength, latent), work


@kernel
def take_sums(work: Vector, g: int, p: int, q: int, width: int) -> tuple[SumArrays, Vector]:
    totals, work = take(work, (2,))
    counts, work = take(work, (g,))
    tails, work = take(work, (g,))
    moments, work = take(work, (g, 1 + q + p, 1 + q + width))
    return SumArrays(totals, counts, tails, moments), work


@kernel
def copy_mixture(source: Factored, target: Factored) -> None:
    copy(source.weights, target.weights)
    copy(source.mu, target.mu)
    copy(source.sigma, target.sigma)
    copy(source.delta, target.delta)
    copy(source.nu, target.nu)
    copy(source.factors, target.factors)
    copy(source.strength, target.strength)
    copy(source.latent, target.latent)


@kernel
def total_of(values: Vector) -> float:
    result = 0.0
    for i in range(len(values)):
        result += values[i]
    return result


def empty_mixture(g: int, p: int, q: int, width: int) -> Factored:
    shapes = (g,), (g, p), (g, p, width), (g, p, q), (g,)
    return Factored._make(map(np.empty, (*shapes, *_factor_shapes(g, p, q, width))))


def _factor_shapes(g: int, p: int, q: int, width: int) -> tuple[tuple[int, ...], ...]:
    return (g, 4, p, width), (g, p, q), (g, q, q)


def factored(mixture: Mixture) -> Factored:
    """Raises DegenerateError unless sigma is positive definite. The mixture keeps the result."""
    found: Factored | None = mixture.memo.get(Factored)
    if found is None:
        g, p, q = mixture.delta.shape
        arrays = [np.ascontiguousarray(each, np.float64) for each in mixture.arrays]
        arrays[2] = arrays[2].reshape(g, p, -1)
        arrays += map(np.empty, _factor_shapes(g, p, q, arrays[2].shape[2]))
        found = Factored._make(arrays)
        check(with_work(factorise, found))
        mixture.memo[Factored] = found
    return found


def empty_like(mixture: Factored) -> Factored:
    return Factored._make(map(np.empty_like, mixture))


def mixture_of(arrays: Factored, is_compact: bool) -> Mixture:
    """The arrays now belong to it, and no kernel may write into them."""
    weights, mu, sigma, delta, nu = arrays[:5]
    mixture = Mixture(weights, mu, sigma.reshape(mu.shape) if is_compact else sigma, delta, nu)
    mixture.memo[Factored] = arrays
    return mixture


def empty_sums(mixture: Factored) -> SumArrays:
    (g, p, q), width = mixture.delta.shape, mixture.sigma.shape[2]
    return SumArrays(np.empty(2), np.empty(g), np.empty(g), np.empty((g, 1 + q + p, 1 + q + width)))


def sum_arrays(sums: Sums) -> SumArrays:
    return SumArrays(
        np.array((sums.log_likelihood, sums.variance)),
        np.ascontiguousarray(sums.counts, np.float64),
        np.ascontiguousarray(sums.tails, np.float64),
        np.ascontiguousarray(sums.moments, np.float64),
    )


def sums_of(arrays: SumArrays) -> Sums:
    likelihood, variance = arrays.totals.tolist()
    return Sums(likelihood, variance, arrays.counts, arrays.tails, arrays.moments)


def rules_of(constraints: Constraints, q: int) -> Rules:
    return (_known_rules if constraints.regularisation.pooled is None else _rules)(constraints, q)


def _rules(constraints: Constraints, q: int) -> Rules:
    frees, extra = constraints.frees, constraints.regularisation
    volume, shape, orientation = map("IEV".index, constraints.form.letters)
    pooled = np.empty((0, 0)) if extra.pooled is None else extra.pooled
    return Rules(
        frees(Parameter.WEIGHT),
        frees(Parameter.MU),
        frees(Parameter.SIGMA),
        frees(Parameter.DELTA),
        frees(Parameter.NU),
        constraints.family.skew is Skew.DIAGONAL,
        volume,
        shape,
        orientation,
        strength_limit(q, constraints.sigma_share),
        np.array(() if extra.ridge is None else extra.ridge, np.float64),
        extra.prior_rows,
        np.array(pooled[:, None] if pooled.ndim == 1 else pooled, np.float64, order="C"),
        np.array(() if extra.floor is None else extra.floor, np.float64),
    )


_known_rules = lru_cache(maxsize=64)(_rules)
