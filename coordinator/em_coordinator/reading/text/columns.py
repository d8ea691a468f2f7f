"""Describe the columns of a table whose cells are text."""

import re

import numpy as np

from em_coordinator.reading.names import distinct_names, tidy
from em_coordinator.reading.numbers import MARKED, NUMBER, WORD, settle_notations
from em_coordinator.reading.table import Column
from em_coordinator.reading.text.layout import TextLayout
from em_coordinator.reading.text.sample import TextSample
from em_shared.messages import Message, listed, quoted

_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}\b|\d\d?:\d\d")

# What pandas, Dask and readr call an index that has no name.
INDEX_NAME = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__|__null_dask_index__|\.\.\.1")
STORED_INDEX = "a row index"


def text_reason(example: str) -> str:
    """Why a column of such cells is left out."""
    kind = "dates or times" if _DATE.match(example.strip()) else "text"
    return f"{kind}, such as {quoted(example.strip())}"


def describe_columns(
    sample: TextSample, layout: TextLayout, likely_mark: str | None, given_mark: str | None
) -> tuple[list[Column], list[str]]:
    """The columns, and notes on how they are read."""
    names = layout.names
    body = [i for i, record in enumerate(sample.records) if record.line >= layout.first_line]
    rows = [sample.records[i].cells for i in body]
    kinds = np.pad(sample.kinds[body], ((0, 0), (0, len(names))))[:, : len(names)]
    notations = settle_notations(kinds, likely_mark, given_mark)
    words = kinds == WORD
    # Any number makes a column worth reading in full, to tell text from a stray word.
    is_text = ~(kinds & NUMBER).any(axis=0) & (
        2 * words.sum(axis=0) > np.count_nonzero(kinds.any(axis=1))
    )
    # pandas and R write the levels of an index first, with no names above them.
    levels = next((j for j, name in enumerate(names) if name), 0)
    asides = {
        j: STORED_INDEX for j, name in enumerate(names) if j < levels or INDEX_NAME.fullmatch(name)
    }
    asides |= {
        j: text_reason(rows[np.argmax(words[:, j])][j]) for j in np.flatnonzero(is_text).tolist()
    }
    if any(names):
        asides |= {j: "empty" for j, name in enumerate(names) if not (name or kinds[:, j].any())}
    columns = [
        Column(
            name,
            aside=asides.get(j),
            unnamed=not tidy(names[j]),
            notation=notations[j],
        )
        for j, name in enumerate(distinct_names(names))
    ]
    marked = np.count_nonzero(kinds & MARKED, axis=0)
    groups = {
        "Repeated column names are told apart as {}.": [
            c.name for c, name in zip(columns, names, strict=True) if tidy(name) not in ("", c.name)
        ],
        "Percentages in {} are read as fractions.": [c.name for c in columns if c.notation.percent],
        f"Nothing proves the decimal mark in {{}}, so 1{likely_mark}234 is read as about 1. "
        "If it is a thousand, give {decimal}.": [
            c.name
            for j, c in enumerate(columns)
            if likely_mark and marked[j] and c.notation.ambiguous
        ],
    }
    return columns, [Message(note, listed(group)) for note, group in groups.items() if group]
