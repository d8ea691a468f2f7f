"""Undo the spillover between detectors, by the matrix that an FCS file carries."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from em_coordinator.reading.cytometry.keywords import Keywords
from em_coordinator.reading.cytometry.naming import before_compensation
from em_coordinator.reading.names import folded, tidy
from em_coordinator.reading.side_tables import WORST_CONDITION
from em_shared.arrays import Array
from em_shared.messages import Message, listed, quoted

_KEYWORDS = "$SPILLOVER", "SPILL", "$SPILL", "SPILLOVER"
_MOST_READINGS = 64  # of a matrix with decimal commas, that are followed at once
_EXPORT = Message("Export it with its spillover matrix, or fit without {compensate}.")


@dataclass(frozen=True, eq=False)
class Compensation:
    channels: list[int]  # k positions; none if nothing spills
    unmixing: Array  # (k, k), by which their scaled events are multiplied
    has_decimal_commas: bool
    is_done: bool  # the file has compensated channels beside these
    covered: list[int]  # m positions: all the channels that the matrix names
    spill: Array  # (m, m)


@dataclass(frozen=True)
class Obstacle:
    """Why a data set cannot be compensated."""

    cause: str
    remedy: str = _EXPORT
    is_damage: bool = True


def read_matrices(keywords: Keywords, names: Sequence[str]) -> dict[str, Compensation | Obstacle]:
    """By keyword, the most trusted first."""
    return {key: _parsed(key, keywords.text(key), names) for key in _KEYWORDS if keywords.text(key)}


def read_compensation(keywords: Keywords, names: Sequence[str]) -> Compensation | Obstacle:
    found = list(read_matrices(keywords, names).values())
    if usable := [each for each in found if isinstance(each, Compensation)]:
        return usable[0]
    if done := [name for name in names if before_compensation(name)]:
        cause = f"it is already compensated, as its channels {listed(done)} show"
        return Obstacle(cause, Message("Fit without {compensate}."), is_damage=False)
    if found:
        return found[0]
    if older := next(filter(keywords.text, ["$COMP", "$DFC1TO2", "$DFC2TO1"]), None):
        cause = (
            f"its only matrix is in {older}, which does not say for certain which channels it "
            "covers, nor whether the instrument has applied it"
        )
        remedy = Message(
            "Export it as FCS 3.1 with $SPILLOVER, or compensated and fit without {compensate}."
        )
        return Obstacle(cause, remedy, is_damage=False)
    return Obstacle("it has no spillover matrix", is_damage=False)


def _parsed(keyword: str, text: str, names: Sequence[str]) -> Compensation | Obstacle:
    count, *fields = text.rstrip(", ").split(",")
    if not re.fullmatch(r"[0-9]{1,4}", count.strip()):
        return Obstacle(f"its spillover matrix, {keyword}, is malformed")
    if not (k := int(count)):
        return Obstacle("it has no spillover matrix", is_damage=False)
    labels, cells = [*map(tidy, fields[:k])], fields[k:]
    if not cells:
        return Obstacle(f"its spillover matrix, {keyword}, names channels but has no values")
    joined = _with_decimal_points(cells, k) if k * k < len(cells) <= 2 * k * k else None
    try:
        spill = np.array(joined or cells, np.float64).reshape(k, k)
    except ValueError:
        return Obstacle(
            f"its spillover matrix, {keyword}, is malformed: its {len(cells):,} fields do not "
            f"give the {k} × {k} numbers that it needs"
        )
    if not (np.abs(spill) < 1e100).all() or np.linalg.cond(spill) > WORST_CONDITION:
        return Obstacle("its spillover matrix has no inverse")
    # Some instruments give the channels' numbers in place of their names.
    positions = {str(j + 1): j for j in range(len(names))}
    positions |= {spelt(name): j for spelt in (folded, str) for j, name in enumerate(names)}
    mixing = spill != np.eye(k)
    mixed = np.flatnonzero(mixing.any(axis=0) | mixing.any(axis=1))
    places = [positions.get(label, positions.get(folded(label))) for label in labels]
    channels: list[int] = []
    for label, j in ((labels[i], places[i]) for i in mixed):
        if j is None or j in channels:
            fault = ", which is no channel" if j is None else " twice"
            return Obstacle(f"its spillover matrix names {quoted(label)}{fault}")
        channels.append(j)
    unmixing = np.linalg.inv(spill[np.ix_(mixed, mixed)]).astype(np.float64)
    is_done = any(before_compensation(name) in labels for name in names)
    # A line that mixes nothing may name no channel, or one that has its line already.
    line_of = {places[i]: i for i in [*range(k), *mixed]}
    covered = [j for j in line_of if j is not None]
    lines = [line_of[j] for j in covered]
    whole = spill[np.ix_(lines, lines)]
    return Compensation(channels, unmixing, joined is not None, is_done, covered, whole)


def _with_decimal_points(fields: Sequence[str], k: int) -> list[str] | None:
    """The k × k numbers of a list whose commas are also decimal marks, if it has just one reading.

    The diagonal is 1. Either every number has decimals, or whole numbers have none.
    """
    fields, always = [field.strip() for field in fields], len(fields) == 2 * k * k
    # By the fields used so far: the numbers, or None if they can be had in several ways.
    readings: dict[int, str | None] = {0: ""}
    for cell in range(k * k):
        longer: dict[int, str | None] = {}
        for used, numbers in readings.items():
            for size in [2] if always else [1, 2]:
                number = ".".join(fields[used : used + size])
                left = len(fields) - used - size
                if (
                    k * k - cell - 1 <= left <= 2 * (k * k - cell - 1)
                    and re.fullmatch(r"-?\d" + r"\.\d+" * (size - 1) + r"([eE][-+]?\d+)?", number)
                    and (always or size == 1 or not float(number).is_integer())
                    and (cell % (k + 1) or float(number) == 1)
                ):
                    is_single = numbers is not None and used + size not in longer
                    longer[used + size] = f"{numbers} {number}" if is_single else None
        if len(readings := longer) > _MOST_READINGS:
            return None
    return (readings.get(len(fields)) or "").split() or None
