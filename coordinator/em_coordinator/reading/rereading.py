"""Rows that are decoded from their files for each use, where there is no room for a copy."""

import threading
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from em_coordinator.data.disk import DiskArray
from em_coordinator.reading.cleaning import clean
from em_coordinator.reading.collecting import Span, collect
from em_coordinator.reading.reader import Reader
from em_coordinator.reading.selection import Selection
from em_coordinator.reading.source import File, open_source
from em_shared.arrays import Array
from em_shared.errors import InputError

_RUN_BYTES = 32 << 20


def row_counts(files: Sequence[File], reader: Reader) -> list[int] | None:
    """None unless each file can be read from any row."""
    counts = []
    for file in files:
        with open_source(file) as source:
            if (count := reader.table(file, source).n_rows) is None:
                return None
        counts.append(count)
    return counts


class Reread:
    """Slices like the (n, p) array of the used rows."""

    def __init__(
        self,
        files: Sequence[File],
        counts: Sequence[int],
        reader: Reader,
        selection: Selection,
        columns: Sequence[str],
        source_rows: DiskArray | None,
    ) -> None:
        self._files, self._edges = files, [0, *accumulate(counts)]
        self._reader, self._selection, self._columns = reader, selection, columns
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
        runs = collect(self._reader, spans, self._selection, _RUN_BYTES)
        rows = np.concatenate([clean(each, self._columns, self._reader)[0].rows for each in runs])
        if len(rows) != run.stop - run.start:
            raise InputError(f"{spans[0].file.label} changed while it was in use. Run again.")
        return rows
