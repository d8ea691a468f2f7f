"""The E-step and the scoring of rows: Python's side of the kernel."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.block import Block, Piece
from em_shared.errors import DegenerateError
from em_shared.integral import MAX_EXACT_SKEW_RANK, MAX_POINTS, Lattice
from em_shared.kernels.calling import NO_OUTPUT, rows_of, run
from em_shared.kernels.gram import GRAM_ROWS
from em_shared.kernels.layout import NEGLIGIBLE, Output, Rows, padded
from em_shared.kernels.sweep import Task
from em_shared.kernels.terms import Prepared
from em_shared.mixture import Mixture
from em_shared.steps.missing import Marginals
from em_shared.sums import Scores, Sums

# A precise score averages this many passes, each with two shifts.
_REPEATS = 6
_FIRST_PRECISE_POINTS = 128
_STACK_BYTES = 16 << 20  # of each array that holds the marginals of many patterns


class Expectation:
    """One mixture, ready for any number of blocks on any number of threads."""

    def __init__(self, mixture: Mixture) -> None:
        self._mixture = mixture
        self._complete = Prepared(mixture, mixture)

    def sums(self, piece: Piece, lattice: Lattice, total_weight: float) -> Sums:
        g, q = self._mixture.g, self._mixture.q
        task = self._task(piece, lattice, _anchor(total_weight), -math.inf)
        totals, all_counts, all_moments = np.zeros(2), [], []
        for laws, prepared, patterns in self._stacks(piece.block, piece.log_joint):
            size, count = 1 + q + len(patterns[0].columns), len(patterns)
            counts = np.zeros((count, g, 2))
            lower = np.zeros((count, g, *[padded(size, GRAM_ROWS)] * 2))
            for i, rows in enumerate(patterns):
                out = Output(totals, counts[i], lower[i], *NO_OUTPUT[3:])
                run(prepared, i, lattice.points, rows, task, out)
            moments = lower.reshape(count, g, -1).take(_mirror(size), axis=2)
            all_counts.append(counts[0] if laws is None else counts.sum(axis=0))
            all_moments.append(moments[0] if laws is None else laws.lift(moments, counts[..., 0]))
        counts, moments = (sum(parts[1:], parts[0]) for parts in (all_counts, all_moments))
        likelihood, variance = totals.tolist()
        if not math.isfinite(likelihood + variance + counts.sum() + moments.sum()):
            raise DegenerateError("some rows lie too far from every component")
        return Sums(likelihood, variance, counts[:, 0], counts[:, 1], moments)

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
        self, piece: Piece, lattice: Lattice, least_share: float, chosen: Integers | None
    ) -> Scores:
        task, n = self._task(piece, lattice, 0.0, least_share), len(piece.block)
        scores = Scores(np.zeros((n, task.stop - task.first)), np.zeros(n))
        out = NO_OUTPUT._replace(
            totals=np.zeros(2), log_joint=scores.log_joint, variance=scores.variance
        )
        for laws, prepared, patterns in self._stacks(piece.block, None):
            for i, rows in enumerate(patterns):
                if chosen is not None:
                    whole = laws is None
                    rows = rows._replace(
                        picks=chosen if whole else np.intersect1d(rows.picks, chosen)
                    )
                if chosen is None or len(rows.picks):
                    run(prepared, i, lattice.points, rows, task, out)
        return scores

    def _task(self, piece: Piece, lattice: Lattice, anchor: float, least_share: float) -> Task:
        k = piece.component
        first, stop = (0, self._mixture.g) if k is None else (k, k + 1)
        # The odd multiplier keeps the keys of nearby seeds far apart.
        key = lattice.seed * 0x9E3779B97F4A7C15 % 2**62 + piece.block.first_row
        return Task(first, stop, key, anchor, least_share)

    def _stacks(
        self, block: Block, log_joint: Array | None
    ) -> Iterator[tuple[Marginals | None, Prepared, list[Rows]]]:
        """The rows by pattern of missing cells, with the laws of several patterns at a time."""
        mixture, source = self._mixture, rows_of(block, log_joint)
        if block.patterns is None:
            yield None, self._complete, [source]
            return
        step = max(1, _STACK_BYTES // (8 * mixture.g * (1 + mixture.q + mixture.p) ** 2))
        for group in block.patterns:
            for first in range(0, len(group.rows), step):
                columns, rows = (
                    group.columns[first : first + step],
                    group.rows[first : first + step],
                )
                laws = Marginals(mixture, columns)
                pairs = zip(columns, rows, strict=True)
                yield (
                    laws,
                    Prepared(laws.mixture, mixture),
                    [source._replace(columns=c, picks=r) for c, r in pairs],
                )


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
