"""Flow cytometry files, FCS 2.0 to 3.1, as scaled and optionally compensated events."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import NDArray

from em_coordinator.reading.cytometry.channels import read_channels
from em_coordinator.reading.cytometry.data_set import open_data_set
from em_coordinator.reading.cytometry.keywords import Keywords, read_keywords
from em_coordinator.reading.cytometry.spillover import Compensation, Obstacle, read_compensation
from em_coordinator.reading.files import Source
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.table import (
    CellBatch,
    Column,
    FileTable,
    PendingBatch,
    Wanted,
    as_text,
    counted_from_one,
    row_runs,
)
from em_shared.errors import InputError
from em_shared.messages import Message, listed, quoted

# A file's first events show where its detectors saturate, whichever share of it is being read.
_EVENTS_FOR_LIMITS = 1 << 14
_MOST_SETS_SEARCHED = 4  # for a matrix; files with more hold a sample in each


def open_fcs(source: Source, options: ReadOptions) -> FileTable:
    number = options.data_set or 1
    found = open_data_set(source, number)
    origins, keywords, channels, names = found.origins, found.keywords, found.channels, found.names
    n, notes, read = found.events.count, list(found.notes), found.read
    columns = [
        Column(name, c.marker, c.bookkeeping) for name, c in zip(names, channels, strict=True)
    ]

    if logarithmic := [name for name, c in zip(names, channels, strict=True) if c.decades]:
        notes.append(f"The logarithmic channels {listed(logarithmic)} are made linear.")
    compensation = _compensation(source, origins, keywords, names, options, notes)
    mixed = compensation.channels if compensation else []
    notes += [*keywords.notes, *found.events.notes, *_on_data_sets(keywords, number, len(origins))]

    def batch(
        data: NDArray[np.uint8], rows: range, wanted: Wanted, limits: dict[int, float]
    ) -> CellBatch:
        stored = {j: channels[j].stored(data) for j in {*wanted.numbers, *wanted.texts, *mixed}}
        # What overflows, or is not a number in the file, is reported with its cell later.
        with np.errstate(all="ignore"):
            values = {j: channels[j].scaled(cells) for j, cells in stored.items()}
            if compensation and mixed:
                unmixed = compensation.unmixing.T @ [values[j] for j in mixed]
                values.update(zip(mixed, unmixed, strict=True))
        unlimited = [names[j] for j, limit in limits.items() if limit == math.inf]
        return CellBatch(
            counted_from_one(rows),
            {j: values[j] for j in wanted.numbers},
            {j: as_text(values[j]) for j in wanted.texts},
            {j: channels[j].at_margin(stored[j], limit) for j, limit in limits.items()},
            [
                Message(
                    "The range of {} is no detector's limit, so {drop_margins} keeps the highest "
                    "events there.",
                    listed(unlimited),
                )
            ]
            * bool(unlimited),
        )

    def batches(wanted: Wanted) -> Iterator[PendingBatch]:
        for j in (*wanted.numbers, *wanted.texts, *mixed):
            if fault := channels[j].fault:
                text = (
                    "Cannot scale the channel {} of {}: {}. Export the file again, or leave the "
                    "channel out with {exclude}."
                )
                raise InputError(Message(text, quoted(names[j]), source.label, fault))
        limits = {}
        if options.drop_margins and n:
            first = read(next(row_runs(range(min(n, _EVENTS_FOR_LIMITS)), len(channels))))
            measured = (j for j in wanted.numbers if not channels[j].bookkeeping)
            limits = {j: channels[j].upper_limit(channels[j].stored(first)) for j in measured}
        for rows in row_runs(wanted.rows(n), len(channels)):
            yield PendingBatch(partial(batch, read(rows), rows, wanted, limits), rows.stop / n)

    return FileTable(columns, batches, "event", notes, from_cytometer=True, n_rows=n)


def _compensation(
    source: Source,
    origins: Sequence[int],
    keywords: Keywords,
    names: Sequence[str],
    options: ReadOptions,
    notes: list[str],
) -> Compensation | None:
    """The one to apply. It adds to `notes`, which advise --compensate only where it would help."""
    found = read_compensation(keywords, names)
    if isinstance(found, Obstacle):
        if options.compensate:
            other = _set_with_matrix(source, origins)
            remedy = (
                Message("Data set {} has one: choose it with {data_set}.", other) if other else ""
            )
            text = "Cannot compensate {}: {}. {}"
            raise InputError(Message(text, source.label, found.cause, remedy or found.remedy))
        if found.is_damage:
            notes.append(f"{source.label} cannot be compensated: {found.cause}.")
        return None
    if not (options.compensate or options.spillover or found.is_done) and found.channels:
        notes.append(
            Message("The file's spillover matrix is not applied; {compensate} applies it.")
        )
    if options.compensate and not found.channels:
        notes.append(
            f"The spillover matrix of {source.label} is the identity, and changes nothing."
        )
    if found.has_decimal_commas:
        notes.append(f"The spillover matrix of {source.label} is written with decimal commas.")
    return found if options.compensate else None


def _set_with_matrix(source: Source, origins: Sequence[int]) -> int | None:
    for number, origin in enumerate(origins[:_MOST_SETS_SEARCHED], start=1):
        with suppress(InputError):
            keywords = read_keywords(source, origin)
            names = [channel.name for channel in read_channels(keywords)[0]]
            if isinstance(read_compensation(keywords, names), Compensation):
                return number
    return None


def _on_data_sets(keywords: Keywords, number: int, count: int) -> list[str]:
    notes: list[str] = []
    if count > 1:
        notes.append(
            Message(
                "{} holds several data sets, and data set {} of {:,} is read. {data_set} chooses "
                "another.",
                keywords.label,
                number,
                count,
            )
        )
    if number == count and keywords.text("$NEXTDATA").strip("0"):
        notes.append(f"$NEXTDATA of {keywords.label} points to no data set, and is passed over.")
    return notes
