"""A run of a file's rows: those that are used as a block, and what the results need of the rest."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from em_shared.arrays import Integers
from em_shared.block import Block

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True, eq=False)
class Excerpt(Block):
    """It may have no used rows, or no rows at all."""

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
