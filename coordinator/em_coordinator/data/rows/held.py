"""Rows in this process's memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

from em_coordinator.data.rows.base import Facts, Pick, Result, Rows, gather, scan_runs
from em_shared.block import Block


class HeldRows:
    def __init__(self, block: Block) -> None:
        self.block = block

    @cached_property
    def facts(self) -> Facts:
        return Facts.of(self.block)

    def scan(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        whole = replace(self.block, first_row=0)
        return (function(whole.take(slice(*run))) for run in scan_runs(*whole.rows.shape))

    def subset(self, pick: Pick) -> "HeldRows":
        return HeldRows(gather(self, pick))

    def blocks(self, edges: Sequence[int], insist: bool) -> list[Block]:
        return [self.block.take(slice(*run)) for run in pairwise(edges)]


def as_rows(data: Block | Rows) -> Rows:
    return HeldRows(data) if isinstance(data, Block) else data
