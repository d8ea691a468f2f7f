"""Fit a Dask array or data frame."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from dask.base import is_dask_collection
from dask.delayed import Delayed

from em_coordinator.data.dataset import LARGEST_VALUE
from em_coordinator.data.limits import usual_memory_bytes
from em_coordinator.data.options import Missing
from em_coordinator.data.rows import Pick
from em_coordinator.executors.dask.executor import DaskExecutor
from em_coordinator.executors.dask.rows import DaskRows
from em_coordinator.executors.dask.scheduler import Scheduler, task
from em_coordinator.fitting.fit import Watcher
from em_coordinator.fitting.search import Search, Selection
from em_coordinator.fitting.selection import select
from em_shared.arrays import Array, Integers
from em_shared.block import UNKNOWN_LABEL, Block
from em_shared.errors import InputError


def select_collection(
    collection: Any,
    search: Search,
    watch: Watcher | None,
    weights: Any = None,
    labels: Any = None,
    missing: Missing = Missing.USE,
) -> tuple[Selection, tuple[str, ...] | None]:
    """`select` on Dask's current client or scheduler. Also gives a frame's column names.

    `weights` and `labels` are Dask or NumPy vectors, with a value for each row. A label is a
    component from 0; a negative or missing one is unknown. Rows with no value are left out.
    """
    scheduler = Scheduler.current()
    parts, names, p = _partitions(collection)
    with closing(DaskExecutor(scheduler)) as executor:
        parts = [task("rows", _numbers, part) for part in parts]
        if scheduler.client is not None:
            parts = scheduler.persist(parts)
        lengths = scheduler.compute([task("count", len, part) for part in parts])
        # A local scheduler cannot spill, so it computes large data afresh for each pass.
        keep = scheduler.client is not None or 8 * p * sum(lengths) < usual_memory_bytes()
        shares = _aligned(weights, lengths, "weights")

        def rows_with(classes: Any, keep: bool) -> DaskRows:
            codes, firsts = _aligned(classes, lengths, "labels"), accumulate(lengths, initial=0)
            blocks = [
                task("block", partial(_block, first, missing), *arrays)
                for first, *arrays in zip(firsts, parts, shares, codes, strict=False)
            ]
            return DaskRows(scheduler, scheduler.persist(blocks) if keep else blocks)

        rows, partition = rows_with(labels, keep), None
        # Without the first copy's futures, Dask does not count the rows' memory twice.
        parts = [task("rows", _rows_of, block) for block in rows.partitions]
        if search.base.init_labels is not None:
            partition = rows_with(search.base.init_labels, keep=False)
            search = replace(search, base=replace(search.base, init_labels=None))
        usable = partial(_usable, missing)
        if any(rows.scan(partial(_lacks_some, usable))):
            rows, partition = rows.subset(usable), partition and partition.subset(usable)
        g = min(search.components, default=search.base.g)
        if (classes := len(rows.facts.class_sizes or ())) > g:
            raise InputError(
                f"The labels reach {classes - 1}, but {g} components count from 0 to {g - 1}. "
                "Raise the number of components."
            )
        columns = names or [f"x{j}" for j in range(p)]
        return select(rows, columns, search, executor, watch, None, partition), names


def _partitions(collection: Any) -> tuple[list[Delayed], tuple[str, ...] | None, int]:
    """Runs of whole rows, the columns' names, and their number."""
    if collection.ndim != 2 or not collection.shape[1] > 0:
        raise InputError(
            "The data must have two dimensions and a known number of columns. "
            "Reshape one column with x[:, None], or with to_frame()."
        )
    if isinstance(collection, da.Array):
        if collection.dtype.kind not in "fiub":
            raise InputError(f"The array is of type {collection.dtype}. Give real numbers.")
        return list(collection.rechunk({1: -1}).to_delayed().ravel()), None, collection.shape[1]
    if other := [name for name, kind in collection.dtypes.items() if kind.kind not in "fiub"]:
        raise InputError(f"The columns {other} do not hold real numbers. Leave them out.")
    return collection.to_delayed(), tuple(map(str, collection.columns)), len(collection.columns)


def _aligned(values: Any, lengths: Sequence[int], what: str) -> Sequence[Delayed | None]:
    """The values in runs of these lengths."""
    if values is None:
        return [None] * len(lengths)
    if not is_dask_collection(values):
        values = da.from_array(_numbers(values), chunks=-1, name=False)
    elif not isinstance(values, da.Array):
        values = values.astype("float64").to_dask_array(lengths=True)
    elif np.isnan(values.shape).any():
        values = values.copy().compute_chunk_sizes()
    if values.shape != (sum(lengths),):
        raise InputError(
            f"The {what} have shape {values.shape}, but the data has {sum(lengths):,} rows. "
            "Give one for each row."
        )
    return list(values.rechunk((tuple(lengths),)).to_delayed())


def _numbers(part: Any) -> Array:
    if hasattr(part, "to_numpy"):
        part = part.to_numpy(np.float64, na_value=np.nan)
    elif np.ma.isMaskedArray(part):
        part = np.ma.filled(part.astype(np.float64), np.nan)
    return np.ascontiguousarray(part, np.float64)


def _rows_of(block: Block) -> Array:
    return block.rows


def _usable(missing: Missing, block: Block) -> Integers:
    holes = np.isnan(block.rows)
    return np.flatnonzero(~(holes.any(axis=1) if missing == Missing.DROP else holes.all(axis=1)))


def _lacks_some(pick: Pick, block: Block) -> bool:
    return len(pick(block)) < len(block)


def _block(first_row: int, missing: Missing, rows: Array, weights: Any, labels: Any) -> Block:
    def refuse(faulty: Any, fault: str) -> None:
        if faulty.any():
            raise InputError(f"Row {first_row + int(faulty.argmax()):,}, counted from 0, {fault}.")

    refuse(
        (np.abs(rows) > LARGEST_VALUE).any(axis=1),
        f"holds a value that is infinite or beyond ±{LARGEST_VALUE:g}. Remove it, or make it NaN",
    )
    if missing == Missing.ERROR:
        refuse(
            np.isnan(rows).any(axis=1), "lacks a value. Fill it in, or let missing be use or drop"
        )
    if weights is not None:
        weights = _numbers(weights)
        refuse(~(np.isfinite(weights) & (weights >= 0)), "needs a finite weight of 0 or more")
    codes: Integers | None = None
    if labels is not None:
        labels = _numbers(labels)
        known = labels >= 0
        refuse(known & ((labels != np.floor(labels)) | (labels > 1e6)), "needs a whole label")
        codes = np.where(known, labels, UNKNOWN_LABEL).astype(np.int64)
    return Block(rows, first_row, weights, codes)
