"""Reading in runs, when the columns can be judged only once all the runs have been seen.

The first run nearly always judges them rightly. So each run is surveyed and cleaned in one go,
and the data is read again only if the whole survey overturns that guess.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from em_coordinator.data.excerpt import Excerpt
from em_coordinator.reading.cleaning import Account, clean
from em_coordinator.reading.collecting import Collection
from em_coordinator.reading.reader import Reader
from em_coordinator.reading.survey import Survey
from em_shared.errors import InputError


@dataclass(frozen=True)
class Report:
    survey: Survey
    # An error is held back: the survey may rule out its column, or find its true cause.
    outcome: Account | InputError


def prepare(
    collection: Collection, columns: Sequence[str], reader: Reader
) -> tuple[Excerpt | None, Report]:
    survey = Survey.of(collection)
    try:
        with np.errstate(all="ignore"):  # the survey refuses infinite cells, later
            excerpt, account = clean(collection, columns, reader)
    except InputError as error:
        return None, Report(survey, error.with_traceback(None))
    return excerpt, Report(survey, account)


def settle(
    first: Survey, read: Callable[[list[str]], list[Report]]
) -> tuple[Survey, list[Account]]:
    """The whole survey, and each run's account. The last call of `read` had the right columns."""
    guess = first.likely_columns() or first.selection.candidates
    reports = read(guess)
    survey = reduce(operator.add, (report.survey for report in reports))
    if (columns := survey.columns()) != guess:
        reports = read(columns)
    accounts = []
    for report in reports:
        if isinstance(report.outcome, InputError):
            raise report.outcome
        accounts.append(report.outcome)
    return survey, accounts
