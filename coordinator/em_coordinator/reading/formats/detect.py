"""Choose a reader by a file's first bytes. Names mislead: old FCS files end in .B08 or .001."""

import re

from em_coordinator.reading.formats.foreign import refuse_foreign
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.source import Source
from em_coordinator.reading.table import Table
from em_shared.errors import InputError

_FCS, _NPY = rb"FCS\d\.\d ", b"\x93NUMPY"
_PARQUET = rb"PAR1[\x00-\x08\x0e-\x1f]"  # a CSV file may begin with a column PAR1


def open_table(source: Source, options: ReadOptions) -> Table:
    """Each reader is imported on demand, as its library takes time to load."""
    magic = source.head(16)
    if not re.match(b"|".join((_FCS, _PARQUET, _NPY)), magic):
        refuse_foreign(source)
    if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from em_coordinator.reading.formats.workbook import open_workbook

        return open_workbook(source, options)
    if options.sheet is not None:
        raise InputError(f"{source.label} is not a workbook, so it has no sheets. Omit --sheet.")
    if re.match(_FCS, magic):
        from em_coordinator.reading.formats.fcs import open_fcs

        return open_fcs(source, options)
    if re.match(_PARQUET, magic):
        from em_coordinator.reading.formats.parquet import open_parquet

        return open_parquet(source, options)
    if magic.startswith(_NPY):
        from em_coordinator.reading.formats.npy import open_npy

        return open_npy(source)
    from em_coordinator.reading.formats.delimited import open_delimited

    return open_delimited(source, options)
