"""What the benchmarks of large data share: the data, timed passes, and measured commands."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
from pyarrow import parquet

from em_coordinator.data.rows import Rows
from em_coordinator.executors.base import Executor
from em_coordinator.executors.dask import DaskExecutor
from em_coordinator.fitting.fit import steps_on
from em_coordinator.fitting.settings import Settings
from em_coordinator.reading.files import files_of
from em_coordinator.reading.on_dask import read_on_workers
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.request import Request
from em_shared.distribution import draw
from em_shared.families import FAMILIES
from em_shared.integral import Lattice
from em_shared.mixture import Mixture

G, P = 4, 10
COLUMNS = tuple(f"x{j}" for j in range(P))
SETTINGS = Settings((G,), (FAMILIES["t"],))
_GROUP_ROWS = 1_000_000


def truth(q: int = 0) -> Mixture:
    """Well separated, in order of falling weight as a fit's components are."""
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(G, P, P)) / np.sqrt(2 * P)
    mu, sigma = 5 * rng.normal(size=(G, P)), roots @ roots.mT + np.eye(P) / 2
    delta = rng.normal(size=(G, P, q)) / np.sqrt(max(q, 1))
    return Mixture(np.array([0.4, 0.3, 0.2, 0.1]), mu, sigma, delta, np.array([4.0, 6, 8, 5]))


def write_parquet(path: Path, n: int) -> Path:
    """The rows are sorted by component, so the head of the file shows only one."""
    law, rng = truth(), np.random.default_rng(n)
    schema = pa.schema([(name, pa.float64()) for name in COLUMNS])
    with parquet.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for k, count in enumerate(rng.multinomial(n, law.weights)):
            for done in range(0, count, _GROUP_ROWS):
                rows, _ = draw(law.select(slice(k, k + 1)), min(_GROUP_ROWS, count - done), rng)
                writer.write_table(pa.table(list(rows.T), schema=schema))
    return path


def gap(one: Mixture, other: Mixture) -> float:
    """The largest difference in any parameter."""
    pairs = zip(one.arrays, other.arrays, strict=True)
    return max(float(np.abs(a - b).max(initial=0)) for a, b in pairs)


def on_dask(executor: DaskExecutor, path: Path) -> Rows:
    with files_of([path]) as files:
        reader = Request([path], ReadOptions()).reader()
        return read_on_workers(executor.scheduler, path.stem, files, reader).rows


def iteration(
    executor: Executor, rows: Rows, mixture: Mixture, settings: Settings = SETTINGS
) -> Callable[[], float]:
    """Runs an E-step and an M-step, and gives their seconds. Rows and kernels are in place."""
    (spec,) = settings.specs(G, P)
    steps = steps_on(executor, rows, spec, settings, np.zeros(P))

    def run() -> float:
        began = time.perf_counter()
        steps.m_step(mixture, steps.e_step(mixture, Lattice.points), steps.constraints)
        return time.perf_counter() - began

    run(), run()
    return run


@contextmanager
def workers(count: int, *options: str) -> Iterator[list[str]]:
    """The addresses of so many `em-worker` processes with one thread each."""
    command = [sys.executable, "-m", "em_worker", "--host", "127.0.0.1", "--port", "0"]
    command += ["--threads", "1", "--quiet", *options]
    started = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(count)]
    try:
        yield [process.stdout.readline().split()[-1] for process in started]
    finally:
        for process in started:
            process.kill()
            process.communicate()


def peak_bytes(*arguments: object) -> int:
    """Run `em-coordinator`, and give the most resident memory that its own process had."""
    command = [sys.executable, "-m", "em_coordinator", *map(str, arguments), "--quiet"]
    process, peak = psutil.Popen(command, stdout=subprocess.DEVNULL), 0
    while process.poll() is None:
        with suppress(psutil.Error, OSError, IndexError):
            peak = max(peak, process.memory_info().rss)
            # Linux keeps the peak, so nothing between two looks is missed there.
            status = Path(f"/proc/{process.pid}/status").read_text()
            peak = max(peak, 1024 * int(status.split("VmHWM:")[1].split()[0]))
        time.sleep(0.01)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return peak
