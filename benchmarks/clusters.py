"""How well and how soon `cluster` finds known classes, beside mclust and FlowSOM."""

import multiprocessing
import resource
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix

from benchmarks import peers
from benchmarks.problems import labelled
from benchmarks.support import cores, duration, pinned, table
from multinode_em import MixtureClustering

_TABLES = "iris", "ais", "olive", "wine13", "wine27", "coffee", "ecoli"
_SHAPES = "r15", "d31", "s2", "unbalance"
_SAMPLES = "dlbcl", "spleen", "hipc-1228", "samusik", "euroflow-1", "euroflow-3"
_SEEDS = 3


def _scores(classes: np.ndarray, clusters: np.ndarray) -> list[float]:
    classes, clusters = classes[classes >= 0], clusters[classes >= 0]
    counts = contingency_matrix(classes, clusters)
    f1 = 2 * counts / (counts.sum(axis=1, keepdims=True) + counts.sum(axis=0))
    matched = f1[linear_sum_assignment(f1, maximize=True)]
    return [adjusted_rand_score(classes, clusters), matched.sum() / len(counts)]


def _ours(rows: np.ndarray, classes: np.ndarray, seed: int = 0) -> list[float]:
    """Both scores given k; both without; the number found; and the seconds that that took."""
    given = MixtureClustering(classes.max() + 1, random_state=seed, n_jobs=1).fit_predict(rows)
    began = time.perf_counter()
    found = MixtureClustering(random_state=seed, n_jobs=1).fit(rows)
    seconds = time.perf_counter() - began
    return [*_scores(classes, given), *_scores(classes, found.labels_), found.n_clusters_, seconds]


def _flowsom(python: Path | None, rows: np.ndarray, classes: np.ndarray, seeds: int) -> np.ndarray:
    """The means of both scores and both times."""
    if python is None:
        return np.full(4, np.nan)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "rows.npy"), rows)
        script = Path(__file__).with_name("run_flowsom.py")
        subprocess.run(
            [python, script, path, str(classes.max() + 1), str(seeds)],
            check=True,
            capture_output=True,
        )
        return np.mean([[*_scores(classes, each[2:]), *each[:2]] for each in np.load(path)], axis=0)


def _mclust(rows: np.ndarray, classes: np.ndarray) -> list[float]:
    if not peers.has_r_package("mclust"):
        return [np.nan] * 3
    given, free = (peers.mclust(rows, each) for each in ([classes.max() + 1], range(1, 10)))
    return [*(_scores(classes, each.clusters)[0] for each in (given, free)), free.seconds]


def _table(heads: list[str], forms: list[str], figures: dict[str, list[float]]) -> str:
    """Each cell takes as many figures as its form has places."""
    lines = []
    for name, values in (figures | {"**Mean**": np.mean([*figures.values()], axis=0)}).items():
        rest = iter(values)
        cells = [form.format(*(next(rest) for _ in range(form.count("{")))) for form in forms]
        lines.append([name, *("not run" if "nan" in cell else cell for cell in cells)])
    return table(["Data", *heads], lines)


def measure(folder: Path | None, flowsom: Path | None) -> str:
    if folder is None:
        return "Skipped: name the folder of the tables with `--labelled`."
    small, large = {}, {}
    with pinned(cores()[:1]):
        for name, rows, classes in labelled(folder, *_TABLES):
            given, _, free, _, count, seconds = _ours(rows, classes)
            small[name] = [classes.max() + 1, given, free, count, seconds, *_mclust(rows, classes)]
        shapes = [
            f"{_ours(rows, classes)[4]} of {classes.max() + 1} in {name}"
            for name, rows, classes in labelled(folder, *_SHAPES)
        ]
        for name, rows, classes in labelled(folder, *_SAMPLES):
            ours = np.mean([_ours(rows, classes, seed) for seed in range(_SEEDS)], axis=0)
            large[name] = [classes.max() + 1, *ours, *_flowsom(flowsom, rows, classes, _SEEDS)]
    whole, one, two, seconds = "{:.0f}", "{:.3f}", "{:.3f}; {:.3f}", "{:.2f} s"
    parts = [
        _table(
            ["k", "ARI given k", "Choosing", "Found", "Time", "mclust given k", "Choosing", "Time"],
            [whole, one, one, whole, seconds, one, one, seconds],
            small,
        ),
        _table(
            ["k", "ARI; F1 given k", "Choosing", "Found", "Time", "FlowSOM given k", "Time"],
            [whole, two, two, whole, seconds, two, "{:.2f} s ({:.2f})"],
            large,
        ),
        f"In the synthetic sets it counts {', '.join(shapes)}.",
    ]
    return "\n\n".join(parts)


def _events(n: int) -> tuple[np.ndarray, np.ndarray]:
    rng, shares = np.random.default_rng(0), 0.7 ** np.arange(20)
    centres, classes = (
        4.0 * (rng.random((20, 30)) < 0.3),
        rng.choice(20, n, p=shares / shares.sum()),
    )
    rows = rng.standard_gamma(6, (n, 30))
    rows *= 0.25
    for k, centre in enumerate(centres):  # in place, so that the peak of memory is the fit's
        for first in range(0, n, 100_000):
            rows[first : first + 100_000][classes[first : first + 100_000] == k] += centre
    return rows, classes


def _on_events(n: int) -> list[str]:
    rows, classes = _events(n)
    MixtureClustering(n_jobs=1).fit(rows[:20_000])
    began = time.perf_counter()
    found = MixtureClustering(n_jobs=1).fit(rows)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    quality = "{:.3f}; {:.3f}".format(*_scores(classes, found.labels_))
    sizes = (f"{size / 1e9:.2f} GB" for size in (rows.nbytes, 1024 * peak))
    return [f"{n:,}", *sizes, duration(seconds), str(found.n_clusters_), quality]


def growth(flowsom: Path | None) -> str:
    lines = []
    with pinned(cores()[:1]):
        for n in 1_000_000, 10_000_000:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                lines.append([*pool.submit(_on_events, n).result(), "not run"])
        if flowsom is not None:
            theirs = _flowsom(flowsom, *_events(1_000_000), 1)
            lines[0][-1] = "{:.3f}; {:.3f} in {:.0f} s ({:.0f})".format(*theirs)
    heads = ["Events", "Data", "Peak memory", "Time", "Found", "ARI; F1", "FlowSOM given k"]
    return table(heads, lines)
