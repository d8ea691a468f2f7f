"""Flow cytometry files, FCS 2.0 to 3.1, as scaled and optionally compensated events."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from em_coordinator.data.cytometry.channels import is_time, read_channels
from em_coordinator.data.cytometry.keywords import read_keywords
from em_coordinator.data.cytometry.spillover import compensation, spillover_text
from em_coordinator.data.names import distinct_names
from em_coordinator.data.options import ReadOptions
from em_coordinator.data.source import Source, damaged
from em_coordinator.data.table import (
    Batch,
    Column,
    Piece,
    Table,
    Wanted,
    as_text,
    counted_from_one,
    row_runs,
)
from em_coordinator.data.wording import listed


def open_fcs(source: Source, options: ReadOptions) -> Table:
    keywords = read_keywords(source)
    channels = read_channels(keywords)
    event_bytes = sum(channel.size for channel in channels)
    start, n = keywords.data_start_and_count(event_bytes)
    names = distinct_names([channel.name for channel in channels])
    columns = [
        Column(name, channel.marker, "the time of each event" if is_time(name) else None)
        for name, channel in zip(names, channels, strict=True)
    ]
    mixed, unmixing = compensation(keywords, names) if options.compensate else ([], np.empty(0))

    notes = []
    if logarithmic := [name for name, c in zip(names, channels, strict=True) if c.decades]:
        notes.append(f"The logarithmic channels {listed(logarithmic)} are made linear.")
    if spillover_text(keywords) and not options.compensate:
        notes.append("The file's spillover matrix is not applied; --compensate applies it.")
    if keywords.text("$NEXTDATA").strip("0"):
        notes.append(f"{source.label} holds several data sets, and only the first is read.")

    def batch(data: bytes, rows: range, wanted: Wanted) -> Batch:
        events = np.frombuffer(data, np.uint8).reshape(-1, event_bytes)
        stored = {j: channels[j].stored(events) for j in {*wanted.numbers, *wanted.texts, *mixed}}
        # What overflows, or is not a number in the file, is reported with its cell later.
        with np.errstate(all="ignore"):
            values = {j: channels[j].scaled(cells) for j, cells in stored.items()}
            if mixed:
                values.update(zip(mixed, unmixing.T @ [values[j] for j in mixed], strict=True))
        limited = [j for j in wanted.numbers if options.drop_margins and not is_time(names[j])]
        return Batch(
            counted_from_one(rows),
            {j: values[j] for j in wanted.numbers},
            {j: as_text(values[j]) for j in wanted.texts},
            {j: channels[j].at_margin(stored[j]) for j in limited},
        )

    def pieces(wanted: Wanted) -> Iterator[Piece]:
        for rows in row_runs(wanted.rows(n), len(channels)):
            data = source.read_at(start + rows.start * event_bytes, len(rows) * event_bytes)
            if len(data) < len(rows) * event_bytes:
                present = rows.start + len(data) // event_bytes
                raise damaged(source.label, f"it holds {present:,} of its {n:,} events")
            yield Piece(partial(batch, data, rows, wanted), rows.stop / n)

    return Table(columns, pieces, "event", notes, from_cytometer=True, n_rows=n)
