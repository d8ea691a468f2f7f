"""The figures under "Large data" in docs/performance.md.

python -m benchmarks.large_data               all but the 4 GB file
python -m benchmarks.large_data --large-file  only that; it needs 11 GB in the temporary folder
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from benchmarks import large_cases as cases
from benchmarks.support import DOCS, interleaved, machine, publish, table
from em_coordinator.data.dataset import Dataset
from em_coordinator.data.rows import Rows
from em_coordinator.executors.base import Executor
from em_coordinator.executors.dask import DaskExecutor, open_dask
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.fit import Progress, Watcher
from em_coordinator.fitting.result import Fit
from em_coordinator.fitting.search import run_search
from em_coordinator.fitting.settings import Settings
from em_coordinator.model.file import read_model, to_json
from em_coordinator.model.model import Model
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.request import Request, read_dataset

Line = tuple[str, str]
HEADS = "Check", "Measured"
FIT = "-g", cases.G, "--family", "t", "--no-report", "--assignments", "parquet"


def fit(rows: Rows, executor: Executor, settings: Settings, watch: Watcher | None = None) -> Fit:
    return run_search(Dataset(cases.COLUMNS, rows), settings, executor, watch).best


def large_file(folder: Path, n: int) -> Iterator[Line]:
    path = cases.write_parquet(folder / "large.parquet", n)
    peak = cases.peak_bytes("fit", path, *FIT, "--memory", "1GB", "--out", folder / "fit")
    model = read_model(folder / "fit/model.json")
    weights, mu, sigma, _, nu = (
        np.abs(a - b).max(initial=0)
        for a, b in zip(model.mixture.arrays, cases.truth().arrays, strict=True)
    )
    size = f"{n:,} rows in {path.stat().st_size / 1e9:.1f} GB of Parquet"
    yield f"Peak memory with `--memory 1GB`, {size}", f"{peak / 1e9:.2f} GB"
    errors = f"weight {weights:.1g}, μ {mu:.1g}, Σ {sigma:.1g}, ν {nu:.1g}"
    yield "Largest errors of the estimates", errors
    yield "Full passes", str(model.record.e_steps)


def same_fit(folder: Path, path: Path, n: int, scheduler: str) -> Iterator[Line]:
    law, start = cases.truth(), folder / "start.json"
    moved = replace(law, mu=law.mu + 0.5, nu=law.nu + 5)
    start.write_text(to_json(Model(cases.SETTINGS.families[0], cases.COLUMNS, moved)))

    def fitted(*options: str) -> Model:
        cases.peak_bytes("fit", path, *FIT, "--init", start, "--out", folder / "fit", *options)
        return read_model(folder / "fit/model.json")

    held = fitted()
    with cases.workers(2) as addresses:
        others = {
            "streamed": fitted("--memory", "1MB"),
            "on two workers": fitted("--workers", ",".join(addresses)),
            "on Dask": fitted("--dask", scheduler),
        }
    for name, model in others.items():
        change = abs(model.record.log_likelihood - held.record.log_likelihood)
        found = (
            f"ℓ differs by {change:.1g}, parameters by {cases.gap(model.mixture, held.mixture):.1g}"
        )
        yield f"The same start in memory and {name}, {n:,} rows", found


def client_memory(folder: Path, paths: dict[int, Path], scheduler: str) -> Line:
    options = *FIT, "--dask", scheduler, "--out", folder / "fit"
    peaks = (f"{cases.peak_bytes('fit', p, *options) / 1e6:.0f} MB" for p in paths.values())
    sizes = " and ".join(f"{n:,}" for n in paths)
    return f"The client's peak memory with Dask, {sizes} rows", " and ".join(peaks)


def passes(held: Rows, threads: Executor) -> Iterator[Line]:
    usual = fit(held, threads, cases.SETTINGS)
    exact = fit(held, threads, replace(cases.SETTINGS, init=cases.truth(), accelerate=False))
    yield f"Full passes of a default fit, {held.facts.n:,} rows", str(usual.e_steps)
    yield (
        f"Its ℓ, less that of plain EM from the true parameters ({exact.e_steps} passes)",
        f"{usual.log_likelihood - exact.log_likelihood:+.1g}",
    )


def pass_time(held: Rows, threads: Executor, spread: Rows, dask: Executor) -> Line:
    runs = {
        "threads": cases.iteration(threads, held, cases.truth()),
        "dask": cases.iteration(dask, spread, cases.truth()),
    }
    times = interleaved(runs, repeats=11)
    ratio = times["dask"].median / times["threads"].median
    return (
        f"A pass on two one-thread Dask workers and on two threads, {held.facts.n:,} rows",
        f"{ratio:.2f} times: {times['dask']} and {times['threads']}",
    )


def killed_worker(rows: Rows, dask: DaskExecutor) -> Line:
    victims = [next(iter(dask.scheduler.client.cluster.workers.values())).pid]

    def kill(progress: Progress) -> None:
        if progress.stage == "em" and progress.iteration == 1 and victims:
            psutil.Process(victims.pop()).kill()

    calm, hit = fit(rows, dask, cases.SETTINGS), fit(rows, dask, cases.SETTINGS, kill)
    assert not victims
    change = abs(hit.log_likelihood - calm.log_likelihood)
    found = f"ℓ differs by {change:.1g}, parameters by {cases.gap(hit.mixture, calm.mixture):.1g}"
    return "A Dask worker killed after the first full iteration", found


def checks(folder: Path, n: int) -> Iterator[Line]:
    paths = {size: cases.write_parquet(folder / f"{size}.parquet", size) for size in (n // 10, n)}
    with open_dask("local", 2, 30) as dask, ThreadExecutor(2) as threads:
        scheduler = dask.scheduler.client.scheduler.address
        yield from same_fit(folder, paths[n // 10], n // 10, scheduler)
        yield client_memory(folder, paths, scheduler)
        held = read_dataset(Request([paths[n]], ReadOptions())).rows
        yield from passes(held, threads)
        spread = cases.on_dask(dask, paths[n])
        yield pass_time(held, threads, spread, dask)
        yield killed_worker(spread, dask)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large-file", action="store_true")
    parser.add_argument("--rows", type=int, help="default: 10 million, or 50 in the large file")
    parser.add_argument("--page", type=Path, default=DOCS / "performance.md")
    given = parser.parse_args()
    name, run, n = (
        ("large_file", large_file, 50) if given.large_file else ("large_data", checks, 10)
    )
    with tempfile.TemporaryDirectory() as folder:
        lines = list(run(Path(folder), given.rows or n * 1_000_000))
    publish(given.page, name, f"{table(HEADS, lines)}\n\n{machine('pyarrow', 'dask')}")


if __name__ == "__main__":
    main()
