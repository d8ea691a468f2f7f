"""What every format gives: named columns, and a stream of batches of their cells."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from em_coordinator.reading.numbers import Notation
from em_shared.arrays import Array, Flags

CELLS_IN_A_BATCH = 1 << 20


@dataclass(frozen=True)
class Column:
    name: str
    marker: str = ""  # what a channel's detector was stained for
    aside: str | None = None  # why it is left out unless it is named
    unnamed: bool = False  # `name` is made up from its position
    notation: Notation = field(default_factory=Notation)  # of any numbers that come as text
    is_channel: bool = False  # of a cytometer, so a word of its name or marker finds it
    may_be_clock: bool = False  # it is one if its values keep rising


@dataclass(frozen=True)
class Wanted:
    """Positions of the columns to load. One column may be wanted in both forms."""

    numbers: Sequence[int]
    texts: Sequence[int]
    share: tuple[float, float] = 0.0, 1.0  # where to begin and end, for a table that has `n_rows`

    def rows(self, n: int) -> range:
        """Shares that meet give runs that meet."""
        return range(*(round(n * edge) for edge in self.share))


@dataclass(frozen=True, eq=False)
class CellBatch:
    """m consecutive data rows. The mappings are by the position of the column."""

    row_numbers: Sequence[int]  # (m,) the line, row or event that a user would look for, from 1
    numbers: Mapping[int, Array | pa.Array]  # floats with NaN for holes, or text to be parsed
    texts: Mapping[int, pa.Array]
    margins: Mapping[int, Flags] = field(default_factory=dict)  # cells at a detector's limit
    notes: Sequence[str] = ()
    unwanted: Flags | None = None  # the rows that fail a condition


@dataclass(frozen=True)
class PendingBatch:
    """A part of the file whose costly decoding is left to any thread."""

    load: Callable[[], CellBatch]
    share_read: float  # of the whole file, up to the end of this batch


@dataclass(frozen=True)
class FileTable:
    columns: Sequence[Column]
    batches: Callable[[Wanted], Iterator[PendingBatch]]
    row_word: str = "row"  # the word for `CellBatch.row_numbers`
    notes: Sequence[str] = ()
    from_cytometer: bool = False
    n_rows: int | None = None  # known to a table that can begin at any row, and to no other
    matrix_at: int | None = None  # the byte from which the file is the table, as C doubles
    from_anndata: bool = False


def row_runs(rows: range, width: int) -> Iterator[range]:
    """Split the rows into batches of a bounded number of cells."""
    step = max(1, CELLS_IN_A_BATCH // width)
    return (rows[start : start + step] for start in range(0, len(rows), step))


def counted_from_one(rows: range) -> range:
    return range(rows.start + 1, rows.stop + 1)


def as_text(values: Array | pa.Array) -> pa.Array:
    return (values if isinstance(values, pa.Array) else pa.array(values)).cast(pa.string())
