"""Open a file as the table that the options ask for.

Its first bytes choose the format. Names mislead: old FCS files end in .B08 or .001.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from em_coordinator.data.dataset import Markers
from em_coordinator.reading.cytometry.columns import with_channels
from em_coordinator.reading.extras import importing, reveal_pandas
from em_coordinator.reading.files import FCS_MAGIC, File, Source
from em_coordinator.reading.formats.foreign import Format
from em_coordinator.reading.formats.recognition import H5AD, RDS, recognised
from em_coordinator.reading.gating import gated
from em_coordinator.reading.names import folded
from em_coordinator.reading.options import Preprocessing, ReadOptions
from em_coordinator.reading.table import CellBatch, Column, FileTable, PendingBatch, Wanted
from em_shared.errors import InputError
from em_shared.messages import Message, Setting, WarningNote, listed

_NPY = b"\x93NUMPY"
_PARQUET = rb"PAR1[\x00-\x08\x0e-\x1f]"  # a CSV file may begin with a column PAR1


@dataclass(frozen=True)
class Reader:
    options: ReadOptions
    preprocessing: Preprocessing
    for_model: bool  # `options` names a model's columns, and `preprocessing` are that model's
    markers: Markers  # that model's
    notes: tuple[str, ...] = ()  # on the options

    @staticmethod
    def of(options: ReadOptions, stored: Preprocessing | None, markers: Markers) -> "Reader":
        preprocessing, unused = Preprocessing.of(options), list[Setting]()
        if stored is not None:
            preprocessing, unused = stored.repeated(preprocessing)
        text = "The model's own steps are repeated, whatever {} says. To change them, fit afresh."
        notes = tuple(WarningNote(text, each) for each in unused)
        # One file's data sets may be the wells of a plate, so the user overrules the model.
        preprocessing = replace(
            preprocessing, data_set=int(options.data_set or preprocessing.data_set)
        )
        if options.layer is not None or options.embedding is not None:
            preprocessing = replace(preprocessing, layer=options.layer, embedding=options.embedding)
        options = replace(
            options,
            columns=options.columns or preprocessing.fitted,
            compensate=preprocessing.compensate,
            drop_margins=preprocessing.drop_margins,
            # The FCS reader only asks whether there is one, lest it advise the file's own.
            spillover=None if preprocessing.spillover is None else "a matrix",
        )
        return Reader(options, preprocessing, stored is not None, markers, notes)

    def table(self, file: File, source: Source) -> FileTable:
        steps = self.preprocessing
        part = replace(
            self.options, data_set=steps.data_set, layer=steps.layer, embedding=steps.embedding
        )
        table = open_table(source, part)
        # Only the user's own choice is refused: a model of AnnData may predict any table.
        for setting in Setting.LAYER, Setting.EMBEDDING:
            if getattr(self.options, setting.python) is not None and not table.from_anndata:
                text = "{} is not AnnData, so it has no {}s. Omit {}."
                raise InputError(Message(text, source.label, setting.python, setting))
        if (self.options.data_set or 1) > 1 and not table.from_cytometer:
            text = "{} is not an FCS file, so it has no data sets. Omit {data_set}."
            raise InputError(Message(text, source.label))
        if (
            self.preprocessing.compensate or self.preprocessing.drop_margins
        ) and not table.from_cytometer:
            text = (
                "{} is not an FCS file, so it lacks the spillover matrix and detector ranges that "
                "{compensate} and {drop_margins} need. Give the FCS file, or fit without these "
                "options."
            )
            raise InputError(Message(text, source.label))
        if markers := {folded(channel): marker for channel, marker in steps.markers.items()}:
            columns = [
                replace(c, marker=markers.get(folded(c.name), c.marker)) for c in table.columns
            ]
            table = replace(table, columns=columns)
        table = with_channels(table)
        if self.for_model:
            table = _named_by_position(table, self.options.columns)
        table = _with_keys(table, file.keys) if file.keys else table
        return gated(table, steps.spillover, steps.where, source.label)


def _named_by_position(table: FileTable, names: Sequence[str]) -> FileTable:
    """Give a model's names to a file that has none, if it has just as many numeric columns."""
    numeric = [j for j, column in enumerate(table.columns) if column.aside is None]
    if (
        len(numeric) != len(names)
        or not all(column.unnamed for column in table.columns)
        or set(names) & {column.name for column in table.columns}
    ):
        return table
    columns = list(table.columns)
    for j, name in zip(numeric, names, strict=True):
        columns[j] = replace(columns[j], name=name)
    note = f"The file has no column names, so its columns are taken as {listed(names)}."
    return replace(table, columns=columns, notes=[*table.notes, note])


def _with_keys(table: FileTable, keys: Sequence[tuple[str, str]]) -> FileTable:
    """Add the columns that a partitioned folder keeps in its names, as in `site=north`."""
    width, present = len(table.columns), {column.name for column in table.columns}
    added = dict(enumerate((pair for pair in keys if pair[0] not in present), width))

    def filled(pending: PendingBatch, wanted: Wanted) -> CellBatch:
        batch = pending.load()
        cells = {j: pa.repeat(value, len(batch.row_numbers)) for j, (_, value) in added.items()}
        return replace(
            batch,
            numbers={**batch.numbers, **{j: cells[j] for j in wanted.numbers if j in added}},
            texts={**batch.texts, **{j: cells[j] for j in wanted.texts if j in added}},
        )

    def batches(wanted: Wanted) -> Iterator[PendingBatch]:
        numbers, texts = ([j for j in js if j < width] for js in (wanted.numbers, wanted.texts))
        for pending in table.batches(replace(wanted, numbers=numbers, texts=texts)):
            yield replace(pending, load=partial(filled, pending, wanted))

    columns = [Column(name, aside="a key of the folder") for name, _ in added.values()]
    return replace(table, columns=[*table.columns, *columns], batches=batches)


def open_table(source: Source, options: ReadOptions) -> FileTable:
    """Each reader is imported on demand, as its library takes time to load."""
    if source.held is not None:
        from em_coordinator.reading.formats.anndata import anndata_table

        return anndata_table(source.held, options, source.label)
    magic = source.head(16)
    is_usual = re.match(b"|".join((FCS_MAGIC, _PARQUET, _NPY)), magic)
    kind = None if is_usual else recognised(source)
    if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from em_coordinator.reading.formats.workbook import open_workbook

        return open_workbook(source, options)
    if options.sheet is not None:
        text = "{} is not a workbook, so it has no sheets. Omit {sheet}."
        raise InputError(Message(text, source.label))
    if kind is not None:
        with importing("anndata" if kind is H5AD else "stats", source.label, kind.name):
            opener = _opener(kind)
        return opener(source, options)
    if re.match(FCS_MAGIC, magic):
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


def _opener(kind: Format) -> Callable[[Source, ReadOptions], FileTable]:
    """Of a format that needs an extra."""
    if kind is H5AD:
        reveal_pandas()
        from em_coordinator.reading.formats.anndata import open_h5ad

        return open_h5ad
    if kind is RDS:
        reveal_pandas()
        from em_coordinator.reading.formats.rds import open_rds

        return open_rds
    from em_coordinator.reading.formats.readstat import open_readstat

    return partial(open_readstat, kind)
