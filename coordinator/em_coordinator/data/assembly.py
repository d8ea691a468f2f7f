"""From collected columns to a data set: judge the columns, then the rows."""

import numpy as np
import pyarrow as pa

from em_coordinator.data.classes import classes_of, near_duplicates
from em_coordinator.data.collecting import Collection
from em_coordinator.data.cytometry.steps import Steps, Transform
from em_coordinator.data.dataset import Dataset
from em_coordinator.data.measurements import looks_like_classes, not_a_measurement
from em_coordinator.data.options import Missing
from em_coordinator.data.selection import nothing_to_fit
from em_coordinator.data.table import row_runs
from em_coordinator.data.text.columns import text_reason
from em_coordinator.data.wording import counted, listed, quoted
from em_shared.arrays import Array, Flags, Integers
from em_shared.errors import InputError


def assemble(name: str, collection: Collection, steps: Steps, missing: Missing) -> Dataset:
    selection = collection.selection
    left_out = selection.left_out | _rejected_columns(collection)
    columns = [column for column in selection.candidates if column not in left_out]
    if not columns:
        raise nothing_to_fit(left_out, f"the data's {counted(collection.n_rows, 'row')}")
    for column in columns:
        _refuse_fault(collection, column, "leave the column out with --exclude")
    weights = _weights(collection)

    rows = _stacked(collection, columns)
    used, notes = _used_rows(collection, columns, rows, missing)
    source_rows = None if used.all() else np.flatnonzero(used)
    if source_rows is not None:
        rows = _compacted(rows, source_rows)
        weights = None if weights is None else weights[source_rows]
    if steps.transform is not None:
        _transform(rows, steps.transform, collection, columns, source_rows)
    coded = [
        c for j, c in enumerate(columns) if not selection.named and looks_like_classes(rows[:, j])
    ]
    if coded:
        notes.append(
            f"Only a few whole numbers occur in {listed(coded)}. If such a column is a class and "
            "not a measurement, name it with --truth or --exclude."
        )

    classes = {}
    for role, column in selection.roles.items():
        if role != "weights":
            texts = collection.text(column)
            classes[role] = classes_of(texts if source_rows is None else texts.filter(used))
            if not classes[role].names:
                raise InputError(
                    f"Column {quoted(column)} is empty. Choose another column for --{role}."
                )
            notes += near_duplicates(column, classes[role])
    return Dataset(
        name=name,
        rows=rows,
        columns=tuple(columns),
        n_source_rows=collection.n_rows,
        source_rows=source_rows,
        truth=classes.get("truth"),
        labels=classes.get("labels"),
        init_labels=classes.get("init-labels"),
        weights=weights,
        kept={column: collection.text(column) for column in selection.kept},
        left_out=tuple(
            (column.name, left_out[column.name])
            for column in selection.columns
            # A separator at the end of each line makes a column that nobody sees.
            if column.name in left_out and not (column.unnamed and left_out[column.name] == "empty")
        ),
        notes=tuple(dict.fromkeys([*collection.notes, *notes])),
        preprocessing=steps.to_json(),
    )


def _rejected_columns(collection: Collection) -> dict[str, str]:
    selection, reasons = collection.selection, {}
    for column in () if selection.named else selection.columns:
        if column.name not in selection.candidates:
            continue
        numbers = collection.numbers[column.name]
        reason = not_a_measurement(column, numbers.pieces, collection.file_starts)
        if numbers.fault is not None:
            if numbers.n_words > numbers.n_numbers:
                reason = text_reason(numbers.fault.text)
            elif reason in ("empty", "constant"):
                reason = None  # the cells that could not be read may be what varies
        if reason is not None:
            reasons[column.name] = reason
            numbers.pieces.clear()
    return reasons


def _refuse_fault(collection: Collection, column: str, other_remedy: str) -> None:
    if fault := collection.numbers[column].fault:
        hint = " If the line holds the column names, give --header-row." * (fault.row == 0)
        raise InputError(
            f"In {collection.cell(fault.row, column)}, {quoted(fault.text)} {fault.problem}. "
            f"Correct the cell, or {other_remedy}.{hint}"
        )


def _weights(collection: Collection) -> Array | None:
    if (column := collection.selection.roles.get("weights")) is None:
        return None
    _refuse_fault(collection, column, "choose another column for --weights")
    weights = np.concatenate(collection.numbers[column].pieces)
    if not (valid := weights >= 0).all():
        row = int(valid.argmin())
        what = "missing" if np.isnan(weights[row]) else f"negative ({weights[row]:g})"
        raise InputError(
            f"In {collection.cell(row, column)}, the weight is {what}. "
            "Give each row a weight of 0 or more."
        )
    return weights


def _stacked(collection: Collection, columns: list[str]) -> Array:
    """The rows. Each piece is released once it is copied, so the two hardly overlap."""
    rows = np.empty((collection.n_rows, len(columns)))
    stop = len(rows)
    while stop:
        pieces = [collection.numbers[column].pieces.pop() for column in columns]
        start = stop - len(pieces[0])
        np.stack(pieces, axis=1, out=rows[start:stop])
        stop = start
        pa.default_memory_pool().release_unused()
    return rows


def _used_rows(
    collection: Collection, columns: list[str], rows: Array, missing: Missing
) -> tuple[Flags, list[str]]:
    """(n_source_rows,) which rows stay, and notes on the others."""
    n, p = rows.shape
    holes, holed = np.zeros(n, np.int16), np.zeros(p, bool)
    for run in row_runs(n, p):
        if (absent := np.isnan(rows[run.start : run.stop])).any():
            holes[run.start : run.stop] = absent.sum(axis=1)
            holed |= absent.any(axis=0)
    if missing == Missing.ERROR and holes.any():
        row = int((holes > 0).argmax())
        raise InputError(
            f"In {collection.cell(row, columns[np.isnan(rows[row]).argmax()])}, the value is "
            "missing. Fill it in, or give --missing use or --missing drop."
        )
    margin = np.zeros(n, bool)
    for column in columns:
        for positions in collection.margins[column]:
            margin[positions] = True
    where = listed([column for column, has in zip(columns, holed, strict=True) if has])
    causes = {"a detector's limit is reached": margin, "every value is missing": holes == p}
    if missing == Missing.DROP:
        causes[f"values are missing from {where}"] = holes > 0

    used, notes = np.ones(n, bool), []
    for cause, dropped in causes.items():
        if count := int(np.count_nonzero(dropped & used)):
            notes.append(f"Left out {counted(count, 'row')} in which {cause}.")
            used &= ~dropped
    if not used.any():
        raise InputError(f"No row remains. {' '.join(notes)} Choose other columns with --columns.")
    if cells := int(holes[used].sum()):
        notes.append(f"Missing from {where}: {counted(cells, 'value')}. The rest of a row is used.")
    return used, notes


def _compacted(rows: Array, source_rows: Integers) -> Array:
    """Move the rows that stay to the front, without a second copy of the data."""
    for run in row_runs(len(source_rows), rows.shape[1]):
        rows[run.start : run.stop] = rows[source_rows[run.start : run.stop]]
    return rows[: len(source_rows)]


def _transform(
    rows: Array,
    transform: Transform,
    collection: Collection,
    columns: list[str],
    source_rows: Integers | None,
) -> None:
    for run in row_runs(*rows.shape):
        values = rows[run.start : run.stop]
        if (outside := values <= transform.floor).any():
            i, j = np.argwhere(outside)[0].tolist()
            row = run[i] if source_rows is None else int(source_rows[run[i]])
            raise InputError(
                f"In {collection.cell(row, columns[j])}, {values[i, j]:g} has no logarithm. "
                "Fit with --transform arcsinh or logicle, which take any value."
            )
        values[:] = transform(values)
