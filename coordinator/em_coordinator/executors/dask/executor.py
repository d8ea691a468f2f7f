"""The executor that makes a Dask task of each item."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from dask.delayed import Delayed

from em_coordinator.executors.base import Item, Reducing, Result
from em_coordinator.executors.dask.rows import PartitionBlock
from em_coordinator.executors.dask.scheduler import Scheduler, task
from em_shared.block import Block
from em_shared.steps.jobs import Job, Part, Piece

# A power of two, so that each merge is a subtree of `sums.merge`. Each level of the tree waits for
# the scheduler, and one merge of this many is still short.
FAN_IN = 32
_WORTH_SHARING_SECONDS = 0.1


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

    def usage(self) -> list[dict[str, object]]:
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
