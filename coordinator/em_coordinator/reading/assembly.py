"""A data set from its rows, with the notes on all that was read."""

from itertools import compress

from em_coordinator.data.dataset import Dataset, Marker, preview_of
from em_coordinator.data.excerpt import LocalOrigin, RemoteOrigin
from em_coordinator.data.rows import Rows
from em_coordinator.reading.classes import near_duplicates
from em_coordinator.reading.cleaning import Account
from em_coordinator.reading.markers import notes_on
from em_coordinator.reading.measurements import looks_like_classes
from em_coordinator.reading.reader import Reader
from em_coordinator.reading.survey import Survey
from em_shared.errors import InputError
from em_shared.messages import counted, listed, quoted


def assemble(
    name: str,
    survey: Survey,
    account: Account,
    reader: Reader,
    rows: Rows,
    partition: Rows | None,
    origin: LocalOrigin | RemoteOrigin,
) -> Dataset:
    selection, columns, left_out = survey.selection, survey.columns(), survey.left_out()
    notes = _notes_on_rows(account, columns)
    names = reader.options.columns if reader.for_model else tuple(columns)
    markers = {}
    for own, column in zip(names, columns, strict=True):
        (sought, marker), seen = selection.sought_as(column), survey.findings[column].sightings
        in_model = {(sought, marker.name): "the model"} if marker.name else {}
        notes += notes_on(sought, marker, in_model | seen | in_model)
        found = Marker(next((text for _, text in seen if text), ""), marker.chosen_as)
        if found != Marker():
            markers[own] = found
    cells = None if selection.named else preview_of(rows).rows
    if cells is not None and (coded := [*compress(columns, map(looks_like_classes, cells.T))]):
        notes.append(
            f"Only a few whole numbers occur in {listed(coded)}. If such a column is a class and "
            "not a measurement, name it with --truth or --exclude."
        )
    for role, classes in account.classes.items():
        if not classes:
            raise InputError(
                f"Column {quoted(selection.roles[role])} is empty. "
                f"Choose another column for --{role}."
            )
        notes += near_duplicates(selection.roles[role], classes)
    return Dataset(
        columns=names,
        rows=rows,
        partition=partition,
        class_names=account.classes,
        origin=origin,
        name=name,
        left_out=tuple(
            (column.name, left_out[column.name])
            for column in selection.columns
            # A separator at the end of each line makes a column that nobody sees.
            if column.name in left_out and not (column.unnamed and left_out[column.name] == "empty")
        ),
        notes=tuple(dict.fromkeys([*account.notes, *notes])),
        preprocessing=reader.steps.to_json(),
        markers=markers,
    )


def _notes_on_rows(account: Account, columns: list[str]) -> list[str]:
    where = listed([column for column in columns if column in account.holed])
    causes = (
        "a detector's limit is reached",
        "every value is missing",
        f"values are missing from {where}",
    )
    notes = [
        f"Left out {counted(count, 'row')} in which {cause}."
        for count, cause in zip(account.dropped, causes, strict=True)
        if count
    ]
    if not account.n_rows:
        raise InputError(f"No row remains. {' '.join(notes)} Choose other columns with --columns.")
    if account.holes:
        notes.append(
            f"Missing from {where}: {counted(account.holes, 'value')}. The rest of a row is used."
        )
    return notes
