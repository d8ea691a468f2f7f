"""Tell a measurement from the other columns that hold numbers."""

import re
from collections.abc import Sequence

import numpy as np

from em_coordinator.data.table import Column
from em_shared.arrays import Array

# What pandas, R and people call a row number.
_INDEX = re.compile(
    r"(?i)unnamed: \d+|__index_level_\d+__|\.\.\.1|index|idx|row[ ._]?(names?|number|no)?"
    r"|no\.?|nr\.?|obs|observation|case|sample|subject|patient|participant|#"
)
_IDENTIFIER = re.compile(r"(?i:(.*[ ._-])?id|id[ ._-].*)|.*[a-z]I[Dd]")
_DATE = re.compile(r"(?i)(.*[ ._-])?(date|datetime|timestamp)")
# Fewer measurements than this may count up by one by chance.
_SHORTEST_INDEX = 8
_MOST_CODES = 10


def not_a_measurement(column: Column, pieces: Sequence[Array], starts: Sequence[int]) -> str | None:
    """Why these values are left out, if they are. Each file begins at a row in `starts`."""
    low = np.fmin.reduce([np.fmin.reduce(piece) for piece in pieces])
    high = np.fmax.reduce([np.fmax.reduce(piece) for piece in pieces])
    if np.isnan(low):
        return "empty"
    if low == high:
        return "constant"
    if _DATE.fullmatch(column.name):
        return "dates or times"
    if not np.isfinite([low, high]).all() or not all(
        _whole(piece[:64]) and _whole(piece) for piece in pieces
    ):
        return None
    if _IDENTIFIER.fullmatch(column.name):
        return "an identifier"
    files = [part[~np.isnan(part)] for part in np.split(np.concatenate(pieces), starts[1:])]
    if sum(map(len, files)) >= _SHORTEST_INDEX and all(
        (np.diff(part) == 1).all() for part in files
    ):
        return "a row index"
    # An index stays one when its rows are filtered or shuffled.
    distinct = _INDEX.fullmatch(column.name) and all(len(np.unique(f)) == len(f) for f in files)
    return "a row index" if distinct or column.is_corner else None


def looks_like_classes(values: Array) -> bool:
    """Whether many rows share a few whole numbers, as a class or a gate does."""
    if len(values) < 5 * _MOST_CODES or not _whole(values[:64]):
        return False
    sample = values[:: max(1, len(values) // 10_000)]
    return _whole(sample) and len(np.unique(sample)) <= _MOST_CODES


def _whole(values: Array) -> bool:
    return not (values > np.floor(values)).any()
