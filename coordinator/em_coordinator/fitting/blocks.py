"""Cutting the rows into blocks. The data and the options decide it; the machine never does."""

import math
from dataclasses import dataclass

from em_coordinator.fitting.options import Split
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.steps.jobs import MAX_EXACT_SKEW_RANK

_LEAST_BLOCK_SECONDS = 4e-4  # a block costs some 20 µs of Python
_ENOUGH_BLOCKS = 64
_LARGEST_BLOCK_BYTES = 16 << 20
_LONGEST_BLOCK_SECONDS = 0.25  # so that an interrupt or a lost worker wastes little
_VECTOR_ROWS = 16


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


def cut(data: Block, shape: Shape, m: int | None = None, split: Split = Split.ROWS) -> list[Block]:
    """Blocks of rows. Split by component, each of them makes g of the paper's m blocks."""
    n = len(data)
    if m is None:
        size = _default_rows(n, shape)
        return [data.take(slice(start, start + size)) for start in range(0, n, size)]
    if m > shape.g * n:
        raise InputError(
            f"--blocks is {m}, but {n} rows and {shape.g} components make at most {shape.g * n}. "
            "Give a smaller number."
        )
    count = math.ceil(m / shape.g) if by_component(n, m, split) else m
    return [data.take(slice(i * n // count, (i + 1) * n // count)) for i in range(count)]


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
