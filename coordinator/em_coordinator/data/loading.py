"""Take files through the stages: open, select, collect, assemble."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from em_coordinator.data.assembly import assemble
from em_coordinator.data.collecting import Collection
from em_coordinator.data.cytometry.steps import Steps
from em_coordinator.data.dataset import Dataset
from em_coordinator.data.formats.detect import open_table
from em_coordinator.data.options import ReadOptions
from em_coordinator.data.selection import select
from em_coordinator.data.source import open_source, size_of, stem_of
from em_coordinator.data.table import Table
from em_coordinator.data.wording import listed
from em_shared.errors import InputError


def load(
    paths: Sequence[str | Path],
    options: ReadOptions,
    stored: Steps | None,
    progress: Callable[[int, int], None] | None,
) -> Dataset:
    """`stored` are the steps of the model whose columns `options` names; None for a new fit."""
    if not paths:
        raise InputError("No file is named. Give the path of a table, or - for standard input.")
    steps = stored or Steps.of(options)
    options = replace(options, compensate=steps.compensate, drop_margins=steps.drop_margins)
    sizes = [size_of(path) for path in paths]

    def report(file: int, share: float) -> None:
        if progress is not None:
            progress(sum(sizes[:file]) + round(share * sizes[file]), sum(sizes))

    collection = None
    for file, path in enumerate(paths):
        with open_source(path) as source:
            sizes[file] = source.size
            table = open_table(source, options)
            if (steps.compensate or steps.drop_margins) and not table.from_cytometer:
                raise InputError(
                    f"{source.label} is not an FCS file, so it lacks the spillover matrix and "
                    "detector ranges that --compensate and --drop-margins need. Give the FCS "
                    "file, or fit without these options."
                )
            if stored is not None:
                table = _named_by_position(table, options.columns)
            collection = collection or Collection(select(table.columns, options, source.label))
            collection.add(table, source.label, partial(report, file))
    assert collection is not None
    return assemble(stem_of(paths[0]), collection, steps, options.missing)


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
