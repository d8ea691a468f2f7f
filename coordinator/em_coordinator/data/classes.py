"""Turn a column of text into classes."""

import re

import numpy as np
import pyarrow as pa

from em_coordinator.data.dataset import Classes
from em_coordinator.data.names import folded, tidy
from em_coordinator.data.text.numbers import NO_CLASS
from em_coordinator.data.wording import listed, quoted
from em_shared.block import UNKNOWN_LABEL


def classes_of(texts: pa.ChunkedArray) -> Classes:
    """The names come in natural order, so the order of the rows does not change them."""
    encoded = texts.fill_null("").dictionary_encode().combine_chunks()
    spellings = [_spelling(text) for text in encoded.dictionary.to_pylist()]
    names = sorted(set(spellings) - set(NO_CLASS), key=_natural)
    position = {name: k for k, name in enumerate(names)}
    codes = np.array([position.get(name, UNKNOWN_LABEL) for name in spellings], np.int64)
    return Classes(tuple(names), codes[encoded.indices.to_numpy()])


def near_duplicates(column: str, classes: Classes) -> list[str]:
    """A note on classes that may be one, typed in two ways. "a" and "A" may truly be two."""
    groups: dict[str, list[str]] = {}
    for name in classes.names:
        groups.setdefault(folded(name).rstrip("."), []).append(name)
    alike = [name for group in groups.values() if len(group) > 1 for name in group]
    return [f"In {quoted(column)}, {listed(alike)} count as different classes."] if alike else []


def _spelling(text: str) -> str:
    # pandas writes whole numbers as 1.0 once their column has a hole.
    return re.sub(r"^(-?[0-9]+)[.,]0$", r"\1", tidy(text))


def _natural(name: str) -> tuple[str, str]:
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), name.casefold()), name
