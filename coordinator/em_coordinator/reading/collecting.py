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
from em_coordinator.reading.column_choice import ColumnChoice, choose_columns
from em_coordinator.reading.files import File, open_source
from em_coordinator.reading.markers import Sightings
from em_coordinator.reading.numbers import Notation, parse_numbers
from em_coordinator.reading.parallel import parallel_map
from em_coordinator.reading.reader import Reader
from em_coordinator.reading.table import CellBatch, FileTable, PendingBatch, Wanted
from em_shared.arrays import Array, Integers
from em_shared.errors import InputError
from em_shared.messages import Message, quoted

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
class BadCell:
    """A cell that gives no usable number."""

    row: int  # among the source rows, from 0
    text: str
    problem: str


@dataclass
class Numbers:
    """One column, or one batch of it."""

    arrays: list[Array] = field(default_factory=list)
    n_numbers: int = 0
    n_words: int = 0
    fault: BadCell | None = None  # the first

    def extend(self, more: "Numbers", first_row: int) -> None:
        self.arrays += more.arrays
        self.n_numbers += more.n_numbers
        self.n_words += more.n_words
        if self.fault is None and more.fault is not None:
            self.fault = BadCell(first_row + more.fault.row, more.fault.text, more.fault.problem)


@dataclass(frozen=True)
class _BatchSource:
    """Where a batch came from."""

    label: str
    row_word: str
    row_numbers: Sequence[int]
    rows_before: int | None  # in its file; unknown if the reading began within the file


class Collected:
    """A run of source rows, by column."""

    def __init__(self, choice: ColumnChoice) -> None:
        self.choice = choice
        self.n_rows = self.held_bytes = 0
        self.files: list[tuple[File, int]] = []  # with the row at which each begins
        self.numbers = {name: Numbers() for name in choice.numbers}
        self.texts: dict[str, list[pa.Array]] = {name: [] for name in choice.texts}
        self.margins: dict[str, list[Integers]] = {name: [] for name in choice.numbers}  # rows
        self.unwanted: list[Integers] = []  # rows
        self.notes: list[str] = []
        self.sightings: dict[str, Sightings] = {name: {} for name in choice.candidates}
        self._sources: list[tuple[int, _BatchSource]] = []  # with the first row of each

    def append(
        self, batch: CellBatch, parsed: dict[int, Numbers], at: dict[str, int], where: _BatchSource
    ) -> None:
        self._sources.append((self.n_rows, where))
        if batch.unwanted is not None:
            self.unwanted.append(self.n_rows + np.flatnonzero(batch.unwanted))
        for name, column in self.numbers.items():
            column.extend(parsed[at[name]], self.n_rows)
            if at[name] in batch.margins:
                self.margins[name].append(self.n_rows + np.flatnonzero(batch.margins[at[name]]))
        for name, arrays in self.texts.items():
            arrays.append(pc.utf8_trim_whitespace(batch.texts[at[name]]))
            self.held_bytes += arrays[-1].nbytes
        self.held_bytes += 8 * len(batch.row_numbers) * len(self.numbers)
        self.n_rows += len(batch.row_numbers)

    @property
    def file_starts(self) -> list[int]:
        return [0, *(row for _, row in self.files)]

    def text(self, name: str) -> pa.ChunkedArray:
        return pa.chunked_array(self.texts[name], pa.string())

    def cell(self, row: int, column: str) -> str:
        """Name a cell so that the user finds it."""
        first, where = self._sources[bisect_right(self._sources, row, key=lambda o: o[0]) - 1]
        number, before = where.row_numbers[row - first], where.rows_before
        data_row = number if before is None else before + row - first + 1
        also = f" (data row {data_row:,})" if number != data_row else ""
        return f"{where.row_word} {number:,}{also} of {where.label}, column {quoted(column)}"

    def is_first_row(self, row: int) -> bool:
        return row == 0 and self._sources[0][1].rows_before == 0


def collect(
    reader: Reader,
    spans: Sequence[Span],
    choice: ColumnChoice | None = None,
    most_bytes: float = math.inf,
    watch: Callable[[Collected, float], None] = lambda *_: None,
) -> Iterator[Collected]:
    """The spans' rows, in runs that end once they hold `most_bytes`. The last may be empty.

    Without `choice`, the first file decides it. `watch` gets the bytes read after each batch.
    """
    collected, done = Collected(choice) if choice else None, 0.0
    for span in spans:
        file, (low, _) = span.file, span.share
        with open_source(file) as source:
            table = reader.table(file, source)
            collected = collected or Collected(
                choose_columns(table.columns, reader.options, reader.markers, file.label)
            )
            at = collected.choice.positions(table.columns, file.label)
            collected.files.append((file, collected.n_rows))
            collected.notes += [*file.notes, *table.notes]
            for name, seen in collected.sightings.items():
                column = table.columns[at[name]]
                seen.setdefault((column.name, column.marker), file.label)
            count = 0
            for batch, parsed, share in _batches(table, collected.choice, at, span):
                collected.notes += batch.notes
                if batch.row_numbers:
                    where = _BatchSource(
                        file.label, table.row_word, batch.row_numbers, None if low else count
                    )
                    collected.append(batch, parsed, at, where)
                    count += len(batch.row_numbers)
                watch(collected, done + (share - low) * file.size)
                if collected.held_bytes >= most_bytes:
                    yield collected
                    collected = Collected(collected.choice)
                    collected.files.append((file, 0))
        if not count and span.share == (0, 1) and not file.may_be_empty:
            raise no_rows(file.label)
        done += span.size
    assert collected is not None
    yield collected


def first_run(reader: Reader, spans: Sequence[Span]) -> tuple[Collected, float]:
    """A few rows to judge the columns by, and an estimate of all the rows' bytes in memory."""
    done = [0.0]
    runs = collect(reader, spans, None, _FIRST_RUN_BYTES, lambda _, read: done.append(read))
    first = next(runs)
    return first, first.held_bytes * sum(span.size for span in spans) / max(done[-1], 1)


def _batches(
    table: FileTable, choice: ColumnChoice, at: dict[str, int], span: Span
) -> Iterator[tuple[CellBatch, dict[int, Numbers], float]]:
    def load(pending: PendingBatch) -> tuple[CellBatch, dict[int, Numbers], float]:
        batch = pending.load()
        parsed = {j: _parsed(c, table.columns[j].notation) for j, c in batch.numbers.items()}
        return batch, parsed, pending.share_read

    numbers, texts = ([at[name] for name in names] for names in (choice.numbers, choice.texts))
    batches, (low, high) = table.batches(Wanted(numbers, texts, span.share)), span.share
    if table.n_rows is None:  # What comes before the span is cut into batches, but not decoded.
        begun = takewhile(lambda pending: high == 1 or pending.share_read <= high, batches)
        batches = (pending for pending in begun if not low or pending.share_read > low)
    return parallel_map(load, batches)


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
            problem = Message(
                "is ambiguous, unless {decimal} says whether '.' or ',' is the decimal mark"
            )
        else:
            problem = "differs from the rest of its column in its decimal mark or per cent sign"
        fault = BadCell(row, text, problem)
    return Numbers([values], int(n_numbers), int(np.count_nonzero(words)), fault)
