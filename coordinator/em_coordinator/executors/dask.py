"""The executor that makes a Dask task of each item, and reaching a scheduler for it."""

import logging
import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

import dask.config
from dask.delayed import Delayed
from distributed import Client, LocalCluster

from em_coordinator.data.dask.rows import PartitionBlock
from em_coordinator.data.dask.scheduler import Scheduler, task
from em_coordinator.executors.base import Item, Reducing, Result, WorkerUsage
from em_shared.block import Block, Piece
from em_shared.errors import InputError, UnavailableError
from em_shared.logs import get_logger
from em_shared.machine import usable_cores, usable_memory_bytes
from em_shared.messages import Message
from em_shared.steps.jobs import Job, Part

_log = get_logger(__name__)

LOCAL = "local"
_LOOPBACK = "127.0.0.1"
_LEAST_CONNECT_SECONDS = 1.0
# A terminal sends it to every process. The workers must last until the checkpoint is written.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
# A power of two, so that each merge is a subtree of `sums.merge`. Each level of the tree waits for
# the scheduler, and one merge of this many is still short.
FAN_IN = 32
_WORTH_SHARING_SECONDS = 0.1
_HELD_SHARE, _USUAL_TARGET = 0.15, 0.6  # of --memory; of a worker's limit, where Dask spills


class DaskExecutor(Reducing):
    """Dask places the tasks, and computes again whatever a lost worker held."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler

    @property
    def slots(self) -> int:
        return self.scheduler.slots

    def map(self, job: Job[Item, Result], items: Sequence[Item]) -> list[Result]:
        if len(items) == 1 and isinstance(items[0], Part):
            return [job(items[0])]  # the sums are here, and an M-step is shorter than a round trip
        return self.scheduler.compute([_task_of(job, item) for item in items])

    def reduce(
        self,
        job: Job[Item, Result],
        items: Sequence[Item],
        add: Callable[[Sequence[Result]], Result],
    ) -> Result:
        level = [_task_of(job, item) for item in items]
        while len(level) > 1:
            runs = (level[first : first + FAN_IN] for first in range(0, len(level), FAN_IN))
            level = [task("merge", partial(_add_all, add), *run) for run in runs]
        result: Result = self.scheduler.compute(level)[0]
        return result

    def shares_well(self, seconds: float) -> bool:
        return self.slots > 1 and seconds >= _WORTH_SHARING_SECONDS

    def usage(self) -> list[WorkerUsage]:
        return []

    def close(self) -> None:
        self.scheduler.close()


def _task_of(job: Job[Any, Any], item: Any) -> Delayed:
    # Dask learns how long tasks of one name take, and moves data only for those that repay it.
    name = getattr(job, "func", type(job)).__name__.strip("_").lower()
    if isinstance(item, Piece) and isinstance(block := item.block, PartitionBlock):
        work = partial(_on_partition, job, block.within, item.component, item.log_joint)
        return task(name, work, block.partition)
    return task(name, partial(job, item))


def _on_partition(
    job: Job[Piece, Result], within: slice | None, component: Any, log_joint: Any, whole: Block
) -> Result:
    return job(Piece(whole if within is None else whole.take(within), component, log_joint))


def _add_all(add: Callable[[Sequence[Result]], Result], *parts: Result) -> Result:
    return add(parts)


@contextmanager
def open_dask(
    address: str, processes: int | None, wait_seconds: float, memory_bytes: int | None = None
) -> Iterator[DaskExecutor]:
    """`processes` and `memory_bytes` are for `local`."""
    # Dask logs each connection, both through a handler of its own and through the program's.
    logging.getLogger("distributed").handlers.clear()
    logging.getLogger("distributed").setLevel(logging.WARNING)
    with ExitStack() as stack:
        if address == LOCAL:
            cluster = stack.enter_context(local_cluster(processes or usable_cores(), memory_bytes))
            client = stack.enter_context(Client(cluster, set_as_default=False))
            _log.info(f"Dask's dashboard is at {cluster.dashboard_link}")
        else:
            client = stack.enter_context(_connect(address, wait_seconds))
        yield stack.enter_context(closing(DaskExecutor(Scheduler(client))))


@contextmanager
def local_cluster(processes: int, memory_bytes: int | None = None) -> Iterator[LocalCluster]:
    """Workers of one thread each. Left to itself, Dask opens its dashboard on every interface.

    Rows beyond a share of `memory_bytes` go to disk. The rest is for those that tasks work on.
    """
    share = min(_HELD_SHARE * (memory_bytes or math.inf) / usable_memory_bytes(), _USUAL_TARGET)
    with (
        dask.config.set(
            {} if memory_bytes is None else {"distributed.worker.memory.target": share}
        ),
        tempfile.TemporaryDirectory(prefix="em-", ignore_cleanup_errors=True) as scratch,
        LocalCluster(
            n_workers=processes,
            threads_per_worker=1,
            memory_limit=usable_memory_bytes() // processes,  # Dask misses nested cgroups
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            local_directory=scratch,
            silence_logs=logging.ERROR,
            preload=[_IGNORE_CTRL_C],
        ) as cluster,
    ):
        yield cluster


@contextmanager
def _connect(address: str, wait_seconds: float) -> Iterator[Client]:
    timeout = max(wait_seconds, _LEAST_CONNECT_SECONDS)
    try:
        client = Client(address, timeout=timeout, set_as_default=False)
    except OSError as error:
        text = (
            "No Dask scheduler answers at {!r} within {:g} s. Check that it is running and that "
            "its port is open, or give {dask} local."
        )
        raise UnavailableError(Message(text, address, timeout)) from error
    except (ValueError, TypeError) as error:
        text = "{dask} is {!r}: {}. Give local, or an address such as tcp://HOST:8786."
        raise InputError(Message(text, address, error)) from error
    with client:
        try:
            client.wait_for_workers(1, timeout)
        except TimeoutError as error:
            text = (
                "The Dask scheduler at {!r} has no workers after {:g} s. "
                "Start some, or raise {wait}."
            )
            raise UnavailableError(Message(text, address, timeout)) from error
        yield client
