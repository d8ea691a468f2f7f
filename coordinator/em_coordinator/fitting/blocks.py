"""Cutting the rows into blocks. The data and the options decide it; the machine never does."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from em_coordinator.data.rows import Rows
from em_coordinator.fitting.settings import Split
from em_shared.block import Block, Piece
from em_shared.errors import InputError
from em_shared.messages import Message
from em_shared.mixture import Shape
from em_shared.work import row_seconds

_LEAST_BLOCK_SECONDS = 4e-4  # a block costs some 20 µs of Python
_ENOUGH_BLOCKS = 64
_LARGEST_BLOCK_BYTES = 16 << 20
_LONGEST_BLOCK_SECONDS = 0.25  # so that an interrupt or a lost worker wastes little
_VECTOR_ROWS = 16
_RUN_BYTES = 32 << 20


@dataclass(frozen=True, eq=False)
class Blocks:
    """The rows as the E-step takes them."""

    all: Sequence[Block]
    total_weight: float
    by_component: bool  # each block then makes g of the paper's m

    @staticmethod
    def of(
        rows: Rows, shape: Shape, compact: bool, m: int | None = None, split: Split = Split.ROWS
    ) -> "Blocks":
        n = rows.facts.n
        # More blocks than rows can only be had by splitting the components too.
        by_component = split is Split.COMPONENTS or (m is not None and m > n)
        if m is None:
            return Blocks(cut(rows, shape, compact), rows.facts.total_weight, by_component)
        if m > shape.g * n:
            text = (
                "{blocks} is {}, but {} rows and {} components make at most {}. "
                "Give a smaller number."
            )
            raise InputError(Message(text, m, n, shape.g, shape.g * n))
        count = math.ceil(m / shape.g) if by_component else m
        edges = [i * n // count for i in range(count + 1)]
        return Blocks(rows.blocks(edges, insist=True), rows.facts.total_weight, by_component)

    @cached_property
    def pieces(self) -> list[Piece]:
        return [*map(Piece, self.all)]


def cut(rows: Rows, shape: Shape, compact: bool) -> Sequence[Block]:
    """Blocks of the size that suits the work."""
    n = rows.facts.n
    return rows.blocks([*range(0, n, _default_rows(n, shape, compact)), n], insist=False)


def runs_of(blocks: Sequence[Block], g: int, slots: int) -> Iterator[Sequence[Block]]:
    """Runs of blocks that keep all slots busy, and whose scores can be held at once."""
    size = max(2 * slots, _RUN_BYTES // (8 * g * max(map(len, blocks))))
    return (blocks[first : first + size] for first in range(0, len(blocks), size))


def _default_rows(n: int, shape: Shape, compact: bool) -> int:
    seconds = n * row_seconds(shape, compact)
    count = max(
        min(seconds / _LEAST_BLOCK_SECONDS, _ENOUGH_BLOCKS),
        seconds / _LONGEST_BLOCK_SECONDS,
        n * max(shape.p, shape.g) * 8 / _LARGEST_BLOCK_BYTES,  # its cells, and its scores
        1,
    )
    # A power of two shares out evenly among the usual numbers of cores.
    multiple = 1 if shape.sampled else _VECTOR_ROWS  # Its vectors hold points, not rows.
    return math.ceil(n / (1 << math.ceil(math.log2(count))) / multiple) * multiple
