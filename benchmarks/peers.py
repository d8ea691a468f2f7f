"""Other programs: the seconds of one iteration, without their set-up; and mclust's whole run."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.problems import Problem


@cache
def has_r_package(name: str) -> bool:
    probe = ["Rscript", "-e", f'quit(status = !nzchar(system.file(package = "{name}")))']
    return (
        bool(shutil.which("Rscript")) and subprocess.run(probe, capture_output=True).returncode == 0
    )


def is_installed(peer: str) -> bool:
    if peer.startswith("EMMIX"):
        return has_r_package(peer)
    return importlib.util.find_spec({"scikit-learn": "sklearn"}.get(peer, peer)) is not None


def r_seconds(package: str, problem: Problem, rows: int, iterations: int) -> float:
    """From the problem's own start. Only the first rows are used, and the time is scaled up."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "rows"), problem.block.rows[:rows])
        for name, array in zip(
            ("weights", "mu", "sigma", "delta", "nu"), problem.start.arrays, strict=True
        ):
            np.savetxt(Path(folder, name), array.reshape(len(array), -1))
        command = ["Rscript", Path(__file__).with_suffix(".R"), package, folder, str(iterations)]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return float(output.split()[-1]) * len(problem.block) / rows


class Mclust(NamedTuple):
    seconds: float
    g: int  # 0 if it found no fit
    form: str
    log_likelihood: float
    bic: float  # smaller is better
    clusters: np.ndarray


def mclust(rows: np.ndarray, components: Iterable[int], form: str = "") -> Mclust:
    """Its default run, over these numbers of components, and over all forms or this one."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "rows"), rows)
        script, counts = Path(__file__).with_name("mclust.R"), ",".join(map(str, components))
        command = ["Rscript", script, Path(folder, "rows"), counts, form or "all"]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    seconds, g, form, likelihood, bic, *clusters = output.split()
    figures = float(likelihood), -float(bic)
    return Mclust(float(seconds), int(g), form, *figures, np.array(clusters, dtype=int))


def _difference(run, iterations: int) -> float:
    def seconds(count: int) -> float:
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            run(count)
        return time.perf_counter() - began

    return (seconds(1 + iterations) - seconds(1)) / iterations


def scikit_learn_seconds(problem: Problem, iterations: int) -> float:
    from sklearn.mixture import GaussianMixture

    start = problem.start
    given = {
        "weights_init": start.weights,
        "means_init": start.mu,
        "precisions_init": np.linalg.inv(start.sigma),
    }
    return _difference(
        lambda count: GaussianMixture(
            start.g, max_iter=count, tol=0, init_params="random_from_data", **given
        ).fit(problem.block.rows),
        iterations,
    )


def student_seconds(problem: Problem, iterations: int) -> float:
    from studenttmixture import EMStudentMixture

    def run(count: int) -> None:
        model = EMStudentMixture(problem.start.g, 1e-300, max_iter=count, fixed_df=False, df=8.0)
        start, scale = problem.start, np.ascontiguousarray(problem.start.sigma.transpose(1, 2, 0))
        roots = np.ascontiguousarray(start.sigma_root.transpose(1, 2, 0))
        model.initialize_params = lambda *_: (start.mu.copy(), scale, start.weights.copy(), roots)
        model.fitting_restart(problem.block.rows, 0)

    return _difference(run, iterations)


def multiply_seconds(problem: Problem) -> float:
    """How long BLAS takes for 2p² operations a row and component, at its best rate."""
    size = 1536
    matrix, best = np.ones((size, size)), np.inf
    for _ in range(3):
        began = time.perf_counter()
        matrix @ matrix
        best = min(best, time.perf_counter() - began)
    return best / (2 * size**3) * 2 * problem.start.p**2 * problem.cells
