"""A Dask array or data frame as the parts of a Dataset. Its rows never come to this process."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.base import is_dask_collection
from dask.delayed import Delayed

from em_coordinator.data.dask.rows import DaskRows
from em_coordinator.data.dask.scheduler import Scheduler, task
from em_coordinator.reading.arrays import check_length, vector_of
from em_coordinator.reading.limits import usual_memory_bytes
from em_shared.arrays import Array


class DaskParts:
    def __init__(self, scheduler: Scheduler, collection: Any, as_array: Callable[[Any], Array]):
        """`as_array` turns one chunk or partition into rows."""
        self._scheduler, self.width = scheduler, int(collection.shape[1])
        if isinstance(collection, da.Array):
            parts = collection.rechunk({1: -1}).to_delayed().ravel()
        else:
            parts = collection.to_delayed()
        self._rows = [task("rows", as_array, part) for part in parts]
        if scheduler.client is not None:
            self._rows = scheduler.persist(self._rows)
        self.lengths: list[int] = self.fetch([task("count", len, part) for part in self._rows])
        # A local scheduler cannot spill, so it computes large data afresh for each pass.
        size = 8 * self.width * sum(self.lengths)
        self._keeps = scheduler.client is not None or size < usual_memory_bytes()

    def take_rows(self) -> list[Delayed]:
        # Without the first copy's futures, Dask does not count the rows' memory twice.
        rows, self._rows = self._rows, []
        return rows

    def split(self, name: str, values: Any) -> Sequence[Any]:
        n, edges = sum(self.lengths), [0, *accumulate(self.lengths)]
        if not is_dask_collection(values):
            vector = vector_of(name, values, n)
            return [task("values", vector[start:stop].copy) for start, stop in pairwise(edges)]
        if not isinstance(values, da.Array):
            is_plain = isinstance(values.dtype, np.dtype)
            values = (values if is_plain else values.astype(object)).to_dask_array(lengths=True)
        elif np.isnan(values.shape).any():
            values = values.copy().compute_chunk_sizes()
        check_length(name, values.shape, n)
        return list(values.rechunk((tuple(self.lengths),)).to_delayed())

    def apply(self, function: Callable[..., Any], *inputs: Any) -> Delayed:
        return task(getattr(function, "func", function).__name__.strip("_"), function, *inputs)

    def keep(self, results: Sequence[Delayed]) -> Sequence[Delayed]:
        return self._scheduler.persist(results) if self._keeps else results

    def fetch(self, results: Sequence[Delayed]) -> list[Any]:
        return self._scheduler.compute(results)

    def as_rows(self, blocks: Sequence[Delayed]) -> DaskRows:
        return DaskRows(self._scheduler, blocks)
