"""Cutting the rows into blocks. The data and the options decide it; the machine never does."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from em_coordinator.data.rows import Rows, as_rows
from em_coordinator.fitting.options import Split
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.steps.jobs import MAX_EXACT_SKEW_RANK

_LEAST_BLOCK_SECONDS = 4e-4  # a block costs some 20 µs of Python
_ENOUGH_BLOCKS = 64
_LARGEST_BLOCK_BYTES = 16 << 20
_LONGEST_BLOCK_SECONDS = 0.25  # so that an interrupt or a lost worker wastes little
_VECTOR_ROWS = 16
_BATCH_BYTES = 32 << 20


@dataclass(frozen=True)
class Shape:
    g: int
    p: int
    q: int

    @property
    def sampled(self) -> bool:
        return self.q > MAX_EXACT_SKEW_RANK

    @property
    def row_seconds(self) -> float:
        """A rough cost of the E-step for one row. It only sizes the work."""
        integral = 400 * self.q + 12 * self.q**2 if self.sampled else (0, 10, 100, 300)[self.q]
        return self.g * (4 + 0.03 * (self.p + self.q) ** 2 + integral) * 1e-9

    @property
    def m_step_seconds(self) -> float:
        """The same for the arithmetic of an M-step."""
        return self.g * (self.p + self.q) ** 3 * 5e-10


def cut(
    data: Block | Rows, shape: Shape, m: int | None = None, split: Split = Split.ROWS
) -> list[Block]:
    """Blocks of rows. Split by component, each of them makes g of the paper's m blocks."""
    rows = as_rows(data)
    n = rows.facts.n
    if m is None:
        return list(rows.blocks([*range(0, n, _default_rows(n, shape)), n], insist=False))
    if m > shape.g * n:
        raise InputError(
            f"--blocks is {m}, but {n} rows and {shape.g} components make at most {shape.g * n}. "
            "Give a smaller number."
        )
    count = math.ceil(m / shape.g) if by_component(n, m, split) else m
    return list(rows.blocks([i * n // count for i in range(count + 1)], insist=True))


def batches(blocks: Sequence[Block], g: int, slots: int) -> Iterator[Sequence[Block]]:
    """Runs of blocks that keep all slots busy, and whose scores can be held at once."""
    size = max(2 * slots, _BATCH_BYTES // (8 * g * max(map(len, blocks))))
    return (blocks[first : first + size] for first in range(0, len(blocks), size))


def by_component(n: int, m: int | None, split: Split) -> bool:
    """More blocks than rows can only be had by splitting the components too."""
    return split is Split.COMPONENTS or (m is not None and m > n)


def _default_rows(n: int, shape: Shape) -> int:
    seconds = n * shape.row_seconds
    count = max(
        min(seconds / _LEAST_BLOCK_SECONDS, _ENOUGH_BLOCKS),
        seconds / _LONGEST_BLOCK_SECONDS,
        n * shape.p * 8 / _LARGEST_BLOCK_BYTES,
        1,
    )
    # A power of two shares out evenly among the usual numbers of cores.
    return math.ceil(n / (1 << math.ceil(math.log2(count))) / _VECTOR_ROWS) * _VECTOR_ROWS
