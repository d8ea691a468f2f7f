"""Turn a column of text into classes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from em_coordinator.reading.names import folded, tidy
from em_coordinator.reading.numbers import NO_CLASS
from em_shared.arrays import Integers
from em_shared.block import UNKNOWN_LABEL
from em_shared.messages import listed, quoted


@dataclass(frozen=True, eq=False)
class Classes:
    names: tuple[str, ...]
    codes: Integers  # (n,) position in names; -1 for an empty cell


def classes_of(texts: pa.ChunkedArray) -> Classes:
    """The names come in natural order, so the order of the rows does not change them."""
    if not len(texts):
        return Classes((), np.empty(0, np.int64))
    encoded = texts.fill_null("").dictionary_encode().combine_chunks()
    spellings = [_spelling(text) for text in encoded.dictionary.to_pylist()]
    names = united([name for name in spellings if name not in NO_CLASS])
    return Classes(names, recoding(spellings, names)[encoded.indices.to_numpy()])


def united(*lists: Sequence[str]) -> tuple[str, ...]:
    return tuple(sorted({name for names in lists for name in names}, key=_natural))


def recoding(old: Sequence[str], new: Sequence[str]) -> Integers:
    """For each code among the old names, that among the new. The unknown code, -1, stays."""
    position = {name: k for k, name in enumerate(new)}
    return np.array([*(position.get(name, UNKNOWN_LABEL) for name in old), UNKNOWN_LABEL], np.int64)


def near_duplicates(column: str, names: Sequence[str]) -> list[str]:
    """A note on classes that may be one, typed in two ways. "a" and "A" may truly be two."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(folded(name).rstrip("."), []).append(name)
    alike = [name for group in groups.values() if len(group) > 1 for name in group]
    return [f"In {quoted(column)}, {listed(alike)} count as different classes."] if alike else []


def _spelling(text: str) -> str:
    # pandas writes whole numbers as 1.0 once their column has a hole.
    return re.sub(r"^(-?[0-9]+)[.,]0$", r"\1", tidy(text))


def _natural(name: str) -> tuple[str, str]:
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), name.casefold()), name
