"""Rows in partitions that Dask keeps. The partitions are the blocks."""

import operator
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import accumulate, pairwise

from dask.delayed import Delayed
from dask.sizeof import sizeof

from em_coordinator.data.dask.scheduler import Scheduler, task
from em_coordinator.data.rows import DeferredBlock, Facts, Result, RowFilter, picked
from em_shared.block import Block


@sizeof.register(Block)  # type: ignore[untyped-decorator]
def _size(block: Block) -> int:
    """Dask goes by it to spill to disk, and to run a task where its partition is."""
    return sum(sizeof(value) for value in vars(block).values())


class DaskRows:
    def __init__(self, scheduler: Scheduler, partitions: Sequence[Delayed]) -> None:
        """Each partition is a Block that knows its first row. Any may be empty."""
        self.scheduler, self.partitions = scheduler, partitions

    @cached_property
    def _each(self) -> list[Facts]:
        return list(self.scan(Facts.of))

    @cached_property
    def facts(self) -> Facts:
        return reduce(operator.add, self._each)

    def scan(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return iter(self.scheduler.compute([task("scan", function, p) for p in self.partitions]))

    def subset(self, pick: RowFilter) -> "DaskRows":
        persist = self.scheduler.persist
        parts = persist([task("pick", partial(picked, pick), p) for p in self.partitions])
        firsts = accumulate(DaskRows(self.scheduler, parts).scan(len), initial=0)
        numbered = [
            task("number", partial(replace, first_row=first), part)
            for part, first in zip(parts, firsts, strict=False)
        ]
        return DaskRows(self.scheduler, persist(numbered))

    def between(self, start: int, stop: int) -> "DaskRows":
        parts = [
            task("part", partial(_part, start, stop), partition)
            for partition, (first, end) in self._placed()
            if first < stop and start < end
        ]
        return DaskRows(self.scheduler, parts)

    def _placed(self) -> Iterator[tuple[Delayed, tuple[int, int]]]:
        runs = pairwise(accumulate((facts.n for facts in self._each), initial=0))
        return zip(self.partitions, runs, strict=True)

    def blocks(self, edges: Sequence[int], insist: bool) -> list[Block]:
        blocks: list[Block] = []
        for partition, (first, end) in self._placed():
            inner = edges[bisect_right(edges, first) : bisect_left(edges, end)] if insist else ()
            for start, stop in pairwise([first, *inner, end]) if end > first else ():
                within = slice(start - first, stop - first) if inner else None
                blocks.append(PartitionBlock(self.scheduler, partition, within, start, stop))
        return blocks


def _part(start: int, stop: int, block: Block) -> Block:
    part = block.take(slice(max(start - block.first_row, 0), stop - block.first_row))
    return replace(part, first_row=part.first_row - start)


class PartitionBlock(DeferredBlock):
    """`DaskExecutor` takes a job to it. Only other uses bring its rows to the client."""

    def __init__(
        self, scheduler: Scheduler, partition: Delayed, within: slice | None, start: int, stop: int
    ) -> None:
        super().__init__(start, stop - start)
        self._scheduler, self.partition, self.within = scheduler, partition, within

    def load(self) -> Block:
        part = operator.methodcaller("take", self.within or slice(None))
        block: Block = self._scheduler.compute([task("fetch", part, self.partition)])[0]
        return block
