"""Tell the columns of cytometry data apart: markers, clocks, counters and the instrument's own."""

from dataclasses import replace

from em_coordinator.reading.cytometry import naming
from em_coordinator.reading.table import Column, FileTable
from em_shared.messages import Message, listed

_ACQUISITION = "about the acquisition, not a marker"


def with_channels(table: FileTable) -> FileTable:
    """An ordinary table stays as it is, so that a measurement called time is fitted."""
    names = [column.name for column in table.columns]
    if not table.from_cytometer and not naming.are_channels(names):
        return _with_antigens(table)
    is_mass = any(naming.has_metal(f"{c.name} {c.marker}") for c in table.columns)
    columns = [_channel(column, is_mass) for column in table.columns]
    notes = list(table.notes)
    if acquisition := [column.name for column in columns if column.aside == _ACQUISITION]:
        notes.append(
            Message(
                "These channels describe the acquisition and are no markers: {}. They are fitted "
                "only if {columns} names them.",
                listed(acquisition),
            )
        )
    return replace(table, columns=columns, notes=notes)


def _channel(column: Column, is_mass: bool) -> Column:
    name, marker = naming.split_header(column.name)
    marker = column.marker or marker
    if marker.casefold() == name.casefold():
        marker = ""
    aside = column.aside or naming.bookkeeping(name, marker)
    if is_mass and naming.describes_acquisition(name):
        aside = aside or _ACQUISITION
    # A table may be sorted by one of its measurements.
    measures = naming.is_detector(name) or naming.detector_of(name) != name
    measures = measures or bool(marker) or naming.names_antigen(name)
    return replace(column, marker=marker, aside=aside, is_channel=True, may_be_clock=not measures)


def _with_antigens(table: FileTable) -> FileTable:
    """Markers alone may head an export or a clinical table. The values then decide on Time."""
    tagged = [
        naming.names_antigen(name) or naming.has_metal(name) or "::" in name
        for name in (column.name for column in table.columns)
    ]
    if not any(tagged):
        return table
    antigens = sum(naming.names_antigen(column.name) for column in table.columns)
    mostly = antigens >= max(2, (len(tagged) - 1) // 2 + 1)
    columns = [
        replace(
            column,
            marker=naming.split_header(column.name)[1],
            is_channel=is_tagged or mostly,
            may_be_clock=mostly and bool(naming.bookkeeping(column.name)),
        )
        for column, is_tagged in zip(table.columns, tagged, strict=True)
    ]
    return replace(table, columns=columns)
