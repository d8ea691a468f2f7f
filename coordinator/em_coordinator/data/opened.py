"""Data that is ready to be fitted and scored, in memory or not."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.excerpt import Excerpt
from em_coordinator.data.rows import HeldRows, Rows, gather
from em_coordinator.data.rows.base import Sliceable
from em_coordinator.data.rows.picks import Sample
from em_shared.block import Block

_SAMPLE_ROWS = 100_000
_SAMPLE_CELLS = 2_000_000
# A long stretch of rows that were left out is split, as each still gets a line in the results.
_MOST_SOURCE_ROWS = 1 << 20


@dataclass(frozen=True, eq=False)
class Data:
    dataset: Dataset  # the names and notes; the rows are a seeded sample unless `held`
    rows: Rows
    partition: Rows | None  # unless `held`, the rows with --init-labels as their labels

    @property
    def held(self) -> bool:
        return isinstance(self.rows, HeldRows)


@dataclass(frozen=True, eq=False)
class RemoteData(Data):
    """Its excerpts stay in other processes."""

    # A picklable function's result for each, in order. Only a few results exist at a time.
    each_excerpt: Callable[[Callable[[Excerpt], Any]], Iterator[Any]]


@dataclass(frozen=True, eq=False)
class LocalData(Data):
    """In this machine's memory, or on its disk."""

    n_source_rows: int
    source_rows: Sliceable | None
    truth: Sliceable | None
    kept: Mapping[str, Sliceable]

    @staticmethod
    def of(dataset: Dataset) -> LocalData:
        labels, truth = (each.codes if each else None for each in (dataset.labels, dataset.truth))
        rows = HeldRows(Block(dataset.rows, 0, dataset.weights, labels))
        return LocalData(
            dataset, rows, None, dataset.n_source_rows, dataset.source_rows, truth, dataset.kept
        )

    def excerpts(self, block: Block) -> Iterator[Excerpt]:
        """Those of all the blocks cover the source: each takes the unused rows that follow it."""
        first, end = block.first_row, block.first_row + len(block)
        after = min(end + 1, self.rows.facts.n)
        places = (
            np.arange(first, after) if self.source_rows is None else self.source_rows[first:after]
        )
        begin = int(places[0]) if first else 0
        finish = int(places[-1]) if after > end else self.n_source_rows
        for start in range(begin, finish, _MOST_SOURCE_ROWS):
            stop = min(start + _MOST_SOURCE_ROWS, finish)
            low, high = np.searchsorted(places, [start, stop]).tolist()
            yield Excerpt(
                block.rows[low:high],
                first + low,
                source=range(start, stop),
                positions=None if high - low == stop - start else places[low:high] - start,
                codes={}
                if self.truth is None
                else {"truth": self.truth[first + low : first + high]},
                kept={name: texts[start:stop] for name, texts in self.kept.items()},
            )


def sampled(rows: Rows, by_class: Mapping[str, Rows]) -> Excerpt:
    """A sample that stands for the whole. `by_class` has the same rows with each kind of class."""
    facts = rows.facts
    pick = Sample(facts, min(_SAMPLE_ROWS, _SAMPLE_CELLS // facts.p), 0)
    block = gather(rows, pick)
    labels = {role: gather(each, pick).labels for role, each in by_class.items()}
    codes = {role: each for role, each in labels.items() if each is not None}
    return Excerpt(block.rows, 0, block.weights, block.labels, range(len(block)), None, codes)
