"""The first records of a table, with what each cell is."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from em_coordinator.reading.limits import check_width
from em_coordinator.reading.numbers import NUMBER, WORD, Kinds, kinds_of
from em_coordinator.reading.text.lines import TextRecord
from em_shared.arrays import Flags, Integers

_MOST_CELLS = 100_000
_FEWEST_RECORDS = 10


@dataclass(frozen=True, eq=False)
class TextSample:
    records: list[TextRecord]
    kinds: Kinds  # (records, cells of the longest); EMPTY beyond the end of a record

    @classmethod
    def of(cls, records: Iterable[TextRecord], label: str) -> "TextSample":
        taken: list[TextRecord] = []
        widest = 1
        for record in records:
            widest = max(widest, len(record.cells))
            check_width(widest, label)
            taken.append(record)
            if len(taken) >= max(_MOST_CELLS // widest, _FEWEST_RECORDS):
                break
        return cls.whole(taken)

    @classmethod
    def whole(cls, records: Sequence[TextRecord]) -> "TextSample":
        lengths = np.array([len(record.cells) for record in records], int)
        kinds = np.zeros((len(records), lengths.max(initial=1)), np.uint8)
        cells = pa.array([cell for record in records for cell in record.cells], pa.string())
        kinds[np.arange(kinds.shape[1]) < lengths[:, None]] = kinds_of(cells)
        return cls(list(records), kinds)

    @cached_property
    def lengths(self) -> Integers:
        return np.array([len(record.cells) for record in self.records], np.int64)

    @cached_property
    def numbers(self) -> Flags:
        return self.kinds & NUMBER > 0

    @cached_property
    def words(self) -> Flags:
        return np.asarray(self.kinds == WORD)

    @cached_property
    def has_value(self) -> Flags:
        """(records,) some cell is a number or a word."""
        return np.asarray((self.numbers | self.words).any(axis=1))

    @cached_property
    def typical(self) -> Integers:
        """Records that stand for the data: the later half of those that hold a number."""
        plain = np.array([not r.cells[0].startswith("#") for r in self.records], bool)
        counts = self.numbers.any(axis=1)
        rows = np.flatnonzero(counts & plain if (counts & plain).any() else counts)
        return rows[len(rows) // 2 :] if len(rows) > 5 else rows

    @cached_property
    def width(self) -> int:
        """The usual number of cells in a data row."""
        lengths = self.lengths[self.typical] if len(self.typical) else self.lengths
        counts = np.bincount(lengths, minlength=2)
        return int(np.flatnonzero(counts == counts.max())[-1])
