"""The paper's experiment: the athletes on m = 1 to 20 threads, and on one to three machines.

    python -m benchmarks.paper [--repeats N] [--workers host1,host2,host3]

Every run races the same ten partitions with no burn-in, and then takes 100 steps of plain EM.
"""

import argparse
import statistics
import time
from contextlib import nullcontext

import numpy as np
from matplotlib.figure import Figure

from benchmarks.problems import fit, read
from benchmarks.scaling import local_workers
from benchmarks.support import DOCS, cores, interleaved, machine, publish, table
from em_coordinator.executors.cluster import ClusterExecutor
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.reading.examples import EXAMPLES

# Lee, McLachlan and Leemaqz, Table 1: seconds for m = 1 to 20 on four cores.
_R = """
    2310.82 1171.65 902.00 756.48 669.72 623.03 591.08 570.85 552.47 539.92
    532.29 544.34 551.34 565.21 580.05 593.98 603.16 609.62 613.66 615.02
"""
_MATLAB = """
    2635.69 1735.80 1115.17 952.46 854.23 768.07 706.83 664.17 643.54 625.11
    608.86 594.21 581.34 568.77 556.78 545.38 534.20 523.43 525.70 516.34
"""
PAPER = {"R": np.array(_R.split(), float), "MATLAB": np.array(_MATLAB.split(), float)}
PAPER_MACHINES = "", "2%", "4.5%"


def _timings(settings, repeats):
    """For each setting, its seconds in each repeat. All must give one clustering."""
    block, clusterings = read(EXAMPLES["ais"].path), set()

    def run(make, size, blocks):
        with make(size) as executor:
            began = time.perf_counter()
            options = {"starts": 10, "burn_in": 0, "max_iter": 100, "tol": 0, "accelerate": False}
            result = fit(block, 2, "cfust", executor, blocks=blocks, **options)
            seconds = time.perf_counter() - began
        clusterings.add(b"".join(each.posterior.argmax(axis=1).tobytes() for each in result.scored))
        return seconds

    runs = {number: lambda each=each: run(*each) for number, each in enumerate(settings)}
    run(*settings[-1])  # Every kernel gets loaded.
    seconds = np.array([timing.seconds for timing in interleaved(runs, repeats).values()])
    if len(clusterings) != 1:
        raise SystemExit("The runs gave different clusterings.")
    return seconds


def _saved(seconds):
    return 100 * (1 - seconds / seconds[0])


def _mean_and_sd(values, digits):
    return f"{statistics.mean(values):.{digits}f} ± {statistics.stdev(values):.{digits}f}"


def _draw(seconds, path):
    figure, m = Figure(figsize=(7, 5.5), layout="constrained"), np.arange(1, len(seconds) + 1)
    top, bottom = figure.subplots(2, sharex=True)
    for axes, values in (top, seconds), (bottom, _saved(seconds)):
        mean, sd = values.mean(axis=1), values.std(axis=1, ddof=1)
        axes.plot(m, mean, "o-", color="#0072B2", label=f"ours, {len(cores())} cores")
        axes.fill_between(m, mean - sd, mean + sd, color="#0072B2", alpha=0.2)
    for (name, theirs), colour in zip(PAPER.items(), ("#D55E00", "#009E73"), strict=True):
        top.plot(m, theirs, ".--", color=colour, label=f"the paper's {name}, 4 cores")
        bottom.plot(m, _saved(theirs), ".--", color=colour)
    top.set(yscale="log", ylabel="Time (s)")
    top.legend()
    bottom.set(xlabel="Threads and blocks, m", ylabel="Time saved (%)", xticks=m)
    figure.savefig(path, dpi=90)


def measure(repeats: int, hosts: list[str] | None = None) -> str:
    threads = _timings([(ThreadExecutor, m, m) for m in range(1, 21)], repeats)
    _draw(threads, DOCS / "images" / "paper.png")
    rows = [
        [m + 1, _mean_and_sd(threads[m], 3), _mean_and_sd(_saved(threads)[m], 0)]
        + [f"{value[m]:.0f}" for theirs in PAPER.values() for value in (theirs, _saved(theirs))]
        for m in range(len(threads))
    ]
    with nullcontext(hosts) if hosts else local_workers(3) as names:
        machines = _timings(
            [(ClusterExecutor, names[: k + 1], None) for k in range(len(names))], repeats
        )
    kind = "Machines" if hosts else "One-thread workers on this machine"
    paper = [*PAPER_MACHINES, *[""] * len(machines)]
    lines = [
        [k + 1, _mean_and_sd(each, 3), _mean_and_sd(_saved(machines)[k], 0), paper[k]]
        for k, each in enumerate(machines)
    ]
    return "\n\n".join(
        [
            table(
                ["m", "Ours (s)", "Saved (%)", "R (s)", "Saved (%)", "MATLAB (s)", "Saved (%)"],
                rows,
            ),
            table([kind, "Ours (s)", "Saved (%)", "Saved in the paper"], lines),
            f"Mean ± sd of {repeats} repeats. Every run gave the same clustering. "
            + machine("grpcio"),
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--workers", type=lambda text: text.split(","), help="your own hosts")
    given = parser.parse_args()
    publish(DOCS / "performance.md", "paper", measure(max(given.repeats, 2), given.workers))
