"""Gather the selected columns of several tables, and remember where each row came from."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from em_coordinator.data.dataset import LARGEST_VALUE
from em_coordinator.reading.ahead import map_ahead
from em_coordinator.reading.markers import Sightings
from em_coordinator.reading.reader import Reader
from em_coordinator.reading.selection import Selection, select
from em_coordinator.reading.source import File, open_source
from em_coordinator.reading.table import Batch, Piece, Table, Wanted
from em_coordinator.reading.text.numbers import Notation, parse_numbers
from em_shared.arrays import Array, Integers
from em_shared.errors import InputError
from em_shared.messages import quoted

_FIRST_RUN_BYTES = 1 << 20


@dataclass(frozen=True)
class Span:
    """A file, or a share of it. Spans that meet hold each row once."""

    file: File
    share: tuple[float, float] = 0.0, 1.0

    @property
    def size(self) -> float:
        return self.file.size * (self.share[1] - self.share[0])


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
    """Where a batch came from."""

    label: str
    place: str
    places: Sequence[int]
    rows_before: int | None  # in its file; unknown if the reading began within the file


class Collection:
    """A run of source rows, by column."""

    def __init__(self, selection: Selection) -> None:
        self.selection = selection
        self.n_rows = self.held_bytes = 0
        self.file_starts = [0]
        self.numbers = {name: Numbers() for name in selection.numbers}
        self.texts: dict[str, list[pa.Array]] = {name: [] for name in selection.texts}
        self.margins: dict[str, list[Integers]] = {name: [] for name in selection.numbers}  # rows
        self.notes: list[str] = []
        self.sightings: dict[str, Sightings] = {name: {} for name in selection.candidates}
        self._origins: list[tuple[int, _Origin]] = []  # with the first row of each

    def append(
        self, batch: Batch, parsed: dict[int, Numbers], at: dict[str, int], origin: _Origin
    ) -> None:
        self._origins.append((self.n_rows, origin))
        for name, column in self.numbers.items():
            column.extend(parsed[at[name]], self.n_rows)
            if at[name] in batch.margins:
                self.margins[name].append(self.n_rows + np.flatnonzero(batch.margins[at[name]]))
        for name, pieces in self.texts.items():
            pieces.append(pc.utf8_trim_whitespace(batch.texts[at[name]]))
            self.held_bytes += pieces[-1].nbytes
        self.held_bytes += 8 * len(batch.places) * len(self.numbers)
        self.n_rows += len(batch.places)

    def text(self, name: str) -> pa.ChunkedArray:
        return pa.chunked_array(self.texts[name], pa.string())

    def cell(self, row: int, column: str) -> str:
        """Name a cell so that the user finds it."""
        first, origin = self._origins[bisect_right(self._origins, row, key=lambda o: o[0]) - 1]
        place, before = origin.places[row - first], origin.rows_before
        data_row = place if before is None else before + row - first + 1
        also = f" (data row {data_row:,})" if place != data_row else ""
        return f"{origin.place} {place:,}{also} of {origin.label}, column {quoted(column)}"

    def is_first_row(self, row: int) -> bool:
        return row == 0 and self._origins[0][1].rows_before == 0


def collect(
    reader: Reader,
    spans: Sequence[Span],
    selection: Selection | None = None,
    most_bytes: float = math.inf,
    watch: Callable[[Collection, float], None] = lambda *_: None,
) -> Iterator[Collection]:
    """The spans' rows, in runs that end once they hold `most_bytes`. The last may be empty.

    Without `selection`, the first file decides it. `watch` gets the bytes read after each batch.
    """
    collection, done = Collection(selection) if selection else None, 0.0
    for span in spans:
        file, (low, _) = span.file, span.share
        with open_source(file) as source:
            table = reader.table(file, source)
            collection = collection or Collection(
                select(table.columns, reader.options, reader.markers, file.label)
            )
            at = collection.selection.positions(table.columns, file.label)
            collection.file_starts.append(collection.n_rows)
            collection.notes += [*file.notes, *table.notes]
            for name, seen in collection.sightings.items():
                column = table.columns[at[name]]
                seen.setdefault((column.name, column.marker), file.label)
            count = 0
            for batch, parsed, share in _batches(table, collection.selection, at, span):
                collection.notes += batch.notes
                if batch.places:
                    origin = _Origin(file.label, table.place, batch.places, None if low else count)
                    collection.append(batch, parsed, at, origin)
                    count += len(batch.places)
                watch(collection, done + (share - low) * file.size)
                if collection.held_bytes >= most_bytes:
                    yield collection
                    collection = Collection(collection.selection)
        if not count and span.share == (0, 1) and not file.may_be_empty:
            raise no_rows(file.label)
        done += span.size
    assert collection is not None
    yield collection


def first_run(reader: Reader, spans: Sequence[Span]) -> tuple[Collection, float]:
    """A few rows to judge the columns by, and an estimate of all the rows' bytes in memory."""
    done = [0.0]
    runs = collect(reader, spans, None, _FIRST_RUN_BYTES, lambda _, read: done.append(read))
    first = next(runs)
    return first, first.held_bytes * sum(span.size for span in spans) / max(done[-1], 1)


def _batches(
    table: Table, selection: Selection, at: dict[str, int], span: Span
) -> Iterator[tuple[Batch, dict[int, Numbers], float]]:
    def load(piece: Piece) -> tuple[Batch, dict[int, Numbers], float]:
        batch = piece.load()
        parsed = {j: _parsed(c, table.columns[j].notation) for j, c in batch.numbers.items()}
        return batch, parsed, piece.share_read

    numbers, texts = (
        [at[name] for name in names] for names in (selection.numbers, selection.texts)
    )
    pieces, (low, high) = table.pieces(Wanted(numbers, texts, span.share)), span.share
    if table.n_rows is None:  # What comes before the span is cut into pieces, but not decoded.
        begun = takewhile(lambda piece: high == 1 or piece.share_read <= high, pieces)
        pieces = (piece for piece in begun if not low or piece.share_read > low)
    return map_ahead(load, pieces)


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
