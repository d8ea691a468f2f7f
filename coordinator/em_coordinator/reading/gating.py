"""The steps between a table's cells and its rows: a matrix from a file, and then --where."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from em_coordinator.data.dataset import Marker
from em_coordinator.reading.conditions import ColumnTest, parse_condition
from em_coordinator.reading.cytometry.naming import before_compensation, split_header
from em_coordinator.reading.markers import locate
from em_coordinator.reading.numbers import parse_numbers
from em_coordinator.reading.side_tables import Spillover
from em_coordinator.reading.table import CellBatch, FileTable, PendingBatch, Wanted, as_text
from em_shared.arrays import Array, Flags
from em_shared.errors import InputError
from em_shared.messages import Message, quoted


def gated(
    table: FileTable, spillover: Spillover | None, where: Sequence[str], label: str
) -> FileTable:
    if spillover is None and not where:
        return table
    conditions = [*map(parse_condition, where)]
    at = {
        each: locate(each.column, Marker(), table.columns, label)
        for condition in conditions
        for option in condition
        for each in option
    }
    mixed = [] if spillover is None else _channels(spillover, table, label)
    unmixing = None if spillover is None else np.linalg.inv(spillover.matrix)
    words = {j for each, j in at.items() if isinstance(each.value, str)}
    numbers = {*mixed, *(j for each, j in at.items() if not isinstance(each.value, str))}

    def changed(batch: CellBatch, wanted: Wanted) -> CellBatch:
        values = {j: _values(table, batch, j, label) for j in numbers}
        if unmixing is not None:
            with np.errstate(all="ignore"):  # What overflows is reported with its cell later.
                values.update(zip(mixed, unmixing.T @ [values[j] for j in mixed], strict=True))

        def holds(each: ColumnTest) -> Flags:
            """A missing cell meets no comparison."""
            if not isinstance(each.value, str):
                return np.asarray(each.holds(values[at[each]]) & ~np.isnan(values[at[each]]))
            texts = pc.utf8_trim_whitespace(batch.texts[at[each]]).fill_null("")
            cells = np.array(texts.to_pylist(), object)
            return np.asarray(each.holds(cells) & (cells != ""), bool)

        is_kept = np.ones(len(batch.row_numbers), bool)
        for condition in conditions:
            is_kept &= np.any([np.all([*map(holds, each)], axis=0) for each in condition], axis=0)
        return replace(
            batch,
            numbers={j: values[j] if j in mixed else batch.numbers[j] for j in wanted.numbers},
            texts={j: as_text(values[j]) if j in mixed else batch.texts[j] for j in wanted.texts},
            unwanted=~is_kept,
        )

    def batches(wanted: Wanted) -> Iterator[PendingBatch]:
        more = sorted({*wanted.numbers, *numbers}), sorted({*wanted.texts, *words})
        for pending in table.batches(Wanted(*more, wanted.share)):
            yield replace(pending, load=lambda load=pending.load: changed(load(), wanted))  # type: ignore[misc]

    return replace(table, batches=batches, matrix_at=None)


def _channels(spillover: Spillover, table: FileTable, label: str) -> list[int]:
    """Programs export a matrix under names such as `Comp-PE-A :: CD19`."""
    own, found = {column.name: j for j, column in enumerate(table.columns)}, []
    for name in spillover.channels:
        channel = split_header(name)[0]
        channel = before_compensation(channel) or channel
        j = own.get(name, own.get(channel))
        found.append(locate(channel, Marker(), table.columns, label) if j is None else j)
    if done := [name for j in found if before_compensation(name := table.columns[j].name)]:
        text = "{} is already compensated, as its channel {} shows. Leave out {spillover}."
        raise InputError(Message(text, label, quoted(done[0])))
    if len(set(found)) < len(found):
        text = "The matrix of {spillover} names a channel of {} twice. Correct its names."
        raise InputError(Message(text, label))
    return found


def _values(table: FileTable, batch: CellBatch, j: int, label: str) -> Array:
    if not isinstance(cells := batch.numbers[j], pa.Array):
        return cells
    values, unread, _ = parse_numbers(cells, table.columns[j].notation)
    if unread.any():
        row = int(unread.argmax())
        raise InputError(
            f"In {table.row_word} {batch.row_numbers[row]:,} of {label}, column "
            f"{quoted(table.columns[j].name)}, {quoted(str(cells[row]))} is not a number, so it "
            "can be neither compared with one nor compensated. Correct the cell."
        )
    return values
