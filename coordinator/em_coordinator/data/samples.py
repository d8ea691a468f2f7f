"""The samples of a study, and which of them each row belongs to."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from em_coordinator.data.rows import RowFilter, Rows
from em_shared.arrays import Integers
from em_shared.block import Block


@dataclass(frozen=True, eq=False)
class Samples:
    """Consecutive rows of one sample make a run, so a folder of files costs nothing a row."""

    names: tuple[str, ...]
    codes: Integers  # (runs,) into the names
    read: Integers  # (runs,) source rows
    used: Integers  # (runs,) those of them that are in the Dataset
    traits: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # such as group and batch
    is_study: bool = False  # Each is to get its own weights. Otherwise they are only counted apart.
    are_shifted: bool = False  # each is to get its own shift as well

    @staticmethod
    def of(names: Sequence[str], codes: Integers, read: Integers, used: Integers) -> "Samples":
        """It joins equal names, and then neighbouring runs of one sample."""
        place = {name: k for k, name in enumerate(dict.fromkeys(names))}
        codes = np.array([place[name] for name in names], np.int64)[codes]
        firsts = np.flatnonzero(np.diff(codes, prepend=-1))
        read, used = (np.add.reduceat(each, firsts) if len(each) else each for each in (read, used))
        return Samples(tuple(place), codes[firsts], read, used)

    def __add__(self, later: "Samples") -> "Samples":
        both = Samples.of(
            self.names + later.names,
            np.concatenate([self.codes, later.codes + len(self.names)]),
            np.concatenate([self.read, later.read]),
            np.concatenate([self.used, later.used]),
        )
        return replace(both, is_study=self.is_study or later.is_study)

    def in_order(self, names: Sequence[str]) -> "Samples":
        place = {name: k for k, name in enumerate(names)}
        codes = np.array([place[name] for name in self.names], np.int64)[self.codes]
        return replace(self, names=tuple(names), codes=codes)

    @cached_property
    def sizes(self) -> Integers:
        """(samples,) the used rows."""
        return np.bincount(self.codes, self.used, len(self.names)).astype(np.int64)

    @property
    def source_sizes(self) -> Integers:
        return np.bincount(self.codes, self.read, len(self.names)).astype(np.int64)

    @cached_property
    def are_sorted(self) -> bool:
        """Whether each sample's rows lie together."""
        return len(self.codes) == len(self.names)

    def of_rows(self, block: Block) -> Integers:
        """(n,) the sample of each row."""
        return self._codes_in(self._used_edges, block.first_row, block.first_row + len(block))

    def of_source(self, rows: range) -> Integers:
        return self._codes_in(self._read_edges, rows.start, rows.stop)

    def within(self, block: Block) -> Iterator[tuple[int, slice | Integers]]:
        """Each sample that has rows in the block, with those rows."""
        codes = self.of_rows(block)
        order = np.argsort(codes, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(codes) else ():
            first, last = int(own[0]), int(own[-1])
            yield int(codes[first]), slice(first, last + 1) if last - first < len(own) else own

    def rows_of(self, sample: int, rows: Rows) -> Rows:
        """Of a sample that has any. They are copied only if they do not lie together."""
        runs = np.flatnonzero((self.codes == sample) & (self.used > 0))
        starts, sizes = self._used_edges[runs], self.used[runs]
        if len(runs) == 1:
            return rows.between(int(starts[0]), int(starts[0] + sizes[0]))
        positions = np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
        return rows.subset(partial(_among, positions))

    def subset(self, rows: Rows, pick: RowFilter) -> "Samples":
        """Those of `rows.subset(pick)`."""
        return replace(self, used=sum(rows.scan(partial(self._picked, pick)), 0 * self.used))

    def _picked(self, pick: RowFilter, block: Block) -> Integers:
        return np.diff(np.searchsorted(block.first_row + pick(block), self._used_edges))

    def _codes_in(self, edges: Integers, start: int, stop: int) -> Integers:
        low, high = np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop)
        inner = np.clip(edges[low : high + 1], start, stop)
        return np.repeat(self.codes[low:high], inner[1:] - inner[:-1])

    @cached_property
    def _used_edges(self) -> Integers:
        return np.concatenate([[0], np.cumsum(self.used)]).astype(np.int64)

    @cached_property
    def _read_edges(self) -> Integers:
        return np.concatenate([[0], np.cumsum(self.read)]).astype(np.int64)


def _among(positions: Integers, block: Block) -> Integers:
    low, high = np.searchsorted(positions, [block.first_row, block.first_row + len(block)])
    return positions[low:high] - block.first_row
