"""Choose a reader by a file's first bytes. Names mislead: old FCS files end in .B08 or .001."""

import re

from em_coordinator.data.options import ReadOptions
from em_coordinator.data.source import Source
from em_coordinator.data.table import Table
from em_shared.errors import InputError


def open_table(source: Source, options: ReadOptions) -> Table:
    """Each reader is imported on demand, as its library takes time to load."""
    magic = source.head(16)
    if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from em_coordinator.data.formats.workbook import open_workbook

        return open_workbook(source, options)
    if options.sheet is not None:
        raise InputError(f"{source.label} is not a workbook, so it has no sheets. Omit --sheet.")
    if re.match(rb"FCS\d\.\d ", magic):
        from em_coordinator.data.formats.fcs import open_fcs

        return open_fcs(source, options)
    if re.match(rb"PAR1[\x00-\x08\x0e-\x1f]", magic):  # a CSV file may begin with a column PAR1
        from em_coordinator.data.formats.parquet import open_parquet

        return open_parquet(source, options)
    if magic.startswith(b"\x93NUMPY"):
        from em_coordinator.data.formats.npy import open_npy

        return open_npy(source)
    from em_coordinator.data.formats.delimited import open_delimited

    return open_delimited(source, options)
