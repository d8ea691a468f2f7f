"""Decode files once into plain arrays on disk, from which each pass maps a block at a time.

Where there is no room for such a copy, each pass decodes the files again.
"""

import operator
import os
import shutil
import tempfile
import threading
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from itertools import accumulate
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.disk import DiskArray, DiskRows, scratch_errors
from em_coordinator.data.excerpt import Excerpt, LocalOrigin
from em_coordinator.data.rows import Sliceable, scan_runs
from em_coordinator.reading.assembly import (
    RunResult,
    assemble,
    read_until_settled,
    survey_and_clean,
)
from em_coordinator.reading.classes import recoding
from em_coordinator.reading.cleaning import Account, clean
from em_coordinator.reading.collecting import Span, collect, first_run
from em_coordinator.reading.column_choice import ColumnChoice
from em_coordinator.reading.files import File, open_source
from em_coordinator.reading.reader import Reader
from em_coordinator.reading.survey import Survey
from em_shared.arrays import Array
from em_shared.errors import InputError
from em_shared.logs import get_logger
from em_shared.machine import is_empty_dir

_log = get_logger(__name__)

# A run is in memory twice while it is cleaned, beside the batches that are being decoded.
_RUNS_IN_MEMORY = 8
_LARGEST_RUN_BYTES = 32 << 20
_ROOM_NEEDED = 1.5  # times the rows: also for samples of them, and as their size is an estimate
# Many systems keep /tmp in memory, and this on a disk.
_FOR_LARGE_FILES = Path("/var/tmp")


def read_onto_disk(
    name: str,
    files: Sequence[File],
    reader: Reader,
    progress: Callable[[float], None],
    folder: Path,
    memory_bytes: int,
) -> Dataset:
    """The data lasts as long as `folder`."""
    spans = [*map(Span, files)]
    run_bytes = min(memory_bytes / _RUNS_IN_MEMORY, _LARGEST_RUN_BYTES)
    first, size = first_run(reader, spans)
    counts = _row_counts(files, reader) if size * _ROOM_NEEDED > room_bytes(folder) else None
    copies_made: list[_DiskCopy] = []

    def read(columns: list[str], may_map: bool = True) -> list[RunResult]:
        if copies_made:
            shutil.rmtree(copies_made.pop().folder)
        mapped = _as_it_lies(files, reader, columns) if may_map else None
        copies_made.append(
            target := _DiskCopy(
                folder / "rows", len(columns), mapped, copies=not (mapped or counts)
            )
        )
        results = []
        for collected in collect(
            reader, spans, most_bytes=run_bytes, watch=lambda _, done: progress(done)
        ):
            excerpt, result = survey_and_clean(collected, columns, reader)
            results.append(result)
            if excerpt is not None and isinstance(result.outcome, Account):
                if mapped is not None and excerpt.positions is not None:
                    return read(columns, may_map=False)  # some rows are left out after all
                target.append(excerpt, result.outcome)
        return results

    survey, accounts = read_until_settled(Survey.of(first), read)
    account, (done,) = reduce(operator.add, accounts), copies_made
    codes = {
        role: replace(array, recoding=recoding(list(done.classes[role]), account.classes[role]))
        for role, array in done.codes.items()
    }
    columns = survey.columns()
    cells: Sliceable = done.cells
    if counts and not done.is_mapped:
        cells = _Reread(files, counts, reader, survey.choice, columns, done.source_rows)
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
    steps = reader.preprocessing
    if len(files) > 1 or steps.transform is not None or steps.transforms:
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


class _DiskCopy:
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


def _row_counts(files: Sequence[File], reader: Reader) -> list[int] | None:
    """None unless each file can be read from any row."""
    counts = []
    for file in files:
        with open_source(file) as source:
            if (count := reader.table(file, source).n_rows) is None:
                return None
        counts.append(count)
    return counts


class _Reread:
    """Slices like the (n, p) array of the used rows."""

    def __init__(
        self,
        files: Sequence[File],
        counts: Sequence[int],
        reader: Reader,
        choice: ColumnChoice,
        columns: Sequence[str],
        source_rows: DiskArray | None,
    ) -> None:
        self._files, self._edges = files, [0, *accumulate(counts)]
        self._reader, self._choice, self._columns = reader, choice, columns
        self._source_rows = source_rows
        self._latest = threading.local()  # a step asks for its block several times

    def __getitem__(self, run: slice) -> Array:
        if getattr(self._latest, "run", None) != run:
            self._latest.rows, self._latest.run = self._decoded(run), run
        return np.asarray(self._latest.rows)

    def _decoded(self, run: slice) -> Array:
        first, last = run.start, run.stop - 1
        if self._source_rows is not None:
            first, last = self._source_rows[run][[0, -1]].tolist()
        edges, spans = self._edges, []
        for i in range(bisect_right(edges, first) - 1, bisect_right(edges, last)):
            if count := edges[i + 1] - edges[i]:
                low, high = max(first - edges[i], 0), min(last + 1 - edges[i], count)
                spans.append(Span(self._files[i], (low / count, high / count)))
        runs = collect(self._reader, spans, self._choice, _LARGEST_RUN_BYTES)
        rows = np.concatenate([clean(each, self._columns, self._reader)[0].rows for each in runs])
        if len(rows) != run.stop - run.start:
            raise InputError(f"{spans[0].file.label} changed while it was in use. Run again.")
        return rows


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with scratch_errors():
        parent = Path(tempfile.gettempdir())
        if (
            "TMPDIR" not in os.environ
            and _in_memory(parent)
            and os.access(_FOR_LARGE_FILES, os.W_OK)
        ):
            parent = _FOR_LARGE_FILES
        if is_empty_dir(parent):
            _log.warning(
                f"The rows are copied to {parent}, an emptyDir of Kubernetes. Past its sizeLimit "
                "the pod is evicted with no further message. Set TMPDIR to a volume with room."
            )
        # Windows cannot remove a file while an array still maps it.
        folder = tempfile.TemporaryDirectory(prefix="em-", dir=parent, ignore_cleanup_errors=True)
    with folder as name:
        yield Path(name)


def room_bytes(folder: Path) -> int:
    """A folder in memory has none: it would take what --memory is meant to spare."""
    return 0 if _in_memory(folder) else shutil.disk_usage(folder).free


def _in_memory(folder: Path) -> bool:
    kinds = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    path = folder.resolve()
    return next((kinds[p] for p in (path, *path.parents) if p in kinds), "") in ("tmpfs", "ramfs")
