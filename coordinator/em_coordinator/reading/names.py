"""Tidy the names in a file, and match them with what the user types."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from em_shared.errors import InputError
from em_shared.messages import listed, quoted

# Colour codes, other controls, and the invisible marks that reorder or hide text.
_UNPRINTED = re.compile(
    "\x1b\\[[0-9;]*m|[\x00-\x08\x0e-\x1b\x7f-\x84\x86-\x9f"
    "\u200b\u200e\u200f\u202a-\u202e\u2066-\u2069\ufeff]"
)


def tidy(text: str) -> str:
    """One spelling for text that looks the same: no padding, no controls, composed accents."""
    return " ".join(unicodedata.normalize("NFC", _UNPRINTED.sub("", text)).split())


def folded(text: str) -> str:
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def distinct_names(given: Sequence[str]) -> list[str]:
    """Call a column without a name V1, V2, ... by its position, and repeats a.1, a.2, ..."""
    tidied = [tidy(name) for name in given]
    reserved = set(tidied)
    repeats: dict[str, int] = {}
    names: dict[str, None] = {}
    for position, original in enumerate(tidied, start=1):
        name = stem = original or f"V{position}"
        while name in names or (name != original and name in reserved):
            repeats[stem] = repeats.get(stem, 0) + 1
            name = f"{stem}.{repeats[stem]}"
        names[name] = None
    return list(names)


def find(wanted: str, names: Sequence[str], what: str, where: str) -> int:
    """The position of `wanted`. An exact spelling comes before a loose one."""
    for spelling in str, folded:
        found = [j for j, name in enumerate(names) if spelling(name) == spelling(wanted)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{quoted(wanted)} could be any of {listed([names[j] for j in found])} "
                f"in {where}. Give one of these names exactly."
            )
    raise InputError(
        f"There is no {what} {quoted(wanted)} in {where}, which has {listed(names)}. "
        + (nearest(wanted, names) or "Choose among these.")
    )


def nearest(wanted: str, names: Sequence[str]) -> str | None:
    """A sentence that offers the closest name, if one is close."""
    by_key = {folded(name): name for name in names}
    close = difflib.get_close_matches(folded(wanted), by_key, n=1, cutoff=0.5)
    return f"Did you mean {quoted(by_key[close[0]])}?" if close else None
