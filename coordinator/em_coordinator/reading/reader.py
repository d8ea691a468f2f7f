"""Open a file as the table that the options ask for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from em_coordinator.data.dataset import Markers
from em_coordinator.reading.cytometry.columns import with_channels
from em_coordinator.reading.cytometry.steps import Steps
from em_coordinator.reading.formats.detect import open_table
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.source import File, Source
from em_coordinator.reading.table import Batch, Column, Piece, Table, Wanted
from em_shared.errors import InputError
from em_shared.messages import listed


@dataclass(frozen=True)
class Reader:
    options: ReadOptions
    steps: Steps
    for_model: bool  # `options` names a model's columns, and `steps` are that model's
    markers: Markers  # that model's

    @staticmethod
    def of(options: ReadOptions, stored: Steps | None, markers: Markers) -> "Reader":
        steps = stored or Steps.of(options)
        # One file's data sets may be the wells of a plate, so the user overrules the model.
        steps = replace(steps, data_set=int(options.data_set or steps.data_set))
        options = replace(options, compensate=steps.compensate, drop_margins=steps.drop_margins)
        return Reader(options, steps, stored is not None, markers)

    def table(self, file: File, source: Source) -> Table:
        table = open_table(source, replace(self.options, data_set=self.steps.data_set))
        if (self.options.data_set or 1) > 1 and not table.from_cytometer:
            raise InputError(
                f"{source.label} is not an FCS file, so it has no data sets. Omit --data-set."
            )
        if (self.steps.compensate or self.steps.drop_margins) and not table.from_cytometer:
            raise InputError(
                f"{source.label} is not an FCS file, so it lacks the spillover matrix and "
                "detector ranges that --compensate and --drop-margins need. Give the FCS "
                "file, or fit without these options."
            )
        table = with_channels(table)
        if self.for_model:
            table = _named_by_position(table, self.options.columns)
        return _with_keys(table, file.keys) if file.keys else table


def _named_by_position(table: Table, names: Sequence[str]) -> Table:
    """Give a model's names to a file that has none, if it has just as many numeric columns."""
    numeric = [j for j, column in enumerate(table.columns) if column.aside is None]
    if (
        len(numeric) != len(names)
        or not all(column.unnamed for column in table.columns)
        or set(names) & {column.name for column in table.columns}
    ):
        return table
    columns = list(table.columns)
    for j, name in zip(numeric, names, strict=True):
        columns[j] = replace(columns[j], name=name)
    note = f"The file has no column names, so its columns are taken as {listed(names)}."
    return replace(table, columns=columns, notes=[*table.notes, note])


def _with_keys(table: Table, keys: Sequence[tuple[str, str]]) -> Table:
    """Add the columns that a partitioned folder keeps in its names, as in `site=north`."""
    width, present = len(table.columns), {column.name for column in table.columns}
    added = dict(enumerate((pair for pair in keys if pair[0] not in present), width))

    def filled(piece: Piece, wanted: Wanted) -> Batch:
        batch = piece.load()
        cells = {j: pa.repeat(value, len(batch.places)) for j, (_, value) in added.items()}
        return replace(
            batch,
            numbers={**batch.numbers, **{j: cells[j] for j in wanted.numbers if j in added}},
            texts={**batch.texts, **{j: cells[j] for j in wanted.texts if j in added}},
        )

    def pieces(wanted: Wanted) -> Iterator[Piece]:
        numbers, texts = ([j for j in js if j < width] for js in (wanted.numbers, wanted.texts))
        for piece in table.pieces(replace(wanted, numbers=numbers, texts=texts)):
            yield replace(piece, load=partial(filled, piece, wanted))

    columns = [Column(name, aside="a key of the folder") for name, _ in added.values()]
    return replace(table, columns=[*table.columns, *columns], pieces=pieces)
