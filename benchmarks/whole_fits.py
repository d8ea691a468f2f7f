"""Whole default fits on one core, from call to return, beside scikit-learn and mclust."""

import time
import timeit
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.problems import labelled, simulated
from benchmarks.support import Timing, cores, duration, interleaved, pinned, table
from multinode_em import FiniteMixture, read_example

_LARGE_ROWS = 500_000  # From here scikit-learn has its default of one start, and mclust is spared.
_LETTERS = {"full": "VVV", "diag": "VVI"}


def _tables(folder: Path | None) -> Iterator[tuple[str, np.ndarray, int, str]]:
    yield "iris", read_example("iris").rows, 3, "full"
    yield "ais", read_example("ais").rows, 2, "full"
    for name, rows, classes in labelled(folder, "wine27", "olive", "d31", "spleen", "hipc-1228"):
        yield name, rows, classes.max() + 1, "full"
    for n, p, g, form in (600, 30, 3, "full"), (1000, 128, 4, "diag"), (1_000_000, 10, 8, "full"):
        rows = simulated("normal", n, p, g, gap=6).block.rows
        yield "simulated" + ", `diag`" * (form == "diag"), rows, g, form


def _seconds(model, rows) -> float:
    began = time.perf_counter()
    model.fit(rows)
    return time.perf_counter() - began


def _signed(value: float) -> str:
    return f"{value:z,.2f}".replace("-", "−")


def _against(theirs: Timing, ours: Timing) -> str:
    return f"{duration(theirs.median)}: {theirs.median / ours.median:.1f}×"


def _fit(name: str, rows: np.ndarray, g: int, form: str, repeats: int) -> list[object]:
    is_large = len(rows) >= _LARGE_ROWS
    ours = FiniteMixture(g, family="normal", covariance_type=form, n_jobs=1).fit(rows)
    theirs = GaussianMixture(g, covariance_type=form, n_init=1 if is_large else 10, random_state=0)
    found = interleaved({m: partial(_seconds, m, rows) for m in (ours, theirs)}, repeats)
    line = [name, f"{len(rows):,} × {rows.shape[1]}", g, found[ours], _signed(ours.log_likelihood_)]
    line += [
        _against(found[theirs], found[ours]),
        _signed(theirs.score(rows) * len(rows) - ours.log_likelihood_),
    ]
    if is_large or not peers.has_r_package("mclust"):
        return [*line, "not run", ""]
    result = peers.mclust(rows, [g], _LETTERS[form])
    gap = _signed(result.log_likelihood - ours.log_likelihood_) if result.g else "no fit"
    return [*line, _against(Timing([result.seconds]), found[ours]), gap]


def _one_row() -> str:
    rows = read_example("iris").rows
    ours, theirs = (
        duration(min(timeit.repeat(partial(model.predict, rows[:1]), number=100, repeat=9)) / 100)
        for model in (FiniteMixture(3, family="normal").fit(rows), GaussianMixture(3).fit(rows))
    )
    return f"`predict` for one row of iris takes {ours}, and scikit-learn's {theirs}."


def normal_fits(folder: Path | None, repeats: int) -> str:
    with pinned(cores()[:1]), threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        lines, note = [_fit(*each, repeats) for each in _tables(folder)], _one_row()
    heads = ["Data", "n × p", "g", "Ours", "Our ℓ"]
    heads += ["scikit-learn", "Its ℓ, less ours", "mclust", "Its ℓ, less ours"]
    skipped = "" if folder else " The labelled tables are skipped: name them with `--labelled`."
    return f"{table(heads, lines)}\n\n{note}{skipped}"


def searches(folder: Path | None, repeats: int) -> str:
    tables = {name: read_example(name).rows for name in ("iris", "ais")}
    tables |= {name: rows for name, rows, _ in labelled(folder, "wine13", "olive")}
    lines = []
    with pinned(cores()[:1]), threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for name, rows in tables.items():
            ours = FiniteMixture(range(1, 10), family="normal", covariance_type="all", n_jobs=1)
            timing = Timing([_seconds(ours, rows) for _ in range(1 + repeats)][1:])
            best = f"{ours.bic(rows):,.1f} ({ours.covariance_type_}, g = {ours.n_components_})"
            theirs = ["not installed", ""]
            if peers.has_r_package("mclust"):
                result = peers.mclust(rows, range(1, 10))
                theirs[0] = _against(Timing([result.seconds]), timing)
                theirs[1] = f"{result.bic:,.1f} ({result.form}, g = {result.g})"
            lines.append([name, timing, best, *theirs])
    return table(["Data", "Ours", "Our BIC", "mclust", "Its BIC"], lines)


def other_families(folder: Path | None, repeats: int) -> str:
    ais, geyser = read_example("ais").rows, read_example("geyser").rows
    cases = [("ais", ais, 2, family) for family in ("t", "skew-t", "cfust")]
    cases += [("geyser", geyser, 3, "cfust")]
    for name, rows, classes in labelled(folder, "spleen"):
        cases += [(name, rows, classes.max() + 1, family) for family in ("t", "skew-t", "cfust")]
    lines = []
    with pinned(cores()[:1]), warnings.catch_warnings(action="ignore"):
        for name, rows, g, family in cases:
            FiniteMixture(2, family=family, max_iter=2, n_jobs=1).fit(rows[:200])
            model = FiniteMixture(g, family=family, n_jobs=1)
            timing = Timing([_seconds(model, rows) for _ in range(repeats if g < 4 else 1)])
            shape = f"`{family}`, g = {g}, q = {model.skews_.shape[2]}"
            lines.append([name, shape, timing, _signed(model.log_likelihood_)])
    return table(["Data", "Model", "Ours", "Our ℓ"], lines)
