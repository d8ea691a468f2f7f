"""Decode files once into plain arrays on disk, from which each pass maps a block at a time."""

import operator
import shutil
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np
import pyarrow as pa

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.disk import DiskArray, DiskRows, scratch_errors
from em_coordinator.data.excerpt import Excerpt, LocalOrigin
from em_coordinator.data.rows import Sliceable, scan_runs
from em_coordinator.reading.assembly import assemble
from em_coordinator.reading.classes import recoding
from em_coordinator.reading.cleaning import Account
from em_coordinator.reading.collecting import Collection, Span, collect, first_run
from em_coordinator.reading.reader import Reader
from em_coordinator.reading.rereading import Reread, row_counts
from em_coordinator.reading.runs import Report, prepare, settle
from em_coordinator.reading.scratch import room_bytes
from em_coordinator.reading.source import File, open_source
from em_coordinator.reading.survey import Survey

# A run is in memory twice while it is cleaned, beside the pieces that are being decoded.
_RUNS_IN_MEMORY = 8
_LARGEST_RUN_BYTES = 32 << 20
_ROOM_NEEDED = 1.5  # times the rows: also for samples of them, and as their size is an estimate


def spool(
    name: str,
    files: Sequence[File],
    reader: Reader,
    progress: Callable[[int, int], None] | None,
    folder: Path,
    memory_bytes: int,
) -> Dataset:
    """The data lasts as long as `folder`."""
    spans, total = [*map(Span, files)], sum(file.size for file in files)
    run_bytes = min(memory_bytes / _RUNS_IN_MEMORY, _LARGEST_RUN_BYTES)
    first, size = first_run(reader, spans)
    counts = row_counts(files, reader) if size * _ROOM_NEEDED > room_bytes(folder) else None
    spools: list[_Spool] = []

    def watch(_: Collection, done: float) -> None:
        if progress is not None:
            progress(round(done), total)

    def read(columns: list[str], may_map: bool = True) -> list[Report]:
        if spools:
            shutil.rmtree(spools.pop().folder)
        mapped = _as_it_lies(files, reader, columns) if may_map else None
        spools.append(
            target := _Spool(folder / "rows", len(columns), mapped, copies=not (mapped or counts))
        )
        reports = []
        for collection in collect(reader, spans, most_bytes=run_bytes, watch=watch):
            excerpt, report = prepare(collection, columns, reader)
            reports.append(report)
            if excerpt is not None and isinstance(report.outcome, Account):
                if mapped is not None and excerpt.positions is not None:
                    return read(columns, may_map=False)  # some rows are left out after all
                target.append(excerpt, report.outcome)
        return reports

    survey, accounts = settle(Survey.of(first), read)
    account, (done,) = reduce(operator.add, accounts), spools
    codes = {
        role: replace(array, recoding=recoding(list(done.classes[role]), account.classes[role]))
        for role, array in done.codes.items()
    }
    columns = survey.columns()
    cells: Sliceable = done.cells
    if counts and not done.is_mapped:
        cells = Reread(files, counts, reader, survey.selection, columns, done.source_rows)
        note = (
            f"The temporary folder has no room on disk for {size / 1e6:,.0f} MB of rows, so each "
            "pass decodes the files again, which is slow. Set TMPDIR to a folder that has."
        )
        account = replace(account, notes=(*account.notes, note))
    labels = codes.get("labels")
    rows = DiskRows(done.n, len(columns), cells, done.weights, labels, folder, memory_bytes)
    partition = replace(rows, labels=codes["init-labels"]) if "init-labels" in codes else None
    origin = LocalOrigin(account.n_source_rows, done.source_rows, codes.get("truth"), done.kept)
    return assemble(name, survey, account, reader, rows, partition, origin)


def _as_it_lies(files: Sequence[File], reader: Reader, columns: list[str]) -> DiskArray | None:
    """The file itself, if it holds just these rows as a C array of doubles."""
    if len(files) > 1 or reader.steps.transform is not None:
        return None
    with open_source(files[0]) as source:
        table = reader.table(files[0], source)
    if table.matrix_at is None or [column.name for column in table.columns] != columns:
        return None
    return DiskArray(files[0].path, np.float64, (len(columns),), table.matrix_at)


class _DiskTexts:
    """A column of text, in one Arrow file for each run."""

    def __init__(self, stem: Path) -> None:
        self._stem, self._edges = stem, [0]

    def append(self, texts: pa.ChunkedArray) -> None:
        table, path = pa.table([texts], ["text"]), self._path(len(self._edges) - 1)
        with scratch_errors(), pa.ipc.new_file(path, table.schema) as writer:
            writer.write_table(table)
        self._edges.append(self._edges[-1] + len(texts))

    def __getitem__(self, run: slice) -> pa.ChunkedArray:
        first, last = (bisect_right(self._edges, row) - 1 for row in (run.start, run.stop - 1))
        files = (pa.ipc.open_file(pa.memory_map(self._path(i))) for i in range(first, last + 1))
        texts = pa.concat_tables([file.read_all() for file in files])["text"]
        return texts.slice(run.start - self._edges[first], run.stop - run.start)

    def _path(self, number: int) -> str:
        return f"{self._stem}-{number}"


class _Spool:
    """The arrays on disk of all that excerpts hold."""

    def __init__(self, folder: Path, p: int, mapped: DiskArray | None, copies: bool) -> None:
        with scratch_errors():
            folder.mkdir()
        self.folder, self._copies, self.is_mapped = folder, copies, mapped is not None
        self.n = self._n_source_rows = 0
        self.cells = mapped or DiskArray.new(folder, np.float64, (p,))
        self.weights: DiskArray | None = None
        self.source_rows: DiskArray | None = None  # begun at the first row that is left out
        self.codes: dict[str, DiskArray] = {}
        self.classes: dict[str, dict[str, None]] = {}  # in the order of those codes
        self.kept: dict[str, _DiskTexts] = {}

    def append(self, excerpt: Excerpt, account: Account) -> None:
        if self._copies:
            self.cells.append(excerpt.rows)
        if excerpt.weights is not None:
            self.weights = self.weights or DiskArray.new(self.folder, np.float64)
            self.weights.append(excerpt.weights)
        for role, names in account.classes.items():
            if role not in self.codes:
                self.codes[role], self.classes[role] = DiskArray.new(self.folder, np.int32), {}
            self.classes[role] |= dict.fromkeys(names)
            self.codes[role].append(recoding(names, list(self.classes[role]))[excerpt.codes[role]])
        for j, (name, texts) in enumerate(excerpt.kept.items()):
            self.kept.setdefault(name, _DiskTexts(self.folder / f"text{j}")).append(texts)
        self._note_places(excerpt)
        self.n += len(excerpt)
        self._n_source_rows += len(excerpt.source)

    def _note_places(self, excerpt: Excerpt) -> None:
        if self.source_rows is None and excerpt.positions is not None:
            self.source_rows = DiskArray.new(self.folder, np.int64)
            for run in scan_runs(self.n, 1):
                self.source_rows.append(np.arange(*run))
        if self.source_rows is not None:
            positions = np.arange(len(excerpt)) if excerpt.positions is None else excerpt.positions
            self.source_rows.append(self._n_source_rows + positions)
