"""The figures under "A study" in docs/performance.md. It needs 12 GB in the temporary folder."""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from scipy.optimize import linear_sum_assignment

from benchmarks.large_cases import workers
from benchmarks.support import DOCS, duration, machine, publish, table
from tools.simulate_study import write_study

_OPTIONS = [
    *("--spillover", "matrix.csv", "--transform", "arcsinh:150", "--linear", "FSC-A,SSC-A"),
    *("--where", "FSC-A > 10000", "--samples", "groups.csv", "--align", "--write-fcs", "gated"),
    *("--memory", "2GB", "--out", "out", "--quiet"),
]


def _run(folder: Path, *place: str) -> tuple[float, int]:
    """The whole command's seconds, and the peak memory of all that this process has started."""
    command = [sys.executable, "-m", "em_coordinator", "cluster", "samples", *_OPTIONS, *place]
    began, peak = time.perf_counter(), 0
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            started = psutil.Process().children(recursive=True)
            peak = max(peak, sum(each.memory_info().rss for each in started))
        time.sleep(0.1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - began, peak


def _largest_error(folder: Path) -> float:
    found = pd.read_csv(folder / "out/frequencies.csv").pivot(index="sample", columns="cluster")
    true = pd.read_csv(folder / "truth.csv").pivot(index="sample", columns="population")
    gaps = np.abs(found["share"].to_numpy()[:, None] - true["share"].to_numpy()[:, :, None])
    worst = gaps.max(axis=0)
    return float(worst[linear_sum_assignment(worst)].max())


def _on(place: str, folder: Path) -> tuple[float, int]:
    if place != "Two workers":
        return _run(folder, "--threads", "2", *["--dask", "local"] * (place == "Dask"))
    with workers(2, "--cache-mib", "128") as addresses:
        return _run(folder, "--workers", ",".join(addresses))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100, help="and a tenth as many")
    parser.add_argument("--events", type=int, default=200_000)
    parser.add_argument("--page", type=Path, default=DOCS / "performance.md")
    given, lines = parser.parse_args(), []
    counts = given.samples // 10, given.samples
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, str(count)) for count in counts]
        for folder, count in zip(folders, counts, strict=True):
            write_study(folder, count, given.events, markers=20)
        write_study(warm := Path(scratch, "warm"), 2, 2000)
        _run(warm)  # compiles the kernels
        for place in "Two threads", "Two workers", "Dask":
            (few, small), (many, large) = (_on(place, folder) for folder in folders)
            times = duration(few), duration(many), f"{many / few:.1f}"
            memory = f"{small / 1e9:.2f} GB", f"{large / 1e9:.2f} GB"
            lines.append([place, *times, *memory, f"{max(map(_largest_error, folders)):.1g}"])
            print(*lines[-1], file=sys.stderr)
    heads = [f"{what}, {count} samples" for what in ("Time", "Memory") for count in counts]
    heads = ["On", *heads[:2], "Ratio", *heads[2:], "Largest error of a share"]
    publish(given.page, "study", f"{table(heads, lines)}\n\n{machine('pyarrow', 'dask')}")


if __name__ == "__main__":
    main()
