"""A pass over the data on one core, beside other programs."""

import subprocess
import sys
import tempfile
import time
from functools import partial

from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks import peers
from benchmarks.problems import athletes, simulated
from benchmarks.support import Timing, cores, duration, interleaved, pinned, table
from em_coordinator.executors.threads import ThreadExecutor

_LISTED_AIS_SECONDS = 400.0  # an iteration of EMMIXcskew, for machines that do not have it


def _times(value: float) -> str:
    return f"{value:,.0f}×" if value >= 100 else f"{value:.1f}×"


def _comparison(work, problem, iterations, peer, theirs, repeats, executor, show=_times):
    runs = {"ours": partial(problem.pass_seconds, executor, iterations)}
    if peer == "BLAS" or peers.is_installed(peer):
        runs["theirs"] = partial(theirs, problem)
    runs["ours"]()
    found = interleaved(runs, repeats)
    ours, other = found["ours"], found.get("theirs")
    ratio = show(other.median / ours.median) if other else ""
    each = duration(ours.median / problem.cells)
    return [work, ours, each, peer, other or "not installed", ratio]


def _whole_fit_seconds() -> float:
    """The command from start to exit, as `make demo` runs it."""
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "em_coordinator",
            "fit",
            "--example",
            "ais",
            "--out",
            folder,
        ]
        began = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - began


def on_the_athletes(repeats: int, with_r: bool) -> str:
    problem, peer = athletes(), None
    with pinned(cores()[:1]), ThreadExecutor(1) as executor:
        error = problem.plain_em(executor, 1).trace_error
        ours = [problem.pass_seconds(executor, 100) for _ in range(repeats)]
        if with_r and peers.is_installed("EMMIXcskew"):
            peer = Timing([peers.r_seconds("EMMIXcskew", problem, len(problem.block), 1)])
        ours += [problem.pass_seconds(executor, 100) for _ in range(repeats)]
    with pinned(cores()[:2]):
        whole = Timing([_whole_fit_seconds() for _ in range(repeats + 1)][1:])
    theirs = peer.median if peer else _LISTED_AIS_SECONDS
    rows = [
        ["An iteration of EMMIXcskew, one core", peer or "not run: 400 s is assumed", ""],
        [
            f"An iteration of ours, one core; ℓ has a standard error of {error:.2f}",
            Timing(ours),
            _times(theirs / Timing(ours).median),
        ],
        [
            "Our whole default fit, two cores, from typing the command to its exit",
            whole,
            _times(theirs / whole.median),
        ],
    ]
    return table(["ais: cfust, g = 2, q = 11", "Time", "Ratio"], rows)


def on_simulated_rows(repeats: int) -> str:
    cskew = partial(peers.r_seconds, "EMMIXcskew", rows=1000, iterations=1)
    skew = partial(peers.r_seconds, "EMMIXskew", rows=100_000, iterations=4)
    student = partial(peers.student_seconds, iterations=2)
    sklearn = partial(peers.scikit_learn_seconds, iterations=2)
    cases = [
        ("cfust", 100_000, 2, 4, 10, "EMMIXcskew", cskew),
        ("cfust", 100_000, 3, 4, 5, "EMMIXcskew", cskew),
        ("skew-t", 100_000, 3, 4, 50, "EMMIXskew", skew),
        ("t", 500_000, 10, 8, 10, "studenttmixture", student),
        ("normal", 500_000, 10, 8, 10, "scikit-learn", sklearn),
        ("normal", 200_000, 32, 8, 5, "BLAS", peers.multiply_seconds),
        ("normal", 1_000_000, 1, 4, 20, "scikit-learn", sklearn),
        ("normal", 20_000, 200, 4, 3, "scikit-learn", sklearn),
    ]
    rows = []
    with pinned(cores()[:1]), threadpool_limits(1), ThreadExecutor(1) as executor:
        for family, n, p, g, iterations, peer, theirs in cases:
            work, show = (
                f"{family}, n = {n:,}, p = {p}, g = {g}",
                "{:.0%}".format if peer == "BLAS" else _times,
            )
            problem = simulated(family, n, p, g)
            rows.append(
                _comparison(work, problem, iterations, peer, theirs, repeats, executor, show)
            )
    kernels = {each.get("architecture") for each in threadpool_info() if each["user_api"] == "blas"}
    heads = ["Work", "Our pass", "A row and component", "Against", "Theirs", "Ratio"]
    return f"{table(heads, rows)}\n\nBLAS runs its {' and '.join(map(str, kernels))} kernels."
