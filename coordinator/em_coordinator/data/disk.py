"""Rows in files. They are cut as rows in memory are, so a fit of them has the same bits."""

import operator
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from em_coordinator.data.rows import (
    DeferredBlock,
    Facts,
    Result,
    RowFilter,
    Sliceable,
    picked,
    scan_runs,
)
from em_shared.arrays import Array, Integers
from em_shared.block import Block, Patterns
from em_shared.errors import InputError
from em_shared.messages import Message


@dataclass
class DiskArray:
    """An array in a file. It grows at its end, and any run of it is mapped on demand."""

    path: Path
    dtype: type[np.generic]
    tail: tuple[int, ...] = ()  # the shape of one entry
    offset: int = 0  # bytes before the first
    recoding: Integers | None = None  # the entries are indices into it

    @staticmethod
    def new(folder: Path, dtype: type[np.generic], tail: tuple[int, ...] = ()) -> "DiskArray":
        with scratch_errors():
            descriptor, name = tempfile.mkstemp(dir=folder)
            os.close(descriptor)
        return DiskArray(Path(name), dtype, tail)

    def append(self, values: NDArray[Any]) -> None:
        with scratch_errors(), self.path.open("ab") as file:
            file.write(np.ascontiguousarray(values, self.dtype).ravel().data)

    def __getitem__(self, run: slice) -> NDArray[Any]:
        """The mapping, and the memory that it takes, go with the array."""
        start, shape = run.start, (run.stop - run.start, *self.tail)
        if not shape[0]:
            return np.empty(shape, self.dtype if self.recoding is None else np.int64)
        offset = self.offset + start * np.dtype(self.dtype).itemsize * int(np.prod(self.tail))
        values = np.asarray(np.memmap(self.path, self.dtype, "r", offset, shape))
        return values if self.recoding is None else self.recoding[values]


@contextmanager
def scratch_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        text = (
            "Cannot keep the rows in a temporary file: {}. Set TMPDIR to a folder on a disk with "
            "room for them, or raise {memory}."
        )
        raise InputError(Message(text, error.strerror or error)) from error


# The usual blocks are no larger, so they are never refused.
_USUAL_BLOCK_BYTES = 32 << 20


@dataclass(frozen=True, eq=False)
class DiskRows:
    n: int
    p: int
    cells: Sliceable
    weights: DiskArray | None
    labels: DiskArray | None
    folder: Path  # for subsets; whoever made it removes it
    memory_bytes: int
    first: int = 0  # the entry of the arrays at which these rows begin

    def read(self, start: int, stop: int) -> Block:
        run = slice(self.first + start, self.first + stop)
        weights, labels = (each[run] if each else None for each in (self.weights, self.labels))
        return Block(self.cells[run], start, weights, labels)

    @cached_property
    def facts(self) -> Facts:
        return reduce(operator.add, self.scan(Facts.of))

    def scan(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return (function(self.read(*run)) for run in scan_runs(self.n, self.p))

    def subset(self, pick: RowFilter) -> "DiskRows":
        cells = DiskArray.new(self.folder, np.float64, (self.p,))
        weights = self.weights and DiskArray.new(self.folder, np.float64)
        labels = self.labels and DiskArray.new(self.folder, np.int64)
        n = 0
        for part in self.scan(lambda block: picked(pick, block)):
            n += len(part)
            for array, values in (cells, part.rows), (weights, part.weights), (labels, part.labels):
                if array is not None and values is not None:
                    array.append(values)
        return DiskRows(n, self.p, cells, weights, labels, self.folder, self.memory_bytes)

    def between(self, start: int, stop: int) -> "DiskRows":
        return replace(self, n=stop - start, first=self.first + start)

    def blocks(self, edges: Sequence[int], insist: bool) -> list[Block]:
        blocks: list[Block] = [_DiskBlock(self, *run) for run in pairwise(edges)]
        largest = 8 * self.p * max(map(len, blocks))
        if insist and largest > max(self.memory_bytes, _USUAL_BLOCK_BYTES):
            text = (
                "{blocks} makes blocks of {:,.0f} MB, more than {memory} allows. Raise either, or "
                "leave out {blocks}."
            )
            raise InputError(Message(text, largest / 1e6))
        return blocks


class _DiskBlock(DeferredBlock):
    def __init__(self, rows: DiskRows, start: int, stop: int) -> None:
        super().__init__(start, stop - start)
        self._source = rows
        self._complete = False

    def load(self) -> Block:
        return self._source.read(self.first_row, self.first_row + len(self))

    @property
    def weights(self) -> Array | None:
        """They are asked for on their own, and the cells may be costly to read."""
        array, first = self._source.weights, self._source.first + self.first_row
        return array[first : first + len(self)] if array else None

    @property
    def patterns(self) -> tuple[Patterns, ...] | None:
        """They list every row, so only their absence is remembered for long."""
        patterns = None if self._complete else _recent_patterns(self)
        self._complete = patterns is None
        return patterns


@lru_cache(maxsize=16)  # a step asks several times
def _recent_patterns(block: _DiskBlock) -> tuple[Patterns, ...] | None:
    return block.load().patterns
