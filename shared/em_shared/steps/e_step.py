"""The E-step and the scoring of rows: Python's side of the sweep."""

import math

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.block import Block, Piece
from em_shared.integral import MAX_EXACT_SKEW_RANK, MAX_POINTS, Lattice
from em_shared.kernels.layout import NEGLIGIBLE, Cells, ScoreArrays, Task
from em_shared.kernels.scratch import with_work
from em_shared.kernels.sweep import sweep
from em_shared.kernels.values import SumArrays, check, empty_sums, factored, sums_of
from em_shared.mixture import Mixture
from em_shared.steps.missing import sweep_patterns
from em_shared.sums import Scores, Sums

# A precise score averages this many passes, each with two shifts.
_REPEATS = 4
_FIRST_PRECISE_POINTS = 128
_PASS_CUTOFF = -11.0  # What that leaves out of a row is far below the error of one pass.

_NO_VECTOR, _NO_MATRIX, _NO_STACK = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0))
_NO_INDICES = np.empty(0, dtype=np.int64)
NO_SCORES = ScoreArrays(_NO_MATRIX, _NO_VECTOR, _NO_STACK)


def e_step(mixture: Mixture, piece: Piece, lattice: Lattice, total_weight: float) -> Sums:
    task = task_of(mixture.g, piece, lattice, anchor_for(total_weight), -math.inf)
    sums = empty_sums(arrays := factored(mixture))
    cells = cells_of(piece.block, piece.log_joint)
    kernel = sweep_patterns if cells.has_holes else sweep
    check(with_work(kernel, arrays, cells, task, sums, NO_SCORES))
    return sums_of(sums)


def score(mixture: Mixture, piece: Piece, lattice: Lattice, standard_error: float | None) -> Scores:
    if standard_error is None:
        return _score_once(mixture, piece, lattice, -math.inf, None)
    if mixture.q <= MAX_EXACT_SKEW_RANK:
        return _score_once(mixture, piece, lattice, 0.0, None)
    return _score_precisely(mixture, piece, lattice.seed, standard_error)


def mean_u(mixture: Mixture, block: Block, points: int) -> Array:
    """(n, g, q) E[U] given the row and the component."""
    n, (g, _, q) = len(block), mixture.shape
    out = ScoreArrays(np.empty((n, g)), np.empty(n), np.empty((n, g, q)))
    if q:
        task = task_of(g, Piece(block), Lattice(points), 0.0, 0.0)
        _fill_scores(mixture, cells_of(Block(block.rows)), task, out)
    return out.mean_u


def cells_of(block: Block, log_joint: Array | None = None) -> Cells:
    """A block, in the types that the kernel takes on trust."""
    order, weights, labels = block.pattern_order, block.weights, block.labels
    return Cells(
        np.ascontiguousarray(block.rows, np.float64),
        _NO_INDICES,
        _NO_INDICES if order is None else order,
        _NO_VECTOR if weights is None else np.ascontiguousarray(weights, np.float64),
        _NO_INDICES if labels is None else np.ascontiguousarray(labels, np.int64),
        _NO_MATRIX if log_joint is None else np.ascontiguousarray(log_joint, np.float64),
        order is not None,
    )


def task_of(g: int, piece: Piece, lattice: Lattice, anchor: float, least_share: float) -> Task:
    k = piece.component
    first, stop = (0, g) if k is None else (k, k + 1)
    # The odd multiplier keeps the keys of nearby seeds far apart.
    key = lattice.seed * 0x9E3779B97F4A7C15 % 2**62 + piece.block.first_row
    return Task(first, stop, lattice.points, key, anchor, least_share, _PASS_CUTOFF)


def anchor_for(total_weight: float) -> float:
    """Terms are rounded to multiples of this number's ulp, and so they add without rounding.

    The sums are then the same bits however the rows are cut into blocks, which matters because
    acceleration amplifies any difference. The cap keeps the grid below 1e-9; past it, from about
    a million rows on, sums differ by ordinary rounding.
    """
    return math.ldexp(1.5, min(math.frexp(total_weight)[1] + 3, 22))


def _score_precisely(mixture: Mixture, piece: Piece, seed: int, standard_error: float) -> Scores:
    """Give more points to the rows that still need them. No shift is used twice."""
    n = len(piece.block)
    width = mixture.g if piece.component is None else 1
    log_joint, variance = np.empty((n, width)), np.empty(n)
    order = piece.block.pattern_order
    pending, points = np.arange(n) if order is None else order, _FIRST_PRECISE_POINTS
    while len(pending) and points <= MAX_POINTS:
        lattices = (Lattice(points, seed ^ (points + i) << 40) for i in range(_REPEATS))
        passes = [_score_once(mixture, piece, each, -math.inf, pending) for each in lattices]
        logs = np.array([each.log_joint[pending] for each in passes])
        log_joint[pending] = np.logaddexp.reduce(logs, axis=0) - math.log(_REPEATS)
        totals = np.logaddexp.reduce(logs, axis=2)
        between = np.var(np.clip(totals - totals[0], -1e3, 1e3), axis=0, ddof=1)
        within = np.mean([each.variance[pending] for each in passes], axis=0)
        variance[pending] = (between + within) / (2 * _REPEATS)
        pending, points = pending[variance[pending] > standard_error**2], 4 * points
    return Scores(log_joint, variance)


def _score_once(
    mixture: Mixture, piece: Piece, lattice: Lattice, least_share: float, chosen: Integers | None
) -> Scores:
    """Rows are `chosen` only for a precise score."""
    task, n = task_of(mixture.g, piece, lattice, 0.0, least_share), len(piece.block)
    task = task if chosen is None else task._replace(cutoff=NEGLIGIBLE)
    out = ScoreArrays(np.empty((n, task.stop - task.first)), np.empty(n), _NO_STACK)
    cells = cells_of(piece.block)._replace(weights=_NO_VECTOR)
    _fill_scores(mixture, cells if chosen is None else cells._replace(rows=chosen), task, out)
    return Scores(out.log_joint, out.variance)


def _fill_scores(mixture: Mixture, cells: Cells, task: Task, out: ScoreArrays) -> None:
    no_sums = SumArrays(np.empty(2), _NO_VECTOR, _NO_VECTOR, _NO_STACK)
    kernel = sweep_patterns if cells.has_holes else sweep
    check(with_work(kernel, factored(mixture), cells, task, no_sums, out))
