"""The memory that a job takes, known from its shapes before it runs, and a server's budget for it.

The factors bound what the steps allocate, mostly within a factor of two. A test measures them.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, NamedTuple

from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.machine import usable_memory_bytes
from em_shared.messages import Message
from em_shared.wire.limits import MIB
from em_shared.wire.validation import Dimensions
from em_shared.work import TREE_ROWS, WIDEST_SPHERED

_SHARE_OF_MEMORY = 0.4
# Real work takes memory in proportion to its rows and parameters. Unless the operator has set the
# budget, a request gets the larger of these two, however large the machine.
_ALWAYS_ALLOWED_BYTES = 1024 * MIB
_BYTES_FOR_A_GIVEN_BYTE = 256
_WAKE_SECONDS = 0.1

_TILE_BYTES = 8 * MIB
_KEPT_PARTITION_BYTES = 32 * MIB
_SECANT_PAIRS = 30
_FIRST_SCRATCH_BYTES, _KEPT_SCRATCH_BYTES = MIB + MIB // 8, 32 * MIB  # with a call's small objects


class Work(NamedTuple):
    """In bytes."""

    given: int  # the rows and parameters that it works on
    kept: int  # from the first item to the end: the prepared job, and the results
    each: int  # for each item while it runs


def sums_bytes(shape: Dimensions, compact: bool) -> int:
    """Also a bound on the parameters of the same mixture."""
    g, p, q = shape
    return 8 * g * (2 + (1 + q + p) * (1 + q + (1 if compact else p)))


def e_step_work(job: Any, pieces: Sequence[Any]) -> Work:
    return _over_rows(job, pieces, 0)


def score_work(job: Any, pieces: Sequence[Any]) -> Work:
    # A precise score keeps several passes of a sampled integral.
    copies = 2 if job.standard_error is None or job.mixture.q <= 3 else 24
    return _over_rows(job, pieces, 8 * copies * (job.mixture.g + 2))


def m_step_work(_job: Any, parts: Sequence[Any]) -> Work:
    sizes = [sums_bytes(part.mixture.shape, part.mixture.is_compact) for part in parts]
    return Work(sum(sizes), 0, _scratch_bytes(16 * max(sizes)) + 16 * max(sizes))


def finish_bytes(job: Any, start: Any) -> int:
    return 2 * sums_bytes(job.shape, _stays_compact(job, start))


def burn_in_work(job: Any, starts: Sequence[Any]) -> Work:
    n, (g, p, q) = len(job.block), job.shape
    compact = all(_stays_compact(job, start) for start in starts)
    # The starts share up to three tamings of the rows, or six if those have weights. Each comes
    # in five layouts, and the rest is for the rows repeated by weight and with their holes filled.
    tamings = min(len(starts), 3 if job.block.weights is None else 6)
    shared = 8 * n * p * (5 * tamings + 3) + min(_KEPT_PARTITION_BYTES, 8 * n * len(starts))
    is_scored = job.shape.sampled or any(start.initial is not None for start in starts)
    is_fresh = job.regroupings != 0 or any(start.initial is None for start in starts)
    sphering = 0 if compact and p > WIDEST_SPHERED else 48 * p * p
    own = 8 * n * (12 * p + 7 * g * is_scored + 4 * q + 16) + 9 * g * min(n, TREE_ROWS) + sphering
    em = em_bytes(job.shape, job.iterations if job.accelerate else 0, compact)
    holes = _holes_bytes(job.shape, compact, job.block)
    if job.resamples:  # Each start then has rows of its own, and shares nothing.
        own, shared = own + 8 * n * (p + 6 + 18 * p * is_fresh), 0
    return Work(job.block.rows.nbytes, shared, own + em + holes)


def _stays_compact(job: Any, start: Any) -> bool:
    return bool(job.compact and (start.initial is None or start.initial.is_compact))


def em_bytes(shape: Dimensions, accelerated_iterations: int, compact: bool) -> int:
    """A run of EM on complete rows, apart from those."""
    size = sums_bytes(shape, compact)
    secants = 6 * min(accelerated_iterations, _SECANT_PAIRS) * size
    return _sweep_bytes(shape, compact) + 80 * size + secants


def _over_rows(job: Any, pieces: Sequence[Any], row_bytes: int) -> Work:
    shape, compact = job.mixture.shape, job.mixture.is_compact
    blocks = {piece.block for piece in pieces}
    given = sum(array.nbytes for array in job.mixture.arrays) + sum(b.rows.nbytes for b in blocks)
    most = max(len(block) * row_bytes + _holes_bytes(shape, compact, block) for block in blocks)
    return Work(given, 5 * sums_bytes(shape, compact), _sweep_bytes(shape, compact) + most)


def _sweep_bytes(shape: Dimensions, compact: bool) -> int:
    """A tile of 16 to 240 rows, the scratch of the integral, the terms and the sums."""
    g, p, q = shape
    row = 8 * (2 * p + g * (0 if compact else p) + g * (q + q * (q + 1) // 2 + 12))
    tile = min(240 * row, _TILE_BYTES + 17 * row)
    scratch = tile + 500 * (q + 24) ** 2 + 400 * g + 3 * sums_bytes((g, p + 2, q), compact)
    return _scratch_bytes(scratch) + sums_bytes(shape, compact)


def _holes_bytes(shape: Dimensions, compact: bool, block: Block) -> int:
    """One pattern's law and sums, the rows' order, and the masks that find it."""
    if block.patterns is None:
        return 0
    return _scratch_bytes(14 * sums_bytes(shape, compact)) + 64 * len(block) + block.rows.size * 3


def _scratch_bytes(needed: int) -> int:
    """A thread's buffer doubles until it is long enough, while the thread holds an earlier one."""
    return _FIRST_SCRATCH_BYTES + 2 * needed + min(needed, _KEPT_SCRATCH_BYTES)


class Budget:
    """The working memory of a server, which its requests take turns to use."""

    def __init__(self, total_bytes: int | None = None) -> None:
        self._is_set = total_bytes is not None
        self.total_bytes = total_bytes or int(_SHARE_OF_MEMORY * usable_memory_bytes())
        self._taken_bytes = 0
        self._freed = threading.Condition()

    def check(self, work: Work) -> int:
        """The bytes that this work may take. Raises InputError if one item at a time needs more."""
        allowed = self.total_bytes
        if not self._is_set:
            allowed = min(allowed, max(_ALWAYS_ALLOWED_BYTES, _BYTES_FOR_A_GIVEN_BYTE * work.given))
        if (needed := work.kept + work.each) > allowed:
            text = (
                "it would take over {:,} MiB of the server's memory, the most that it may. "
                "A {work_mib} of {:,} there would allow it"
            )
            raise InputError(Message(text, allowed // MIB, -(-needed // MIB)))
        return allowed

    @contextmanager
    def reserve(self, work: Work, threads: int, is_wanted: Callable[[], bool]) -> Iterator[int]:
        """Wait for room, and yield how many items may run at once: from 1 to `threads`."""
        width = min(threads, (self.check(work) - work.kept) // work.each)
        size = work.kept + width * work.each
        with self._freed:
            while self._taken_bytes + size > self.total_bytes:
                if not is_wanted():
                    raise CancelledError
                self._freed.wait(_WAKE_SECONDS)
            self._taken_bytes += size
        try:
            yield width
        finally:
            with self._freed:
                self._taken_bytes -= size
                self._freed.notify_all()
