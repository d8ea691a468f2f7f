"""Gather the selected columns of several tables, and remember where each row came from."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from em_coordinator.data.ahead import map_ahead
from em_coordinator.data.dataset import LARGEST_VALUE
from em_coordinator.data.limits import check_memory, free_bytes
from em_coordinator.data.selection import Selection
from em_coordinator.data.table import Batch, Piece, Table, Wanted
from em_coordinator.data.text.numbers import Notation, parse_numbers
from em_coordinator.data.wording import quoted
from em_shared.arrays import Array, Integers
from em_shared.errors import InputError


@dataclass(frozen=True)
class Fault:
    """A cell that gives no usable number."""

    row: int  # among the source rows, from 0
    text: str
    problem: str


@dataclass
class Numbers:
    """One column, or one batch of it."""

    pieces: list[Array] = field(default_factory=list)
    n_numbers: int = 0
    n_words: int = 0
    fault: Fault | None = None  # the first

    def extend(self, more: "Numbers", first_row: int) -> None:
        self.pieces += more.pieces
        self.n_numbers += more.n_numbers
        self.n_words += more.n_words
        if self.fault is None and more.fault is not None:
            self.fault = Fault(first_row + more.fault.row, more.fault.text, more.fault.problem)


@dataclass(frozen=True)
class _Origin:
    first_row: int
    first_row_of_file: int
    label: str
    place: str
    places: Sequence[int]


class Collection:
    def __init__(self, selection: Selection) -> None:
        self.selection = selection
        self.n_rows = 0
        self.file_starts: list[int] = []
        self.numbers = {name: Numbers() for name in selection.numbers}
        self.texts: dict[str, list[pa.Array]] = {name: [] for name in selection.texts}
        self.margins: dict[str, list[Integers]] = {name: [] for name in selection.numbers}  # rows
        self.notes: list[str] = []
        self._origins: list[_Origin] = []
        self._held_bytes = 0
        self._free_bytes = free_bytes()

    def add(self, table: Table, label: str, on_share: Callable[[float], None]) -> None:
        at = self.selection.positions(table.columns, label)
        wanted = Wanted([at[name] for name in self.numbers], [at[name] for name in self.texts])

        def load(piece: Piece) -> tuple[Batch, dict[int, Numbers], float]:
            batch = piece.load()
            parsed = {j: _parsed(c, table.columns[j].notation) for j, c in batch.numbers.items()}
            return batch, parsed, piece.share_read

        start, held_before = self.n_rows, self._held_bytes
        self.file_starts.append(start)
        self.notes += table.notes
        for batch, parsed, share in map_ahead(load, table.pieces(wanted)):
            self.notes += batch.notes
            if batch.places:
                self._origins.append(_Origin(self.n_rows, start, label, table.place, batch.places))
                self._append(batch, parsed, at)
            # The columns and the rows made from them may be in memory together.
            expected = held_before + (self._held_bytes - held_before) / share
            check_memory(2 * expected, self._free_bytes, label)
            on_share(share)
        if self.n_rows == start:
            raise no_rows(label)

    def _append(self, batch: Batch, parsed: dict[int, Numbers], at: dict[str, int]) -> None:
        for name, column in self.numbers.items():
            column.extend(parsed[at[name]], self.n_rows)
            if at[name] in batch.margins:
                self.margins[name].append(self.n_rows + np.flatnonzero(batch.margins[at[name]]))
        for name, pieces in self.texts.items():
            pieces.append(pc.utf8_trim_whitespace(batch.texts[at[name]]))
            self._held_bytes += pieces[-1].nbytes
        self._held_bytes += 8 * len(batch.places) * len(self.numbers)
        self.n_rows += len(batch.places)

    def text(self, name: str) -> pa.ChunkedArray:
        return pa.chunked_array(self.texts[name], pa.string())

    def cell(self, row: int, column: str) -> str:
        """Name a cell so that the user finds it."""
        origin = self._origins[bisect_right(self._origins, row, key=lambda o: o.first_row) - 1]
        place, data_row = origin.places[row - origin.first_row], row - origin.first_row_of_file + 1
        also = f" (data row {data_row:,})" if place != data_row else ""
        return f"{origin.place} {place:,}{also} of {origin.label}, column {quoted(column)}"


def no_rows(label: str) -> InputError:
    return InputError(f"There are no rows of data in {label}. Export it again, with its rows.")


def _parsed(cells: Array | pa.Array, notation: Notation) -> Numbers:
    if isinstance(cells, np.ndarray):
        values, unread = cells, np.zeros(len(cells), bool)
        words = unread
    else:
        values, unread, words = parse_numbers(cells, notation)
    n_numbers = np.count_nonzero(~np.isnan(values) | (unread & ~words))
    faulty = unread | (np.abs(values) > LARGEST_VALUE)
    fault = None
    if faulty.any():
        row = int(faulty.argmax())
        text = str(cells[row])
        if words[row]:
            problem = "is not a number"
        elif not unread[row]:
            problem = f"is infinite or beyond ±{LARGEST_VALUE:g}"
        elif set(text) & set(notation.ambiguous):
            problem = "is ambiguous, unless --decimal says whether '.' or ',' is the decimal mark"
        else:
            problem = "differs from the rest of its column in its decimal mark or per cent sign"
        fault = Fault(row, text, problem)
    return Numbers([values], int(n_numbers), int(np.count_nonzero(words)), fault)
