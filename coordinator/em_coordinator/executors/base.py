"""The one protocol behind which threads, workers and Dask differ."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol, TypedDict, TypeVar

from em_shared.steps.jobs import Job

Item = TypeVar("Item")
Result = TypeVar("Result")


class WorkerUsage(TypedDict):
    """What one worker did for a fit. model.json and the wire keep it under these names."""

    address: str
    name: str
    version: str
    threads: int
    calls: int
    items: int
    blocks_sent: int
    bytes_sent: int
    failures: int
    outrun: int
    seconds: float


class Executor(Protocol):
    """Runs jobs. Several threads may call `map` at once."""

    @property
    def slots(self) -> int:
        """How many items can run at the same time, at least 1."""

    def map(self, job: Job[Item, Result], items: Sequence[Item]) -> list[Result]:
        """The job's result for each item, in order. If items raise, the first one's error."""

    def shares_well(self, seconds: float) -> bool:
        """Whether NumPy work of about this length gains from being cut into several items."""

    def usage(self) -> list[WorkerUsage]:
        """What each worker has done so far; empty without workers."""

    def close(self) -> None:
        """Cancel what is running, make current and later `map` calls raise, and free all."""


class Reducing(ABC):
    """An executor that runs any picklable job, and can add results where it computed them."""

    @abstractmethod
    def reduce(
        self,
        job: Job[Item, Result],
        items: Sequence[Item],
        add: Callable[[Sequence[Result]], Result],
    ) -> Result:
        """`add` of all results. It may be applied first to aligned runs of 2^k of them."""
