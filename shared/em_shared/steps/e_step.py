"""The E-step and the scoring of rows: Python's side of the kernel."""

import math
from functools import cache

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.block import Block
from em_shared.errors import DegenerateError
from em_shared.kernels.gram import GRAM_ROWS
from em_shared.kernels.layout import NEGLIGIBLE, Output, Rows, padded
from em_shared.kernels.sweep import Task, sweep
from em_shared.kernels.terms import Prepared
from em_shared.mixture import Mixture
from em_shared.steps.jobs import MAX_EXACT_SKEW_RANK, MAX_POINTS, Lattice, Piece, Scores
from em_shared.steps.missing import Marginal
from em_shared.sums import Sums

_NO_VECTOR, _NO_MATRIX, _NO_STACK = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0))
_NO_INTEGERS = np.empty(0, dtype=np.int64)
# A precise score averages this many passes, each with two shifts.
_REPEATS = 6
_FIRST_PRECISE_POINTS = 128


class Expectation:
    """One mixture, ready for any number of blocks on any number of threads."""

    def __init__(self, mixture: Mixture) -> None:
        self._mixture = mixture
        self._complete = Prepared(mixture)
        self._marginals: dict[bytes, tuple[Marginal, Prepared]] = {}

    def sums(self, piece: Piece, lattice: Lattice, total_weight: float) -> Sums:
        mixture, block = self._mixture, piece.block
        task = self._task(piece, lattice, _anchor(total_weight), -math.inf)
        totals, counts = np.zeros(2), np.zeros((mixture.g, 2))
        moments = np.zeros((mixture.g, *[1 + mixture.q + mixture.p] * 2))
        for marginal, prepared, rows in self._groups(block, piece.log_joint, None):
            size = 1 + mixture.q + len(rows.columns)
            lower = np.zeros((mixture.g, *[padded(size, GRAM_ROWS)] * 2))
            out = Output(totals, np.zeros_like(counts), lower, _NO_MATRIX, _NO_VECTOR)
            _run(prepared, lattice.points, rows, task, out)
            full = lower.reshape(mixture.g, -1).take(_mirror(size), axis=1)
            counts += out.counts
            moments += full if marginal is None else marginal.lift(full, out.counts[:, 0])
        if not math.isfinite(totals.sum() + counts.sum() + moments.sum()):
            raise DegenerateError("some rows lie too far from every component")
        return Sums(float(totals[0]), float(totals[1]), counts[:, 0], counts[:, 1], moments)

    def scores(self, piece: Piece, lattice: Lattice, standard_error: float | None) -> Scores:
        block = piece.block
        if block.weights is not None:
            piece = Piece(Block(block.rows, block.first_row, None, block.labels), piece.component)
        if standard_error is None:
            return self._score_once(piece, lattice, -math.inf, None)
        if self._mixture.q <= MAX_EXACT_SKEW_RANK:
            return self._score_once(piece, lattice, 0.0, None)
        return self._score_precisely(piece, lattice.seed, standard_error)

    def _score_precisely(self, piece: Piece, seed: int, standard_error: float) -> Scores:
        """Give more points to the rows that still need them. No shift is used twice."""
        n = len(piece.block)
        width = self._mixture.g if piece.component is None else 1
        log_joint, variance = np.empty((n, width)), np.empty(n)
        pending, points = np.arange(n), _FIRST_PRECISE_POINTS
        while len(pending) and points <= MAX_POINTS:
            lattices = (Lattice(points, seed ^ (points + i) << 40) for i in range(_REPEATS))
            passes = [self._score_once(piece, each, NEGLIGIBLE / 2, pending) for each in lattices]
            logs = np.array([each.log_joint[pending] for each in passes])
            log_joint[pending] = np.logaddexp.reduce(logs, axis=0) - math.log(_REPEATS)
            totals = np.logaddexp.reduce(logs, axis=2)
            between = np.var(np.clip(totals - totals[0], -1e3, 1e3), axis=0, ddof=1)
            within = np.mean([each.variance[pending] for each in passes], axis=0)
            variance[pending] = (between + within) / (2 * _REPEATS)
            pending, points = pending[variance[pending] > standard_error**2], 4 * points
        return Scores(log_joint, variance)

    def _score_once(
        self, piece: Piece, lattice: Lattice, least_share: float, picks: Integers | None
    ) -> Scores:
        task, n = self._task(piece, lattice, 0.0, least_share), len(piece.block)
        scores = Scores(np.zeros((n, task.stop - task.first)), np.zeros(n))
        out = Output(np.zeros(2), _NO_MATRIX, _NO_STACK, scores.log_joint, scores.variance)
        for _, prepared, rows in self._groups(piece.block, None, picks):
            _run(prepared, lattice.points, rows, task, out)
        return scores

    def _task(self, piece: Piece, lattice: Lattice, anchor: float, least_share: float) -> Task:
        k = piece.component
        first, stop = (0, self._mixture.g) if k is None else (k, k + 1)
        # The odd multiplier keeps the keys of nearby seeds far apart.
        key = lattice.seed * 0x9E3779B97F4A7C15 % 2**62 + piece.block.first_row
        return Task(first, stop, key, anchor, least_share)

    def _groups(
        self, block: Block, log_joint: Array | None, picks: Integers | None
    ) -> list[tuple[Marginal | None, Prepared, Rows]]:
        """The rows (all, or `picks`) by pattern of missing cells, each with its marginal law."""
        rows = Rows(
            _plain(block.rows),
            np.arange(self._mixture.p),
            _NO_INTEGERS if picks is None else picks,
            _NO_VECTOR if block.weights is None else _plain(block.weights),
            _NO_INTEGERS if block.labels is None else np.ascontiguousarray(block.labels, np.int64),
            _NO_MATRIX if log_joint is None else _plain(log_joint),
        )
        if block.patterns is None:
            return [(None, self._complete, rows)]
        groups: list[tuple[Marginal | None, Prepared, Rows]] = []
        for columns, members in block.patterns:
            chosen = members if picks is None else np.intersect1d(members, picks)
            if len(chosen):
                if (name := columns.tobytes()) not in self._marginals:
                    marginal = Marginal(self._mixture, columns)
                    self._marginals[name] = marginal, Prepared(marginal.mixture)
                groups.append(
                    (*self._marginals[name], rows._replace(columns=columns, picks=chosen))
                )
        return groups


def _run(prepared: Prepared, points: int, rows: Rows, task: Task, out: Output) -> None:
    name, method, tile = prepared.for_this_thread(points)
    if name not in sweep.variants:
        # Read-only arrays are another type to Numba, but the same code serves them.
        writable = Rows._make(np.empty((0,) * array.ndim, array.dtype) for array in rows)
        sweep.prepare(name, (method, prepared.terms, writable, tile, task, out))
    sweep.variants[name](method, prepared.terms, rows, tile, task, out)


def _plain(array: Array) -> Array:
    return np.ascontiguousarray(array, dtype=np.float64)


def _anchor(total_weight: float) -> float:
    """Terms are rounded to multiples of this number's ulp, and so they add without rounding.

    The sums are then the same bits however the rows are cut into blocks, which matters because
    acceleration amplifies any difference. The cap keeps the grid below 1e-9; past it, from about
    a million rows on, sums differ by ordinary rounding.
    """
    return math.ldexp(1.5, min(math.frexp(total_weight)[1] + 3, 22))


@cache
def _mirror(size: int) -> Integers:
    """Flat indices that read a symmetric matrix out of a padded lower triangle."""
    i, j = np.indices((size, size))
    return np.asarray(np.maximum(i, j) * padded(size, GRAM_ROWS) + np.minimum(i, j))
