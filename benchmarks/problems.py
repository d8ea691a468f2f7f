"""The data of the benchmarks, and our own side of each comparison."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from em_coordinator.data.dataset import Dataset, default_names
from em_coordinator.data.rows import HeldRows
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.search import run_search
from em_coordinator.fitting.settings import Settings
from em_coordinator.reading.examples import EXAMPLES
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.request import Request, read_dataset
from em_shared.block import Block
from em_shared.distribution import draw
from em_shared.families import FAMILIES
from em_shared.mixture import Mixture
from multinode_em import read_table


def fit(block, g, family, executor=None, **options):
    dataset = Dataset(default_names(block.rows.shape[1]), HeldRows(block))
    settings = Settings((g,), (FAMILIES[family],), **options)
    if executor is not None:
        return run_search(dataset, settings, executor).best
    with ThreadExecutor() as threads:
        return run_search(dataset, settings, threads).best


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows, and the start from which every program iterates."""

    family: str
    block: Block
    start: Mixture

    @cached_property
    def cells(self) -> int:
        return len(self.block) * self.start.g

    def plain_em(self, executor, iterations, **options):
        options |= {"init": self.start, "max_iter": iterations, "tol": 0, "accelerate": False}
        return fit(self.block, self.start.g, self.family, executor, **options)

    def pass_seconds(self, executor, iterations, **options) -> float:
        """An E-step, its M-step and all that the loop adds."""
        result = self.plain_em(executor, iterations, **options)
        return result.seconds["em"] / result.e_steps


def read(path, **options) -> Block:
    return read_dataset(Request([path], ReadOptions(**options))).preview


def labelled(folder: Path | None, *names: str) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Those of these tables that the folder has, with each row's class from 0, or else -1."""
    for name in names:
        for path in folder.glob(f"{name}.csv*") if folder else ():
            found = read_table(path, truth="class")
            known = sorted({each for each in found.truth if each is not None})
            codes = {each: code for code, each in enumerate(known)}
            yield name, found.rows, np.array([codes.get(each, -1) for each in found.truth])


def athletes() -> Problem:
    """From 30 iterations into a fit, where the integrals are as hard as they stay."""
    block = read(EXAMPLES["ais"].path)
    start = fit(block, 2, "cfust", starts=1, burn_in=0, max_iter=30, accelerate=False).mixture
    return Problem("cfust", block, start)


def simulated(family: str, n: int, p: int, g: int, gap: float = 0) -> Problem:
    """Without a `gap`, neighbours overlap: their centres are some four deviations apart."""
    rng, kind = np.random.default_rng(0), FAMILIES[family]
    q = kind.skew_rank(p)
    roots = np.eye(p) + 0.3 * rng.standard_normal((g, p, p)) / math.sqrt(p)
    mixture = Mixture(
        np.full(g, 1 / g),
        rng.standard_normal((g, p)) * (gap or (4 if q else 3)) / math.sqrt(p),
        roots @ roots.mT,
        1.5 * (np.eye(p, q) + 0.4 * rng.standard_normal((g, p, q))),
        np.full(g, kind.nu or 8.0),
    )
    return Problem(family, Block(draw(mixture, n, rng)[0]), mixture)
