"""How fast a large CSV file is read, and in how much memory, against bare Arrow.

python benchmarks/reading.py [--megabytes 1000] [--columns 10]
"""

import argparse
import multiprocessing
import statistics
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
from pyarrow import csv

from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.request import Request, read_dataset
from em_shared.machine import usable_cores

_ROWS_AT_ONCE = 50_000
_WATCH_SECONDS = 0.005


def bare_arrow(path: Path) -> int:
    return len(csv.read_csv(path))


def ours(path: Path) -> int:
    return read_dataset(Request([path], ReadOptions())).rows.facts.n


def write_file(path: Path, megabytes: float, p: int) -> int:
    """Give the number of rows."""
    rng, n = np.random.default_rng(0), 0
    with path.open("wb") as file:
        while file.tell() < megabytes * 1e6:
            table = pa.table({f"x{j}": rng.normal(size=_ROWS_AT_ONCE).round(6) for j in range(p)})
            csv.write_csv(table, file, csv.WriteOptions(include_header=n == 0))
            n += _ROWS_AT_ONCE
    return n


def measure(reader: Callable[[Path], int], path: Path, small: Path) -> tuple[float, int, int]:
    """Seconds, growth of the resident bytes at their peak, and rows. It needs a new process."""
    reader(small)  # imports are not part of the speed of reading
    process, finished = psutil.Process(), threading.Event()
    resident = [process.memory_info().rss]

    def watch() -> None:
        while not finished.wait(_WATCH_SECONDS):
            resident.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    n = reader(path)
    seconds = time.perf_counter() - start
    finished.set()
    return seconds, max(resident) - resident[0], n


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=1000)
    parser.add_argument("--columns", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()

    runs: dict[Callable[[Path], int], list[tuple[float, int]]] = {bare_arrow: [], ours: []}
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        path, small = Path(folder, "large.csv"), Path(folder, "small.csv")
        n = write_file(path, arguments.megabytes, arguments.columns)
        small.write_text("x,y\n1.5,2\n3,1\n")
        megabytes = path.stat().st_size / 1e6
        # The readers take turns, so that a busy spell slows both.
        for reader in [*runs] * arguments.repeats:
            with ProcessPoolExecutor(1, spawn) as pool:
                seconds, peak, rows = pool.submit(measure, reader, path, small).result()
            if rows != n:
                raise SystemExit(f"{reader.__name__} read {rows:,} of {n:,} rows.")
            runs[reader].append((seconds, peak))

    data_bytes = 8 * n * arguments.columns
    print(f"{megabytes:,.0f} MB, {n:,} rows × {arguments.columns}, {usable_cores()} cores")
    print(f"{'reader':<12}{'seconds':>9}{'MB/s':>8}{'peak MB':>9}{'peak / float64 data':>21}")
    medians = [[statistics.median(c) for c in zip(*r, strict=True)] for r in runs.values()]
    for reader, (seconds, peak) in zip(runs, medians, strict=True):
        print(
            f"{reader.__name__:<12}{seconds:>9.2f}{megabytes / seconds:>8.0f}"
            f"{peak / 1e6:>9.0f}{peak / data_bytes:>21.2f}"
        )
    time_ratio, memory_ratio = np.divide(medians[1], medians[0])
    print(f"ours / bare Arrow: time {time_ratio:.2f}, peak memory {memory_ratio:.2f}")


if __name__ == "__main__":
    main()
