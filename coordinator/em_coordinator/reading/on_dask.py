"""Dask's workers read their own shares of the files, with the readers of any other fit."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import accumulate, islice, pairwise
from typing import Any

from dask.delayed import Delayed

from em_coordinator.data.dask.rows import DaskRows
from em_coordinator.data.dask.scheduler import Scheduler, task
from em_coordinator.data.dataset import Dataset
from em_coordinator.data.excerpt import Excerpt, RemoteOrigin
from em_coordinator.reading.assembly import (
    RunResult,
    assemble,
    read_until_settled,
    survey_and_clean,
)
from em_coordinator.reading.classes import recoding
from em_coordinator.reading.collecting import Span, collect, first_run
from em_coordinator.reading.column_choice import ColumnChoice
from em_coordinator.reading.files import File
from em_coordinator.reading.reader import Reader
from em_coordinator.reading.survey import Survey
from em_shared.errors import InputError

# A pass over this much takes tens of milliseconds, beside the one that a task costs.
PARTITION_BYTES = 64 << 20
_LEAST_PARTITION_BYTES = 32 << 10
# These bound what the client holds of the results, whatever the size of the data.
_RESULT_ROWS = 1 << 16
_RESULTS_AT_ONCE = 8


def read_on_workers(
    scheduler: Scheduler,
    name: str,
    files: Sequence[File],
    reader: Reader,
    progress: Callable[[float], None] = lambda _: None,
) -> Dataset:
    first, size = scheduler.compute([task("probe", partial(_probe, reader, files))])[0]
    count = scheduler.slots * math.ceil(size / PARTITION_BYTES / scheduler.slots)
    shares = _shares(files, max(1, min(count, math.floor(size / _LEAST_PARTITION_BYTES))))
    parts: list[Delayed] = []

    def read(columns: list[str]) -> list[RunResult]:
        work = partial(_read, reader, first.choice, columns)
        parts[:] = scheduler.persist([task("read", partial(work, s)) for s in shares], evenly=True)
        results: list[RunResult] = []
        for first_part in range(0, len(parts), scheduler.slots):
            some = parts[first_part : first_part + scheduler.slots]
            results += scheduler.compute([task("report", operator.itemgetter(1), p) for p in some])
            progress(sum(span.size for share in shares[: len(results)] for span in share))
        return results

    survey, accounts = read_until_settled(first, read)
    whole = reduce(operator.add, accounts)
    placed, first_row, first_source = [], 0, 0
    for part, account in zip(parts, accounts, strict=True):
        codes = {role: recoding(own, whole.classes[role]) for role, own in account.classes.items()}
        placed.append(task("place", partial(_placed, first_row, first_source, codes), part))
        first_row, first_source = first_row + account.n_rows, first_source + account.n_source_rows
    rows = DaskRows(scheduler, scheduler.persist(placed))
    partition = None
    if "init-labels" in whole.classes:
        partition = DaskRows(scheduler, [task("label", _as_partition, p) for p in rows.partitions])
    each_excerpt = partial(_each_excerpt, rows, [account.n_source_rows for account in accounts])
    return assemble(name, survey, whole, reader, rows, partition, RemoteOrigin(each_excerpt))


def _shares(files: Sequence[File], count: int) -> list[list[Span]]:
    """Equal shares of the files' bytes, taken end to end."""
    edges = [0, *accumulate(max(file.size, 1) for file in files)]
    shares: list[list[Span]] = [[] for _ in range(count)]
    # In units of 1/count of a byte, every bound is a whole number.
    total = edges[-1]
    for file, (start, stop) in zip(files, pairwise(count * edge for edge in edges), strict=True):
        for i in range(start // total, -(-stop // total)):
            low, high = max(i * total, start) - start, min((i + 1) * total, stop) - start
            shares[i].append(Span(file, (low / (stop - start), high / (stop - start))))
    return shares


def _probe(reader: Reader, files: Sequence[File]) -> tuple[Survey, float]:
    """A survey of the first rows, and an estimate of all the rows' bytes in memory."""
    _check_visible(files[0])
    collected, size = first_run(reader, [*map(Span, files)])
    return Survey.of(collected), size


def _read(
    reader: Reader, choice: ColumnChoice, columns: list[str], spans: Sequence[Span]
) -> tuple[Excerpt | None, RunResult]:
    for span in spans:
        _check_visible(span.file)
    (collected,) = collect(reader, spans, choice)
    return survey_and_clean(collected, columns, reader)


def _check_visible(file: File) -> None:
    if not file.path.is_file() or file.path.stat().st_size != file.size:
        raise InputError(
            f"A Dask worker does not find {file.label} at {str(file.path)!r}, or finds another "
            "file there. Keep the data on storage that all workers see under the same path."
        )


def _placed(
    first_row: int, first_source: int, codes: Any, part: tuple[Excerpt, RunResult]
) -> Excerpt:
    return part[0].placed(first_row, first_source, codes)


def _as_partition(excerpt: Excerpt) -> Excerpt:
    return replace(excerpt, labels=excerpt.codes["init-labels"])


def _each_excerpt(
    rows: DaskRows, source_lengths: Sequence[int], function: Callable[[Excerpt], Any]
) -> Iterator[Any]:
    tasks = (
        task("annotate", partial(_on_part, function, start, start + _RESULT_ROWS), partition)
        for partition, length in zip(rows.partitions, source_lengths, strict=True)
        for start in range(0, length, _RESULT_ROWS)
    )
    while some := list(islice(tasks, _RESULTS_AT_ONCE)):
        yield from rows.scheduler.compute(some)


def _on_part(function: Callable[[Excerpt], Any], start: int, stop: int, excerpt: Excerpt) -> Any:
    return function(excerpt.part(start, stop))
