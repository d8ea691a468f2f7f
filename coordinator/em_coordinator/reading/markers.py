"""Find a column by its name or its marker, and follow a marker from file to file.

A channel is a detector, and its marker is what was stained for it. Panels differ in which detector
has which marker, so a column that is chosen by its marker is looked for by that in every file.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import TYPE_CHECKING

from em_coordinator.data.dataset import Marker, Markers
from em_coordinator.reading.cytometry.naming import (
    detector_of,
    is_detector,
    split_header,
    without_metal,
)
from em_coordinator.reading.names import folded, nearest
from em_shared.errors import InputError
from em_shared.messages import WarningNote, listed, quoted

if TYPE_CHECKING:
    from em_coordinator.reading.table import Column

# CD45.1 and CD45-RA are markers of their own, and no kind of CD45.
_WORD = re.compile(r"cd45[-_ ]r[abco]\b|[^\W_]+(?:(?<=\d)\.\d+)?")
_MOST_WORDS = 20
_MOST_FILES_NAMED = 4


# The channels and markers at which a column was found, each with the first file to have them.
Sightings = dict[tuple[str, str], str]


def labelled(column: str, markers: Markers) -> str:
    """As in `FITC-A (CD3)`."""
    marker = markers.get(column, Marker()).name
    return column if not marker or _has_words(column, marker) else f"{column} ({marker})"


def locate(name: str, marker: Marker, columns: Sequence[Column], label: str) -> int:
    """The position of the column `name`, or of its marker if it was chosen by that."""
    wanted = marker.chosen_as or name
    found = _matches(wanted, columns)
    if marker.chosen_as:
        found = found or _matches(without_metal(wanted), columns)
        same = [j for j, column in enumerate(columns) if folded(column.name) == folded(name)]
        if not found and not any(column.marker for column in columns):
            found = same  # a table without markers has only its names to go by
        elif len({detector_of(columns[j].name) for j in found}) == 1:
            found = [j for j in found if j in same] or found  # the area and height of one pulse
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{quoted(wanted)} could be any of {_listed([columns[j] for j in found])} in {label}. "
            "Give one of these names exactly."
        )
    hint = nearest(wanted, [text for c in columns for text in (c.name, c.marker) if text])
    raise InputError(
        f"There is no column {quoted(wanted)} in {label}, which has {_listed(columns)}. "
        + (hint or "Choose among these.")
    )


def as_columns(names: Sequence[str], markers: Markers) -> list[Column]:
    """Those of a model or of rows that were read, so that they can be searched as a file is."""
    from em_coordinator.reading.table import Column

    found = (markers.get(name, Marker()) for name in names)
    return [
        Column(name, marker.name or marker.chosen_as, is_channel=name in markers)
        for name, marker in zip(names, found, strict=True)
    ]


def position_among(wanted: str, names: Sequence[str], markers: Markers) -> int | None:
    """None unless just one of these columns has that name or marker."""
    found = _matches(wanted, as_columns(names, markers))
    return found[0] if len(found) == 1 else None


def notes_on(name: str, marker: Marker, sightings: Sightings) -> Iterator[str]:
    """What the user should know of where a column was found."""
    if len(sightings) == 1 and not marker.chosen_as and next(iter(sightings))[0] == name:
        return
    places = [
        f"{listed([channel], [text])} in {label}"
        for (channel, text), label in list(sightings.items())[:_MOST_FILES_NAMED]
    ]
    where, wanted = ", ".join(places), marker.chosen_as or name
    texts = [text for _, text in sightings if text]
    is_followed = all(_has_words(text, without_metal(wanted)) for text in texts)
    if not is_followed and any(differ(*pair) for pair in combinations(texts, 2)):
        yield WarningNote(
            "One column holds different markers: {}. They are taken as one, by the channel. "
            "To follow the markers instead, name them in the fit's {columns}.",
            where,
        )
    elif len({folded(channel) for channel, _ in sightings}) > 1 or any(
        folded(wanted) not in map(folded, pair) for pair in sightings
    ):
        yield f"{quoted(wanted)} is {where}."


def differ(one: str, other: str) -> bool:
    """Whether two markers are both known, and more than two spellings of one."""
    one, other = without_metal(one), without_metal(other)
    return bool(one and other) and not (_has_words(one, other) or _has_words(other, one))


def _matches(wanted: str, columns: Sequence[Column]) -> list[int]:
    """Names come before markers, exact spellings before loose, and the whole before a part."""
    for spelling in str, folded:
        key = spelling(wanted)
        for texts in (c.name for c in columns), (c.marker for c in columns):
            if found := [j for j, text in enumerate(texts) if text and spelling(text) == key]:
                return found
    channels = [
        (j, split_header(c.name)[0], c.marker) for j, c in enumerate(columns) if c.is_channel
    ]
    if found := [j for j, name, _ in channels if folded(name) == key]:
        return found
    # Part of a detector's name is another detector: PE is not PE-Cy7, nor PE-A Comp-PE-A.
    if is_detector(wanted) or is_detector(f"{wanted}-A"):
        return [j for j, _, marker in channels if _words(marker) == _words(wanted) != []]
    return [j for j, *texts in channels if any(_has_words(text, wanted) for text in texts)]


def _has_words(text: str, wanted: str) -> bool:
    """Whether whole words of the text spell `wanted`: HLA-DR spells HLADR, but CD38 no CD3."""
    words, key = _words(text), _joined(_words(wanted))
    return any(_joined(words[a:b]) == key for a, b in combinations(range(len(words) + 1), 2))


def _words(text: str) -> list[str]:
    return [re.sub("[-_ ]", "", word) for word in _WORD.findall(folded(text))[:_MOST_WORDS]]


def _joined(words: Sequence[str]) -> str:
    """Numbers stay apart, or CD4_1 would be CD41."""
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(words))


def _listed(columns: Sequence[Column]) -> str:
    markers = ["" if c.marker in c.name else c.marker for c in columns]
    return listed([column.name for column in columns], markers)
