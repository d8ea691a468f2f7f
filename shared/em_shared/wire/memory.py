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

_SHARE_OF_MEMORY = 0.4
# Real work takes memory in proportion to its rows and parameters. Unless the operator has set the
# budget, a request gets the larger of these two, however large the machine.
_ALWAYS_ALLOWED_BYTES = 1024 * MIB
_BYTES_FOR_A_GIVEN_BYTE = 256
_WAKE_SECONDS = 0.1

_TILE_BYTES = 8 * MIB
_TAIL_TABLE_BYTES = 56_000  # of one component, while they are computed
_STACK_BYTES = 16 * MIB  # of each array that holds the marginals of many patterns
_TREE_BYTES = 12 * MIB  # Ward's, over at most 1,000 rows
_SECANT_PAIRS = 30


class Work(NamedTuple):
    """In bytes."""

    given: int  # the rows and parameters that it works on
    kept: int  # from the first item to the end: the prepared job, and the results
    each: int  # for each item while it runs


def sums_bytes(g: int, p: int, q: int) -> int:
    """Also a bound on the parameters of the same mixture."""
    return 8 * g * (2 + (1 + q + p) ** 2)


def e_step_work(job: Any, pieces: Sequence[Any]) -> Work:
    return _over_rows(job, pieces, 0)


def score_work(job: Any, pieces: Sequence[Any]) -> Work:
    # A precise score keeps several passes of a sampled integral.
    copies = 2 if job.standard_error is None or job.mixture.q <= 3 else 24
    return _over_rows(job, pieces, 8 * copies * (job.mixture.g + 2))


def m_step_work(_job: Any, parts: Sequence[Any]) -> Work:
    sizes = [sums_bytes(*part.mixture.delta.shape) for part in parts]
    return Work(sum(sizes), 0, 16 * max(sizes))


def burn_in_work(job: Any, _starts: Sequence[Any]) -> Work:
    (n, p), g, q = job.block.rows.shape, job.g, job.q
    partition = _TREE_BYTES + 8 * n * (8 * p + 4 * g + 4 * q + 16)
    em = em_bytes((g, p, q), job.iterations if job.accelerate else 0)
    return Work(job.block.rows.nbytes, 0, partition + em + _holes_bytes((g, p, q), job.block))


def em_bytes(shape: Dimensions, accelerated_iterations: int) -> int:
    """A run of EM on complete rows, apart from those."""
    g, p, q = shape
    secants = 64 * min(accelerated_iterations, _SECANT_PAIRS) * g * (2 + p * (1 + p + q))
    return _prepared_bytes(shape) + _sweep_bytes(shape) + 24 * sums_bytes(*shape) + secants


def _over_rows(job: Any, pieces: Sequence[Any], row_bytes: int) -> Work:
    shape, blocks = job.mixture.delta.shape, {piece.block for piece in pieces}
    given = sum(array.nbytes for array in job.mixture.arrays) + sum(b.rows.nbytes for b in blocks)
    most = max(len(block) * row_bytes + _holes_bytes(shape, block) for block in blocks)
    return Work(given, _prepared_bytes(shape), _sweep_bytes(shape) + most)


def _prepared_bytes(shape: Dimensions) -> int:
    g, _, q = shape
    return 8 * sums_bytes(*shape) + g * (_TAIL_TABLE_BYTES if 1 <= q <= 3 else 1000)


def _sweep_bytes(shape: Dimensions) -> int:
    """A tile of 16 to 240 rows, the scratch of the integral, and the sums."""
    g, p, q = shape
    row = 8 * (g + 1) * (p + q + q * (q + 1) // 2 + 24)
    tile = min(240 * row, _TILE_BYTES + 16 * row)
    return tile + 500 * (q + 24) ** 2 + 4 * sums_bytes(g, p + 4, q)


def _holes_bytes(shape: Dimensions, block: Block) -> int:
    """The marginals of a stack of patterns, and the sums of every stack."""
    if block.patterns is None:
        return 0
    (g, p, q), counts = shape, [len(group.rows) for group in block.patterns]
    step = max(1, _STACK_BYTES // (8 * g * (1 + p + q) ** 2))
    stacks = sum(-(-count // step) for count in counts)
    marginals = 22 * min(step, max(counts)) * sums_bytes(g, p + 1, q) + 2000 * max(counts)
    return marginals + 2 * _prepared_bytes(shape) + stacks * sums_bytes(*shape) + 64 * len(block)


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
