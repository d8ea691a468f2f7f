"""How the used rows lie among the source's, so that a result can have a line for each of those."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from em_coordinator.data.rows import Sliceable
from em_shared.arrays import Integers
from em_shared.block import Block

if TYPE_CHECKING:
    import pyarrow as pa

# A long stretch of rows that were left out is split, as each still gets a line in the results.
_MOST_SOURCE_ROWS = 1 << 20


@dataclass(frozen=True, eq=False)
class Excerpt(Block):
    """A run of source rows: those that are used as a block, and what the results need of the rest.

    It may have no used rows, or no rows at all.
    """

    source: range = range(0)  # the source rows that it covers, from 0
    positions: Integers | None = None  # (n,) of the used rows within those; None if all are used
    codes: Mapping[str, Integers] = field(default_factory=dict)  # (n,) classes, by their option
    kept: Mapping[str, pa.ChunkedArray] = field(default_factory=dict)  # text, for each source row

    def part(self, start: int, stop: int) -> Excerpt:
        """These of its source rows, counted from its own first."""
        source, used, positions = self.source[start:stop], slice(start, stop), None
        if self.positions is not None:
            used = slice(*np.searchsorted(self.positions, [start, stop]).tolist())
            positions = self.positions[used] - start
        block, codes = self.take(used), {role: each[used] for role, each in self.codes.items()}
        kept = {name: texts[start:stop] for name, texts in self.kept.items()}
        return Excerpt(
            block.rows, block.first_row, block.weights, block.labels, source, positions, codes, kept
        )

    def placed(self, first_row: int, first_source: int, recode: Mapping[str, Integers]) -> Excerpt:
        """The same among other excerpts, with the classes numbered as in all of them."""
        codes = {role: recode[role][each] for role, each in self.codes.items()}
        source = range(first_source, first_source + len(self.source))
        labels = codes.get("labels")
        return replace(self, first_row=first_row, labels=labels, source=source, codes=codes)


@dataclass(frozen=True, eq=False)
class LocalOrigin:
    """Of rows in this machine's memory, or on its disk."""

    n_source_rows: int
    positions: Sliceable | None = None  # (n,) of the used rows, rising; None if all are used
    truth: Sliceable | None = None  # (n,) codes
    kept: Mapping[str, Sliceable] = field(default_factory=dict)  # text, for each source row

    def excerpts(self, block: Block, n: int) -> Iterator[Excerpt]:
        """Those of all the blocks cover the source: each takes the unused rows after it."""
        first, end = block.first_row, block.first_row + len(block)
        after = min(end + 1, n)
        places = np.arange(first, after) if self.positions is None else self.positions[first:after]
        begin = int(places[0]) if first else 0
        finish = int(places[-1]) if after > end else self.n_source_rows
        for start in range(begin, finish, _MOST_SOURCE_ROWS):
            stop = min(start + _MOST_SOURCE_ROWS, finish)
            low, high = np.searchsorted(places, [start, stop]).tolist()
            yield Excerpt(
                block.rows[low:high],
                first + low,
                None if block.weights is None else block.weights[low:high],
                source=range(start, stop),
                positions=None if high - low == stop - start else places[low:high] - start,
                codes={}
                if self.truth is None
                else {"truth": self.truth[first + low : first + high]},
                kept={name: texts[start:stop] for name, texts in self.kept.items()},
            )


@dataclass(frozen=True, eq=False)
class RemoteOrigin:
    """Of rows whose excerpts stay in other processes."""

    # A picklable function's result for each, in order. Only a few results exist at a time.
    each_excerpt: Callable[[Callable[[Excerpt], Any]], Iterator[Any]]
