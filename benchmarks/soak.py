"""Fits under a long series of faults, and many fits at once: python -m benchmarks.soak

It starts its own servers on 127.0.0.1, and exits with status 1 if a result differs from that of a
local fit or if a server's memory grows.
"""

import argparse
import random
import sys
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from statistics import median

import numpy as np

from em_coordinator.executors.cluster import ClusterExecutor
from em_shared.block import Block
from em_shared.wire.credentials import Credentials
from em_shared.wire.lifetime import keep_blas_to_one_thread
from em_shared.wire.limits import MIB
from tests.coordinator.service.fits import clusters, essence, locally, remotely, single
from tests.support.cases import searched
from tests.support.workers import Service, Worker, addresses

_WORKERS = 3
_FREEZE_SECONDS = 0.3, 2.0, 9.0  # a hiccup, a straggler, and longer than the pings allow
_FITS_AT_ONCE = 8
_CACHE_MIB = 64  # a tenth of what passes through in the usual number of rounds
_FLAT = 1.1  # the allocator's own swings stay below this


def _harm(worker: Worker, faults: Sequence[str], rng: random.Random, stack: ExitStack) -> None:
    for fault in faults:
        # Each fault strikes a worker that has been given work since the last one.
        served = worker.log().count("Serving a fit.")
        worker.wait_for(lambda w=worker, n=served: w.log().count("Serving a fit.") > n)
        time.sleep(rng.uniform(0, 1))
        if fault == "freeze":
            worker.process.suspend()
            time.sleep(rng.choice(_FREEZE_SECONDS))
            worker.process.resume()
            continue
        if fault == "restart":
            worker.process.terminate()
            worker.ends_with(0)
        worker.kill()
        worker = stack.enter_context(Worker(port=worker.port))


def survives_faults(count: int, seed: int) -> bool:
    data = Block(clusters(4000, 3))
    settings = single("cfust", q=2, starts=6, burn_in=10, blocks=16, tol=0, max_iter=60)
    expected, rng = essence(locally(data, settings)), random.Random(seed)
    faults = rng.choices(["kill", "freeze", "restart"], k=count)
    tally: Counter[str] = Counter()
    with ExitStack() as stack, ThreadPoolExecutor(_WORKERS) as pool:
        workers = [stack.enter_context(Worker()).wait_ready() for _ in range(_WORKERS)]
        # The workers suffer independently, so at times all of them are down.
        harming = [
            pool.submit(_harm, worker, faults[i::_WORKERS], random.Random(rng.random()), stack)
            for i, worker in enumerate(workers)
        ]
        while not all(each.done() for each in harming):
            with ClusterExecutor(addresses(workers), Credentials(), 120) as executor:
                result = searched(data, settings, executor)
            tally["identical" if essence(result) == expected else "different"] += 1
            for record in result.best.workers:
                tally.update({name: record[name] for name in ("failures", "outrun")})
        for each in harming:
            each.result()
    print(", ".join(f"{name} × {n}" for name, n in sorted(Counter(faults).items())))
    print(f"{tally['identical']} fits identical to a local one, {tally['different']} different")
    print(f"{tally['failures']} calls failed, and {tally['outrun']} were outrun by a repeat")
    return not tally["different"]


def keeps_memory_flat(rounds: int, seed: int) -> bool:
    rows, settings, rng = clusters(100_000, 4), single(max_iter=5), np.random.default_rng(seed)
    with ExitStack() as stack, ThreadPoolExecutor(_FITS_AT_ONCE) as pool:
        workers = [
            stack.enter_context(Worker("--cache-mib", str(_CACHE_MIB))).wait_ready()
            for _ in range(2)
        ]
        options = "--workers", ",".join(addresses(workers)), "--max-fits", _FITS_AT_ONCE
        service = stack.enter_context(Service(*options)).wait_ready()
        servers = {"worker 1": workers[0], "worker 2": workers[1], "coordinator": service}
        sizes: dict[str, list[float]] = {name: [] for name in servers}
        different = 0
        for _ in range(rounds):
            # New rows for every fit, so that no cache can simply hold them all.
            blocks = [Block(rows + rng.normal()) for _ in range(_FITS_AT_ONCE)]
            results = list(pool.map(lambda data: remotely(service, data, settings), blocks))
            different += essence(results[0]) != essence(locally(blocks[0], settings))
            for name, server in servers.items():
                sizes[name].append(server.process.memory_info().rss / MIB)
    fits = rounds * _FITS_AT_ONCE
    print(f"{fits} fits, {_FITS_AT_ONCE} at once, of {fits * rows.nbytes / MIB:.0f} MiB in all")
    print(f"{different} of the {rounds} that were repeated locally differ")
    flat = True
    for name, series in sizes.items():
        # The first third fills the caches.
        middle, last = (median(third) for third in np.array_split(series, 3)[1:])
        print(f"{name}: {middle:.0f} MiB in the middle third, {last:.0f} MiB in the last")
        flat &= last <= _FLAT * middle
    return flat and not different


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100, help="0 leaves this part out")
    parser.add_argument("--rounds", type=int, default=30, help="of fits at once; at least 3, or 0")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    if given.rounds in (1, 2):
        parser.error("--rounds must be at least 3, to compare thirds.")
    keep_blas_to_one_thread()
    parts = (survives_faults, given.faults), (keeps_memory_flat, given.rounds)
    verdicts = [part(count, given.seed) for part, count in parts if count > 0]
    print("Passed." if all(verdicts) else "Failed.")
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
