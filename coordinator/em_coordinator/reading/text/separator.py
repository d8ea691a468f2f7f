"""Work out what separates the cells of a text table."""

import re
from contextlib import suppress
from itertools import islice

import numpy as np

from em_coordinator.reading.text.lines import WHITESPACE, TextRecord, records
from em_coordinator.reading.text.sample import TextSample
from em_shared.errors import InputError
from em_shared.messages import Message

ONE_COLUMN = "\x1f"  # a separator that text does not hold
# Ties go to the earlier, which is the less likely to be part of a number or a text.
_CANDIDATES = "\t", ";", "|", ",", WHITESPACE, ONE_COLUMN
_BY_NAME = {"tab": "\t", "\\t": "\t", "space": WHITESPACE}
_RECORDS = 400


def find_separator(head: bytes, given: str | None, label: str) -> str:
    if given is not None:
        separator = _BY_NAME.get(given.lower(), given)
        if not re.fullmatch(r"[\t !#-/:-@\[-`{-~]", separator):
            text = "{separator} is {!r}. Give one punctuation mark, tab or space."
            raise InputError(Message(text, given))
        return separator
    scores = {}
    for separator in _CANDIDATES:
        if separator.encode() in head or separator == ONE_COLUMN:
            scores[separator] = _score(_trial_records(head, separator), separator, label)
    return max(scores, key=scores.__getitem__)


def declared_separator(head: bytes) -> str | None:
    """Excel's own hint, in the first line."""
    declared = re.match(rb'"?sep=([\t ,;|:])"?[\r\n]', head)
    return declared[1].decode() if declared else None


def _trial_records(head: bytes, separator: str) -> list[TextRecord]:
    """The first records, up to any quote that this separator leaves broken."""
    found: list[TextRecord] = []
    with suppress(InputError):
        for record in islice(records(head, separator, 1, ""), _RECORDS):
            found.append(record)
    return found


def could_be_names(record: TextRecord) -> bool:
    """Not a comment, and not cut in the middle of a quoted name."""
    return not record.cells[0].startswith("#") and not any(c.count('"') % 2 for c in record.cells)


def _score(found: list[TextRecord], separator: str, label: str) -> tuple[float, ...]:
    """How much the split looks like a table of numbers, most telling sign first."""
    sample = TextSample.of(found, label)
    typical, width = sample.typical, sample.width
    if not len(typical) or (width == 1 and separator != ONE_COLUMN):
        return False, width
    # A wrong separator finds numbers in a title or in a few odd rows only.
    fitting, has_number = sample.lengths == width, sample.numbers.any(axis=1)
    table = fitting & has_number
    share = np.count_nonzero(table) / np.count_nonzero(sample.has_value[np.argmax(table) :])
    above = np.flatnonzero((fitting & ~has_number)[: typical[-1]]).tolist()
    headed = any(could_be_names(found[row]) for row in above if sample.has_value[row])
    # "1,5;2,5" cut at commas leaves "5;2", which is neither a number nor a word.
    fragments = sum(
        not re.search(r"[^\W\d]", found[typical[row]].cells[j])
        for row, j in np.argwhere(sample.words[typical]).tolist()
    )
    return True, bool(share >= 0.5), bool(share >= 0.8), headed, -fragments / len(typical)
