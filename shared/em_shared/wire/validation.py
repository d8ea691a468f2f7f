"""Checks between the codec and the kernels, which trust their shapes, and of what comes back.

A wrong form raises InputError. Parameters of the right form that describe no distribution raise
DegenerateError, as they do in a local run: an extrapolated step can produce them, and the fit goes
on. These checks run in every iteration, so they keep to a few NumPy calls.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from em_shared.block import UNKNOWN_LABEL, Block, Piece
from em_shared.errors import DegenerateError, EmError, InputError
from em_shared.families import Constraints, Parameter
from em_shared.integral import MAX_POINTS, MAX_SKEW_RANK, MIN_POINTS, Lattice
from em_shared.messages import Message, Setting
from em_shared.mixture import MAX_COLUMNS, MAX_COMPACT_COLUMNS, Mixture, saves_by_diagonal
from em_shared.steps.burn_in import BurnIn, Start
from em_shared.steps.iterates import Finish
from em_shared.steps.jobs import EStep, MStep, Part, Score
from em_shared.sums import Scores, Sums
from em_shared.wire import limits

Dimensions = tuple[int, int, int]  # g, p, q


@contextmanager
def computable() -> Iterator[None]:
    """Values of the right form may still overflow, or be too few for a library's routine.

    A job is pure, so that is a fault of the request, and no other server would do better.
    """
    try:
        yield
    except EmError:
        raise
    except (ArithmeticError, ValueError) as error:
        raise InputError(f"its values cannot be computed with ({str(error)[:200]})") from error


def check_block(block: Block) -> None:
    """Everything that does not depend on a job, so that a cached block is not read again."""
    if block.rows.ndim != 2:
        raise InputError(f"the rows of a block have the shape {block.rows.shape}, not (n, p)")
    n, p = block.rows.shape
    check_within("the number of rows of a block", n, 1, limits.MAX_ROW_NUMBER)
    check_within("p", p, 1, MAX_COMPACT_COLUMNS)
    check_within("first_row", block.first_row, 0, limits.MAX_ROW_NUMBER)
    if not _finite(block.rows):
        if np.isinf(block.rows).any():
            raise InputError("a block holds an infinite value")
        if np.isnan(block.rows).all(axis=1).any():
            raise InputError("a block holds a row without any value")
    if block.weights is not None:
        _finite_array("the row weights", block.weights, (n,))
        if block.weights.min() < 0:
            raise InputError("a row weight is negative")
    if block.labels is not None:
        check_shape("the labels", block.labels, (n,))
        if block.labels.min() < UNKNOWN_LABEL:
            raise InputError(f"a label is below {UNKNOWN_LABEL}")


def check_e_step(job: EStep) -> None:
    _check_lattice(job.lattice)
    _positive("total_weight", job.total_weight)
    _check_parameters(job.mixture)


def check_score(job: Score) -> None:
    _check_lattice(job.lattice)
    if job.standard_error is not None:
        _positive("standard_error", job.standard_error)
    _check_parameters(job.mixture)


def check_m_step(job: MStep) -> None:
    _check_constraints(job.constraints)
    _positive("total_count", job.total_count)


def check_burn_in(job: BurnIn) -> None:
    p = job.block.rows.shape[1]
    _check_dimensions(job.g, p, job.q, job.compact)
    _check_sigma_rules(job.constraints, p, job.compact)
    check_within("regroupings", job.regroupings or 0, 0, limits.MAX_REGROUPINGS)
    _check_skew_rank(job.constraints, p, job.q)
    check_labels(job.block, job.g)
    _check_lattice(job.lattice)
    _check_nu(job.nu)
    _check_constraints(job.constraints)
    check_within("burn_in", job.iterations, 0, limits.MAX_BURN_IN)
    _finite_array("resolution", job.resolution, (p,))
    _positive("resolution", job.resolution.min())
    if job.settled_gain is not None:
        _positive("settled_gain", job.settled_gain)
    if job.resamples and not 1 <= job.block.total_weight <= limits.MAX_ROW_NUMBER:
        raise InputError(f"rows that weigh {job.block.total_weight:g} in all cannot be resampled")


def check_piece(job: EStep | Score, piece: Piece) -> None:
    (n, p), g = piece.block.rows.shape, job.mixture.g
    if p != job.mixture.p:
        raise InputError(f"a block has {p} columns, and the mixture has {job.mixture.p}")
    check_labels(piece.block, g)
    if piece.component is not None:
        check_within("component", piece.component, 0, g - 1)
    if piece.log_joint is not None:
        _finite_array("log_joint", piece.log_joint, (n, g))
    elif piece.component is not None and isinstance(job, EStep):
        raise InputError("the E-step of one component comes without log_joint")


def check_part(job: MStep, part: Part) -> None:
    _, p, q = _dimensions_of(part.mixture)
    _check_skew_rank(job.constraints, p, q)
    _check_sigma_rules(job.constraints, p, part.mixture.is_compact)
    if (extra := job.constraints.regularisation).prior_rows and extra.pooled is None:
        raise InputError("a prior comes without its pooled scatter")
    _check_sums(part.sums, part.mixture)
    _check_parameters(part.mixture)


def check_start(job: BurnIn, start: Start) -> None:
    check_within("the number of a start", start.number, 0, limits.MAX_ROW_NUMBER)
    if start.initial is not None:
        check_mixture(start.initial, job.shape)
        _check_sigma_rules(job.constraints, job.shape.p, start.initial.is_compact)


def check_sums(job: EStep, _piece: Piece, sums: Sums) -> None:
    _check_sums(sums, job.mixture)


def check_scores(job: Score, piece: Piece, scores: Scores) -> None:
    n, g = len(piece.block), job.mixture.g if piece.component is None else 1
    _finite_array("log_joint", scores.log_joint, (n, g))
    _finite_array("variance", scores.variance, (n,))


def check_updated(_job: MStep, part: Part, mixture: Mixture) -> None:
    check_mixture(mixture, (part.mixture.g, part.mixture.p, part.mixture.q))
    check_shape("sigma", mixture.sigma, part.mixture.sigma.shape)


def check_finish(job: BurnIn, _start: Start, finish: Finish) -> None:
    dimensions = job.g, job.block.rows.shape[1], job.q
    if finish.mixture is not None and finish.sums is not None:
        check_mixture(finish.mixture, dimensions)
        _check_sums(finish.sums, finish.mixture)
    elif finish.mixture is not None or finish.sums is not None or not finish.failure:
        raise InputError("a start ends with neither a whole result nor a failure")


def _dimensions_of(mixture: Mixture) -> Dimensions:
    if mixture.delta.ndim != 3:
        raise InputError(f"the shape of delta is {mixture.delta.shape}, not (g, p, q)")
    g, p, q = mixture.delta.shape
    _check_dimensions(g, p, q, mixture.is_compact)
    check_shape("weights", mixture.weights, (g,))
    check_shape("mu", mixture.mu, (g, p))
    check_shape("sigma", mixture.sigma, (g, p) if mixture.is_compact else (g, p, p))
    check_shape("nu", mixture.nu, (g,))
    return g, p, q


def _in_range(mixture: Mixture) -> bool:
    return (
        _finite(mixture.mu)
        and _finite(mixture.sigma)
        and _finite(mixture.delta)
        and all(0 <= weight < math.inf for weight in mixture.weights.tolist())
        and all(nu > 0 for nu in mixture.nu.tolist())
    )


def check_mixture(mixture: Mixture, expected: Dimensions) -> None:
    if (found := _dimensions_of(mixture)) != expected:
        raise InputError(f"a mixture has (g, p, q) = {found}, not {expected}")
    if not _in_range(mixture):
        raise InputError("a parameter is not finite, or is out of its range")


def _check_parameters(mixture: Mixture) -> None:
    _dimensions_of(mixture)
    if not _in_range(mixture):
        raise DegenerateError("a parameter is not finite, or is out of its range")


def _check_sums(sums: Sums, mixture: Mixture) -> None:
    g, p, q = mixture.shape
    _finite_array("counts", sums.counts, (g,))
    _finite_array("tails", sums.tails, (g,))
    _finite_array("moments", sums.moments, (g, 1 + q + p, 1 + q + (1 if mixture.is_compact else p)))
    if not (math.isfinite(sums.log_likelihood) and math.isfinite(sums.variance)):
        raise InputError("the log-likelihood or its variance is not finite")


def _check_dimensions(g: int, p: int, q: int, compact: bool) -> None:
    if compact and not saves_by_diagonal(p, q):
        raise InputError(f"sigma is compact, which needs p > q + 1, but p = {p} and q = {q}")
    check_within("g", g, 1, limits.MAX_COMPONENTS)
    check_within("p", p, 1, MAX_COMPACT_COLUMNS if compact else MAX_COLUMNS)
    check_within("q", q, 0, MAX_SKEW_RANK)


def _check_constraints(constraints: Constraints) -> None:
    _check_nu(constraints.family.nu)
    if not 0 <= constraints.sigma_share <= 0.5:
        raise InputError(f"sigma_share is {constraints.sigma_share}. Give 0 to 0.5.")


def _check_sigma_rules(constraints: Constraints, p: int, compact: bool) -> None:
    extra = constraints.regularisation
    if compact and constraints.frees(Parameter.SIGMA) and not constraints.form.is_diagonal:
        raise InputError(f"sigma is compact, but its form is {constraints.form}")
    if not 0 <= extra.prior_rows < math.inf:
        raise InputError(f"prior_rows is {extra.prior_rows}. Give a finite number from 0.")
    if extra.pooled is not None:
        _finite_array("pooled", extra.pooled, (p,) if compact else (p, p))
    for name, variances in ("ridge", extra.ridge), ("floor", extra.floor):
        if variances is not None:
            _finite_array(name, variances, (p,))
            _positive(name, variances.min())


def _check_skew_rank(constraints: Constraints, p: int, q: int) -> None:
    if q != constraints.family.skew_rank(p, q):
        raise InputError(f"q is {q}, which the family does not allow at p = {p}")


def check_labels(block: Block, g: int) -> None:
    if block.labels is not None and block.labels.max() >= g:
        raise InputError(f"a label names a component beyond the {g} of the mixture")


def _check_lattice(lattice: Lattice) -> None:
    check_within("points", lattice.points, MIN_POINTS, MAX_POINTS)
    if lattice.points.bit_count() != 1:
        raise InputError(f"points is {lattice.points}, which is not a power of two")
    check_within("seed", lattice.seed, 0, 2**63 - 1)


def _check_nu(nu: float | None) -> None:
    if nu is not None and not nu > 0:
        raise InputError(f"nu is held at {nu}, which is not positive")


def check_within(name: str | Setting, value: int, low: int, high: int) -> None:
    if not low <= value <= high:
        text = "{} is {}, outside the range from {} to {}"
        raise InputError(Message(text, name, value, low, high))


def _positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise InputError(f"{name} is {value}, not a positive number")


def check_shape(name: str, array: NDArray[Any], shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise InputError(f"the shape of {name} is {array.shape}, not {shape}")


def _finite(array: NDArray[Any]) -> bool:
    # Counting avoids the set-up of a reduction, which rules the time for a small array.
    return bool(np.count_nonzero(np.isfinite(array)) == array.size)


def _finite_array(name: str, array: NDArray[Any], shape: tuple[int, ...]) -> None:
    check_shape(name, array, shape)
    if not _finite(array):
        raise InputError(f"a value of {name} is not finite")
