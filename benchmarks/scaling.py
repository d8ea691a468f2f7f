"""What a second core, a second worker and ten times the rows do."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks.problems import athletes, simulated
from benchmarks.support import cores, interleaved, pinned, table
from em_coordinator.executors.cluster import ClusterExecutor
from em_coordinator.executors.threads import ThreadExecutor


@contextmanager
def local_workers(count: int) -> Iterator[list[str]]:
    """One-thread workers on loopback, each held to a core of its own while cores last."""
    command = [
        sys.executable,
        "-m",
        "em_worker",
        "--host",
        "127.0.0.1",
        "--port",
        "0",
        "--threads",
        "1",
        "--quiet",
    ]
    with ExitStack() as stack:
        processes = []
        for number in range(count):
            with pinned([cores()[number % len(cores())]]):
                process = stack.enter_context(
                    subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
                )
            stack.callback(process.terminate)
            processes.append(process)
        yield [process.stdout.readline().split()[-1] for process in processes]


def second_core(repeats: int) -> str:
    if len(cores()) < 2:
        return "Skipped: this needs two cores."
    problems = {
        "ais": (athletes(), 200),
        "t, n = 1,000,000, p = 10, g = 8": (simulated("t", 1_000_000, 10, 8), 10),
        "cfust, n = 100,000, p = 3, g = 4": (simulated("cfust", 100_000, 3, 4), 8),
    }
    rows = []
    with pinned(cores()[:2]), local_workers(2) as names:
        kinds = {
            "threads": (ThreadExecutor, 1, 2),
            "one-core workers": (ClusterExecutor, names[:1], names),
        }
        for kind, (make, one, two) in kinds.items():
            for name, (problem, iterations) in problems.items():
                with make(one) as single, make(two) as double:
                    runs = {
                        size: partial(problem.pass_seconds, each, iterations)
                        for size, each in (("one", single), ("two", double))
                    }
                    interleaved(runs, 1)  # The workers get their rows.
                    found = interleaved(runs, repeats)
                saved = 1 - found["two"].median / found["one"].median
                rows.append([name, kind, found["one"], found["two"], f"{saved:.0%}"])
    return table(["A pass of", "On", "One", "Two", "Time saved"], rows)


def _peak_bytes(rows) -> int:
    """Of the whole command, sampled every few milliseconds."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "rows.npy"), rows)
        command = [
            sys.executable,
            "-m",
            "em_coordinator",
            "fit",
            "rows.npy",
            "-g",
            "4",
            "--family",
            "t",
            "--quiet",
        ]
        process, peak = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL), 0
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.005)
        if process.wait():
            raise RuntimeError("The fit failed.")
    return peak


def more_rows(repeats: int) -> str:
    problems = {n: simulated("t", n, 10, 4) for n in (500_000, 5_000_000)}
    with pinned(cores()[:1]), ThreadExecutor(1) as executor:
        runs = {n: partial(each.pass_seconds, executor, 5) for n, each in problems.items()}
        found = interleaved(runs, repeats)
    rows = []
    for n, problem in problems.items():
        data = problem.block.rows
        sizes = (f"{size / 1e6:,.0f} MB" for size in (data.nbytes, _peak_bytes(data)))
        rows.append([f"{n:,}", found[n], *sizes])
    small, large = (timing.median for timing in found.values())
    heads = ["Rows (t, p = 10, g = 4)", "A pass", "Data", "Peak memory of `fit`"]
    note = f"Ten times the rows take {large / small:.1f} times as long."
    return f"{table(heads, rows)}\n\n{note}"
