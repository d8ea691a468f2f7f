"""From collected runs of rows to a Dataset, with the notes on all that was read.

The columns can be judged only once all the runs have been seen, but the first run nearly always
judges them rightly. So each run is surveyed and cleaned in one go, and the data is read again only
if the whole survey overturns that guess.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import compress

import numpy as np

from em_coordinator.data.dataset import ROLE_SETTINGS, Dataset, Marker, preview_of
from em_coordinator.data.excerpt import Excerpt, LocalOrigin, RemoteOrigin
from em_coordinator.data.rows import Rows
from em_coordinator.reading.classes import near_duplicates
from em_coordinator.reading.cleaning import Account, clean
from em_coordinator.reading.collecting import Collected
from em_coordinator.reading.markers import notes_on
from em_coordinator.reading.reader import Reader
from em_coordinator.reading.samples import settled
from em_coordinator.reading.survey import Survey, looks_like_classes
from em_shared.errors import InputError
from em_shared.messages import Message, counted, joined, listed, quoted


@dataclass(frozen=True)
class RunResult:
    survey: Survey
    # An error is held back: the survey may rule out its column, or find its true cause.
    outcome: Account | InputError


def survey_and_clean(
    collected: Collected, columns: Sequence[str], reader: Reader
) -> tuple[Excerpt | None, RunResult]:
    survey = Survey.of(collected)
    try:
        with np.errstate(all="ignore"):  # the survey refuses infinite cells, later
            excerpt, account = clean(collected, columns, reader)
    except InputError as error:
        return None, RunResult(survey, error.with_traceback(None))
    return excerpt, RunResult(survey, account)


def read_until_settled(
    first: Survey, read: Callable[[list[str]], list[RunResult]]
) -> tuple[Survey, list[Account]]:
    """The whole survey, and each run's account. The last call of `read` had the right columns."""
    guess = first.likely_columns() or first.choice.candidates
    results = read(guess)
    survey = reduce(operator.add, (result.survey for result in results))
    if (columns := survey.columns()) != guess:
        results = read(columns)
    accounts = []
    for result in results:
        if isinstance(result.outcome, InputError):
            raise result.outcome
        accounts.append(result.outcome)
    return survey, accounts


def assemble(
    name: str,
    survey: Survey,
    account: Account,
    reader: Reader,
    rows: Rows,
    partition: Rows | None,
    origin: LocalOrigin | RemoteOrigin,
) -> Dataset:
    choice, columns, left_out = survey.choice, survey.columns(), survey.left_out()
    notes = _notes_on_rows(account, columns)
    names = reader.options.columns if reader.for_model else tuple(columns)
    markers = {}
    for own, column in zip(names, columns, strict=True):
        (sought, marker), seen = choice.sought_as(column), survey.findings[column].sightings
        in_model = {(sought, marker.name): "the model"} if marker.name else {}
        notes += notes_on(sought, marker, in_model | seen | in_model)
        found = Marker(next((text for _, text in seen if text), ""), marker.chosen_as)
        if found != Marker():
            markers[own] = found
    cells = None if choice.named else preview_of(rows).rows
    if cells is not None and (coded := [*compress(columns, map(looks_like_classes, cells.T))]):
        notes.append(
            Message(
                "Only a few whole numbers occur in {}. If such a column is a class and not a "
                "measurement, name it with {truth} or {exclude}.",
                listed(coded),
            )
        )
    for role, classes in account.classes.items():
        if not classes:
            text = "Column {} is empty. Choose another column for {}."
            raise InputError(Message(text, quoted(choice.roles[role]), ROLE_SETTINGS[role]))
        notes += near_duplicates(choice.roles[role], classes)
    samples, more = settled(account.samples, choice.roles.get("sample"), reader.options)
    return Dataset(
        columns=names,
        rows=rows,
        partition=partition,
        class_names=account.classes,
        origin=origin,
        name=name,
        left_out=tuple(
            (column.name, left_out[column.name])
            for column in choice.columns
            # A separator at the end of each line makes a column that nobody sees.
            if column.name in left_out and not (column.unnamed and left_out[column.name] == "empty")
        ),
        notes=tuple(dict.fromkeys([*reader.notes, *account.notes, *notes, *more])),
        preprocessing=reader.preprocessing.to_json(),
        markers=markers,
        samples=samples,
    )


def _notes_on_rows(account: Account, columns: list[str]) -> list[str]:
    where = listed([column for column in columns if column in account.holed])
    causes = (
        Message("{where} does not hold"),
        "a detector's limit is reached",
        "every value is missing",
        f"values are missing from {where}",
    )
    notes: list[str] = [
        Message("Left out {} in which {}.", counted(count, "row"), cause)
        for count, cause in zip(account.dropped, causes, strict=True)
        if count
    ]
    if not account.n_rows:
        remedy = "Loosen {where}." if account.dropped[0] else "Choose other columns with {columns}."
        raise InputError(Message("No row remains. {} " + remedy, joined(" ", notes)))
    if account.holes:
        notes.append(
            f"Missing from {where}: {counted(account.holes, 'value')}. The rest of a row is used."
        )
    return notes
