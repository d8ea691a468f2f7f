"""What an iteration costs on each executor, how well that predicts other runs, and 1,000 cores.

python -m benchmarks.cost_model
"""

import argparse
import math
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks import large_cases as cases
from benchmarks.relay import Relay
from benchmarks.support import DOCS, duration, machine, publish, table
from em_coordinator.data.dask.rows import DaskRows
from em_coordinator.data.dask.scheduler import task
from em_coordinator.data.rows import HeldRows, Rows
from em_coordinator.executors.base import Executor
from em_coordinator.executors.cluster import ClusterExecutor
from em_coordinator.executors.cluster.plan import Capacity, assign
from em_coordinator.executors.dask import DaskExecutor, open_dask
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.blocks import Blocks, cut
from em_coordinator.fitting.settings import Settings
from em_coordinator.reading.on_dask import PARTITION_BYTES
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.request import Request, open_dataset
from em_shared.block import Block
from em_shared.distribution import draw
from em_shared.families import FAMILIES
from em_shared.mixture import Shape
from em_shared.work import row_seconds

CORES = 2
FEW, MANY = 2, 128  # blocks, of next to no rows
DELAYS = 0.0, 0.01, 0.05  # seconds of a round trip
SKEW_RANKS = {"t": 0, "skew-t": 1, "cfust, q = 3": 3, "cfust, q = 10": 10}
ROWS, THREADS_OF_A_WORKER, ALL_CORES = 10**9, 50, 1000  # of the projection
REPEATS = 7
# Workers are called for each of the two steps. Dask is given the tasks, then asked for the sums.
ROUND_TRIPS = 2


@dataclass(frozen=True)
class Cost:
    """Seconds. An iteration takes fixed + blocks × block + rows × row / cores + delays."""

    fixed: float
    block: float
    row: float
    central: float  # the part of `block` that is processor time of the coordinating process

    def seconds(self, rows: int, blocks: int) -> float:
        return self.fixed + blocks * self.block + rows * self.row / CORES


@dataclass(frozen=True)
class Place:
    executor: Executor
    rows: Callable[[Path], Rows]


def timed(run: Callable[[], float], repeats: int = REPEATS) -> tuple[float, float]:
    """The median seconds, and this process's mean processor time."""
    began = time.process_time()
    seconds = statistics.median(run() for _ in range(repeats))
    return seconds, (time.process_time() - began) / repeats


def n_blocks(rows: Rows) -> int:
    return len(cut(rows, Shape(cases.G, cases.P, 0), False))


def drawn(n: int, q: int = 0) -> Block:
    return Block(draw(cases.truth(q), n, np.random.default_rng(0))[0])


def idle_iteration(executor: Executor, count: int) -> Callable[[], float]:
    """An iteration over this many blocks that hold next to nothing."""
    rows: Rows = HeldRows(drawn(16 * count))
    if isinstance(executor, DaskExecutor):
        blocks = Blocks.of(rows, Shape(cases.G, cases.P, 0), False, count).all
        parts = [task("rows", lambda block=block: block) for block in blocks]
        rows = DaskRows(executor.scheduler, executor.scheduler.persist(parts, evenly=True))
    return cases.iteration(executor, rows, cases.truth(), replace(cases.SETTINGS, blocks=count))


def calibrate(place: Place, path: Path) -> Cost:
    few, many = (timed(idle_iteration(place.executor, count)) for count in (FEW, MANY))
    block, central = (max(b - a, 0) / (MANY - FEW) for a, b in zip(few, many, strict=True))
    idle = Cost(max(few[0] - FEW * block, 0), block, 0, central)
    rows = place.rows(path)
    seconds, _ = timed(cases.iteration(place.executor, rows, cases.truth()))
    row = (seconds - idle.seconds(0, n_blocks(rows))) * CORES / rows.facts.n
    return replace(idle, row=row)


def check(name: str, place: Place, cost: Cost, path: Path, relays: Sequence[Relay] = ()):
    """Lines that set the model against runs that it was not fitted to."""
    rows = place.rows(path)
    run = cases.iteration(place.executor, rows, cases.truth())
    for delay in DELAYS[1:] if relays else DELAYS[:1]:
        for relay in relays:
            relay.round_trip_seconds = delay
        expected = cost.seconds(rows.facts.n, n_blocks(rows)) + ROUND_TRIPS * delay
        seconds, _ = timed(run)
        link = duration(delay) if delay else "none"
        error = f"{expected / seconds - 1:+.0%}"
        yield name, f"{rows.facts.n:,}", link, duration(expected), duration(seconds), error


def traffic(executor: Executor, relays: Sequence[Relay]) -> str:
    """Bytes of an iteration through the relays, out and back."""
    totals = []
    for count in FEW, MANY:
        run = idle_iteration(executor, count)
        before = np.sum([relay.carried for relay in relays], axis=0)
        timed(run)
        totals.append((np.sum([relay.carried for relay in relays], axis=0) - before) / REPEATS)
    each = np.maximum(totals[1] - totals[0], 0) / (MANY - FEW)
    fixed = np.maximum(totals[0] - FEW * each, 0)
    return "; ".join(
        f"{way} {fixed[i]:,.0f} + {each[i]:,.0f} a block" for i, way in enumerate(("out", "back"))
    )


def planning_seconds() -> float:
    """For each pair of a block and a worker. The coordinator deals the blocks out in each pass."""
    blocks, workers = 4096, ALL_CORES // THREADS_OF_A_WORKER
    digests = [number.to_bytes(32) for number in range(blocks)]
    capacities = [
        Capacity(THREADS_OF_A_WORKER, 1.0, 0.0, 0.0, set(digests[k::workers]).__contains__)
        for k in range(workers)
    ]
    began = time.perf_counter()
    assign([1.0] * blocks, digests, capacities)
    return (time.perf_counter() - began) / blocks / workers


def measured_row_seconds() -> dict[str, float]:
    """On one thread, by family."""
    found = {}
    with ThreadExecutor(1) as executor:
        for name, q in SKEW_RANKS.items():
            n = int(0.05 / row_seconds(Shape(cases.G, cases.P, q)))
            family = FAMILIES[name.split(",")[0]]
            settings = Settings((cases.G,), (family,), skew_ranks=(q,) if q else (), blocks=1)
            run = cases.iteration(executor, HeldRows(drawn(n, q)), cases.truth(q), settings)
            found[name] = timed(run, 3)[0] / n
    return found


def projection(costs: dict[str, Cost], planning: float) -> Iterator[Sequence[str]]:
    """The coordinating process's time is added in full, as if nothing overlapped with it."""

    def parts(name: str, row: float, cores: int) -> tuple[int, float, float]:
        cost, workers = costs[name], math.ceil(cores / THREADS_OF_A_WORKER)
        blocks = cores * math.ceil(8 * cases.P * ROWS / PARTITION_BYTES / cores)
        if name == "Dask":
            return blocks, ROWS * row / cores, cost.fixed + blocks * cost.central
        # The fixed cost was that of calling CORES workers.
        central = workers * cost.fixed / CORES + blocks * (cost.central + workers * planning)
        return blocks, ROWS * row / cores, central

    for family, row in measured_row_seconds().items():
        for name in "Workers", "Dask":
            blocks, work, central = parts(name, row, ALL_CORES)
            cores = 1
            while (split := parts(name, row, cores))[1] > split[2]:
                cores = math.ceil(cores * 1.05)
            times = map(duration, (work, central, work + central))
            yield (
                family,
                duration(row),
                name,
                f"{blocks:,}",
                *times,
                f"{float(f'{cores:.2g}'):,.0f}",
            )


def measure(folder: Path, n: int, stack: ExitStack) -> str:
    small, middle, large = (
        cases.write_parquet(folder / f"{size}.parquet", size) for size in (n // 10, n, 3 * n)
    )

    def opened(memory_bytes: int) -> Callable[[Path], Rows]:
        return lambda path: (
            stack.enter_context(open_dataset(Request([path], ReadOptions()), memory_bytes)).rows
        )

    def relayed(addresses: Sequence[str]) -> list[Relay]:
        return [stack.enter_context(Relay(int(each.rpartition(":")[2]))) for each in addresses]

    def dask_place(executor: DaskExecutor) -> Place:
        return Place(executor, lambda path: cases.on_dask(executor, path))

    threads, addresses = ThreadExecutor(CORES), stack.enter_context(cases.workers(CORES))
    dask = stack.enter_context(open_dask("local", CORES, 30))
    places = {
        "Threads": Place(stack.enter_context(threads), opened(1 << 40)),
        "Threads, streamed": Place(threads, opened(1 << 20)),
        "Workers": Place(stack.enter_context(ClusterExecutor(addresses)), opened(1 << 20)),
        "Dask": dask_place(dask),
    }
    costs = {name: calibrate(place, middle) for name, place in places.items()}
    checks = [
        line
        for name, place in places.items()
        for path in (small, large)
        for line in check(name, place, costs[name], path)
    ]

    relays = {
        "Workers": relayed(addresses),
        "Dask": relayed([dask.scheduler.client.scheduler.address]),
    }
    far_workers = ClusterExecutor([relay.address for relay in relays["Workers"]])
    far = {
        "Workers": Place(stack.enter_context(far_workers), opened(1 << 20)),
        "Dask": dask_place(stack.enter_context(open_dask(relays["Dask"][0].address, None, 30))),
    }
    sent = {name: traffic(place.executor, relays[name]) for name, place in far.items()}
    for name, place in far.items():
        checks += check(name, place, costs[name], middle, relays[name])

    planning = planning_seconds()
    measured = [
        (
            name,
            *map(duration, (c.row, c.fixed, c.block)),
            duration(c.central) if name in far else "",
            sent.get(name, "none"),
        )
        for name, c in costs.items()
    ]
    return "\n\n".join(
        [
            f"**Measured** on {CORES} cores, with {n:,} rows. Dealing out the blocks takes the "
            f"coordinator {duration(planning)} for each block and worker.",
            table(
                ["Executor", "Row", "Fixed", "Block", "Central, a block", "Bytes an iteration"],
                measured,
            ),
            "**The model against other runs.** The delay is the round trip to each worker, or to "
            "Dask's scheduler.",
            table(["Executor", "Rows", "Delay", "Model", "Measured", "Error"], checks),
            f"**Projected, not measured:** an iteration over {ROWS:,} rows on {ALL_CORES:,} cores, "
            f"in workers of {THREADS_OF_A_WORKER} threads. Only the cost of a row is measured.",
            table(
                [
                    "Family",
                    "Row",
                    "Executor",
                    "Blocks",
                    "Work",
                    "Central",
                    "Iteration",
                    "Limit in cores",
                ],
                projection(costs, planning),
            ),
            machine("grpcio", "dask"),
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--page", type=Path, default=DOCS / "cost-model.md")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        publish(given.page, "cost_model", measure(Path(folder), given.rows, stack))


if __name__ == "__main__":
    main()
