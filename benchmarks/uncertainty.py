"""Measure the figures on docs/uncertainty.md: coverage, the test's size, the bootstrap's time.

The first two are seeded, and do not depend on the machine's speed.
"""

import argparse
import itertools
import math
import subprocess
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import peers
from benchmarks.support import DOCS, cores, interleaved, machine, pinned, publish, table
from multinode_em import FiniteMixture, cfust, compare, read_example

_REPLICATES = 999
_QUANTITIES = "weight", "mu", "sigma", "delta", "nu", "mean"
_WANTED = 0.92, 0.975
_TEST_REPLICATES = 19  # the fewest with which a test at 5% is exact

_WEIGHTS = 0.6, 0.4
_MU = np.array([[0.0, 0.0], [4.0, 3.0]])
_SIGMA = np.array([[[1.0, 0.3], [0.3, 0.8]], [[0.7, -0.2], [-0.2, 1.2]]])
_DELTA = np.array([[[-2.0, 0.3], [-0.6, -1.8]], [[2.0, -0.4], [0.5, 2.0]]])


class Case(NamedTuple):
    family: str
    n: int
    q: int = 0
    nu: float = math.inf
    form: str = "full"
    holes: float = 0.0  # the share of rows that lack a cell
    bootstrap: int | None = None
    skew: float = 1.0  # a factor on delta
    remark: str = ""

    @property
    def laws(self) -> list[cfust]:
        delta = self.skew * _DELTA[:, :, : self.q]
        delta = delta * np.eye(2) if self.family.startswith("unrestricted") else delta
        sigma = _SIGMA if self.form == "full" else [_SIGMA[0], 1.5 * _SIGMA[0][::-1, ::-1]]
        return [cfust(*each, self.nu) for each in zip(_MU, sigma, delta, strict=True)]

    def truth(self) -> Iterator[dict[tuple, float]]:
        """For each component, by parameter, row and column."""
        for weight, law in zip(_WEIGHTS, self.laws, strict=True):
            values = {("weight", None, None): weight, ("nu", None, None): self.nu}
            for i, name in enumerate(("V1", "V2")):
                values |= {("mu", name, None): law.mu[i], ("mean", name, None): law.mean()[i]}
                values |= {("sigma", name, f"V{j + 1}"): law.sigma[i, j] for j in range(2)}
                values |= {("delta", name, j): law.delta[i, j] for j in range(self.q)}
            yield values

    def rows(self, rng: np.random.Generator) -> np.ndarray:
        sizes = rng.multinomial(self.n, _WEIGHTS)
        parts = (law.rvs(size, rng) for law, size in zip(self.laws, sizes, strict=True))
        rows = np.vstack([*parts])
        gaps = np.flatnonzero(rng.random(self.n) < self.holes)
        rows[gaps, rng.integers(2, size=len(gaps))] = np.nan
        return rows


CASES = (
    Case("normal", 300),
    Case("normal", 500, form="VEV", holes=0.2, remark="VEV, holes in 20% of rows"),
    Case("t", 600, nu=5),
    Case("skew-normal", 1000, q=1),
    Case("skew-t", 1000, q=1, nu=6),
    Case("unrestricted-skew-t", 2000, q=2, nu=6),
    Case("cfust", 3000, q=2, nu=6),
    Case("skew-normal", 500, q=1, skew=0, remark="no true skewness"),
    Case("cfust", 300, q=2, nu=6, skew=2, remark="mostly on the bound"),
    Case("normal", 300, bootstrap=199, remark="199 replicates"),
    Case("skew-t", 1000, q=1, nu=6, bootstrap=99, remark="99 replicates"),
)


def _hits(case: Case, seed: int) -> Iterator[tuple[str, float]]:
    """For each interval: 1 if it covers the truth, 0 if not, and NaN if it is withheld."""
    rows, truth = case.rows(np.random.default_rng([seed, case.n])), list(case.truth())
    model = FiniteMixture(2, family=case.family, covariance_type=case.form, n_jobs=1).fit(rows)
    true_components = np.argsort(np.argsort(model.means_.sum(axis=1)))
    for each in model.intervals(rows, bootstrap=case.bootstrap):
        k, column = each["component"], each["column"]
        if each["parameter"] == "delta":  # Its columns have no order of their own.
            column = _true_columns(model.skews_[k], case.laws[true_components[k]].delta)[column]
        value = truth[true_components[k]][each["parameter"], each["row"], column]
        covers = each["lower"] <= value <= each["upper"]
        yield each["parameter"], math.nan if math.isnan(each["lower"]) else covers


def _true_columns(delta: np.ndarray, true: np.ndarray) -> tuple[int, ...]:
    orders = itertools.permutations(range(delta.shape[1]))
    return min(orders, key=lambda order: np.linalg.norm(delta - true[:, order]))


def _covered(hits: list[float]) -> str:
    if not hits:
        return ""
    if (withheld := np.isnan(hits).mean()) == 1:
        return "(100%)"
    text = f"{(share := np.nanmean(hits)):.1%}"
    text = text if _WANTED[0] <= share <= _WANTED[1] else f"**{text}**"
    return text + f" ({withheld:.0%})" * bool(withheld >= 0.005)


def coverage(data_sets: int, cases: tuple[Case, ...] = CASES) -> str:
    lines = []
    for case in cases:
        hits = defaultdict(list)
        # Those with a skewed bootstrap cost a hundred fits each.
        count = data_sets // 4 if case.bootstrap and case.q else data_sets
        with warnings.catch_warnings(action="ignore"):
            for seed in range(count):
                for quantity, hit in _hits(case, seed):
                    hits[quantity].append(hit)
        name = f"`{case.family}`" + f", {case.remark}" * bool(case.remark)
        lines.append([name, f"{case.n:,}", count, *(_covered(hits[each]) for each in _QUANTITIES)])
    return table(["Model", "n", "Data sets", *(f"`{each}`" for each in _QUANTITIES)], lines)


def size(data_sets: int) -> str:
    lines = []
    for family, nu, g, n in (
        ("normal", math.inf, 1, 100),
        ("normal", math.inf, 2, 200),
        ("t", 5, 1, 200),
    ):
        case, found = Case(family, n, nu=nu), []
        for seed in range(data_sets):
            rng = np.random.default_rng([seed, g])
            rows = case.rows(rng) if g == 2 else case.laws[0].rvs(n, rng)
            options = {"family": family, "random_state": seed, "n_jobs": 1}
            with warnings.catch_warnings(action="ignore"):
                found.append(compare(rows, g, bootstrap=_TEST_REPLICATES, **options)[0]["p_value"])
        p = np.array([each for each in found if not math.isnan(each)])
        shares = (f"{(p <= level + 1e-9).mean():.1%}" for level in (0.05, 0.1, 0.5))
        lines.append(
            [f"`{family}`", f"{g} against {g + 1}", n, f"{len(p)} of {data_sets}", *shares]
        )
    return table(
        ["Model", "Test", "n", "Data sets tested", "p ≤ 0.05", "p ≤ 0.1", "p ≤ 0.5"], lines
    )


def _mclust_seconds(rows: np.ndarray) -> float:
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "rows"), rows)
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, str(_REPLICATES)]
        return float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def bootstrap_time(repeats: int) -> str:
    rows = read_example("faithful").rows
    model = FiniteMixture(2, family="normal", n_jobs=1).fit(rows)
    model.intervals(rows, bootstrap=99)  # It loads its code on first use, as mclust does.

    def ours() -> float:
        began = time.perf_counter()
        model.intervals(rows, bootstrap=_REPLICATES)
        return time.perf_counter() - began

    runs = {"ours": ours}
    if has_peer := peers.has_r_package("mclust"):
        runs["mclust"] = lambda: _mclust_seconds(rows)
    with pinned(cores()[:1]):
        found = interleaved(runs, repeats)
    text = f"On one core, {_REPLICATES} replicates of two normal components on faithful take "
    text += f"{found['ours']}. "
    if has_peer:
        ratio = found["ours"].median / found["mclust"].median
        text += f"That is {ratio:.2f} times the {found['mclust']} of mclust's `MclustBootstrap`."
    else:
        text += "The comparison with mclust is skipped: install R and its package mclust."
    return f"{text}\n{machine()}"


def main() -> None:
    sections = {
        "coverage": lambda: coverage(given.data_sets),
        "size": lambda: size(given.data_sets // 2),
        "bootstrap-time": lambda: bootstrap_time(given.repeats),
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.uncertainty", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(sections), default=list(sections))
    parser.add_argument("--data-sets", type=int, default=400)
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    for name in given.only:
        publish(DOCS / "uncertainty.md", name, sections[name]())


if __name__ == "__main__":
    main()
