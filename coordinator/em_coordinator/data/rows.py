"""What a fit needs of its rows, wherever they are, and the rows that are in memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise, zip_longest
from typing import Any, Protocol, TypeVar

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.machine import usable_memory_bytes
from em_shared.messages import Message, Setting

Result = TypeVar("Result")
# From a block to some of its rows, rising. It may depend on their positions in the whole, but not
# on where the block begins, so that it picks the same rows however the data is cut.
RowFilter = Callable[[Block], Integers]

_SCAN_CELLS = 1 << 20


class Sliceable(Protocol):
    """An array, or something that gives a run of one on demand."""

    def __getitem__(self, run: slice, /) -> Any: ...


@dataclass(frozen=True)
class Facts:
    """Totals over rows, which add."""

    n: int
    p: int
    total_weight: float
    squared_weight: float  # the sum of the squares
    n_weightless: int
    class_sizes: tuple[int, ...] | None  # rows that are known to be of each; None without labels

    @staticmethod
    def of(block: Block) -> "Facts":
        (n, p), weights, labels = block.rows.shape, block.weights, block.labels
        sizes = None if labels is None else tuple(np.bincount(labels[labels >= 0]).tolist())
        if weights is None:
            return Facts(n, p, float(n), float(n), 0, sizes)
        weightless = n - int(np.count_nonzero(weights))
        return Facts(n, p, block.total_weight, float(weights @ weights), weightless, sizes)

    @property
    def weight_unit(self) -> float:
        """What counts as one row: 1, or the power of two next below a smaller mean weight."""
        mean = self.total_weight / self.n
        return 1.0 if mean >= 1 else math.ldexp(0.5, math.frexp(mean)[1])

    def in_rows(self, block: Block) -> Block:
        """Some of these rows, with their weights in that unit."""
        if block.weights is None or self.weight_unit == 1:
            return block
        return replace(block, weights=block.weights / self.weight_unit)

    def __add__(self, other: "Facts") -> "Facts":
        sizes = None
        if self.class_sizes is not None and other.class_sizes is not None:
            sizes = tuple(map(sum, zip_longest(self.class_sizes, other.class_sizes, fillvalue=0)))
        return Facts(
            self.n + other.n,
            self.p,
            self.total_weight + other.total_weight,
            self.squared_weight + other.squared_weight,
            self.n_weightless + other.n_weightless,
            sizes,
        )


class Rows(Protocol):
    """Several threads may use one at once."""

    @property
    def facts(self) -> Facts: ...

    def scan(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        """The function's result for each of some runs that cover the rows, in order.

        It runs where the rows are, so it must be picklable, and its results small.
        """

    def subset(self, pick: RowFilter) -> "Rows":
        """These rows, numbered afresh, and kept in the same way."""

    def between(self, start: int, stop: int) -> "Rows":
        """Some consecutive rows, numbered afresh. They are not copied."""

    def blocks(self, edges: Sequence[int], insist: bool) -> Sequence[Block]:
        """The blocks between rising edges from 0 to n.

        Rows that come in partitions keep to those. With `insist`, they are cut at the edges too.
        """


class DeferredBlock(Block, ABC):
    """A block that holds no rows: they load on each use, and go with the array."""

    def __init__(self, first_row: int, length: int) -> None:
        vars(self).update(first_row=first_row)  # a Block is frozen
        self._length = length

    @abstractmethod
    def load(self) -> Block: ...

    def __len__(self) -> int:
        return self._length

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)} rows from {self.first_row}>"

    @property
    def rows(self) -> Array:
        return self.load().rows

    @property
    def weights(self) -> Array | None:
        return self.load().weights

    @property
    def labels(self) -> Integers | None:
        return self.load().labels


def gather(rows: Rows, pick: RowFilter) -> Block:
    """The picked rows in this process, so they should be few."""
    return concatenated(rows.scan(partial(picked, pick)))


def picked(pick: RowFilter, block: Block) -> Block:
    return block.take(pick(block))


def concatenated(blocks: Iterable[Block]) -> Block:
    parts = list(blocks)
    if len(parts) == 1:
        return replace(parts[0], first_row=0)

    def column(arrays: list[Any]) -> Any:
        return None if arrays[0] is None else np.concatenate(arrays)

    return Block(
        column([part.rows for part in parts]),
        0,
        column([part.weights for part in parts]),
        column([part.labels for part in parts]),
    )


def scan_runs(n: int, p: int) -> Iterator[tuple[int, int]]:
    """Starts and stops of runs small enough for NumPy's temporary arrays; one even if n is 0."""
    step = max(1, _SCAN_CELLS // max(p, 1))
    return ((start, min(start + step, n)) for start in range(0, max(n, 1), step))


class HeldRows:
    def __init__(self, block: Block) -> None:
        self.block = block

    @cached_property
    def facts(self) -> Facts:
        return Facts.of(self.block)

    def scan(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        whole = replace(self.block, first_row=0)
        return (function(whole.take(slice(*run))) for run in scan_runs(*whole.rows.shape))

    def subset(self, pick: RowFilter) -> "HeldRows":
        return HeldRows(gather(self, pick))

    def between(self, start: int, stop: int) -> "HeldRows":
        return HeldRows(replace(self.block.take(slice(start, stop)), first_row=0))

    def blocks(self, edges: Sequence[int], insist: bool) -> list[Block]:
        return [self.block.take(slice(*run)) for run in pairwise(edges)]


def held(rows: Rows, purpose: str | Setting) -> Block:
    """All the rows in this process, for something that cannot work where they are."""
    if isinstance(rows, HeldRows):
        return rows.block
    # They are here twice while they are joined, and half of the memory is for other things.
    if (size := 8 * rows.facts.n * rows.facts.p) > usable_memory_bytes() / 4:
        text = (
            "{} needs the rows in memory, and their {:,.0f} MB do not fit. "
            "Leave it out, or fit fewer rows."
        )
        raise InputError(Message(text, purpose, size / 1e6))
    return gather(rows, every_row)


def every_row(block: Block) -> Integers:
    return np.arange(len(block))
