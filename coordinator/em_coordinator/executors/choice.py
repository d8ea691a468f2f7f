"""From a user's options to an executor."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, closing

from em_coordinator.data.rows import Rows
from em_coordinator.executors.base import Executor
from em_coordinator.executors.threads import ThreadExecutor
from em_shared.wire.credentials import Credentials


def open_executor(
    workers: Sequence[str] = (),
    threads: int | None = None,
    credentials: Credentials | None = None,
    wait_seconds: float = 30.0,
    rows: Rows | None = None,
) -> AbstractContextManager[Executor]:
    """The workers if any are named, or else Dask if it has the rows, or else this process."""
    if not workers and (scheduler := getattr(rows, "scheduler", None)) is not None:
        from em_coordinator.executors.dask import DaskExecutor

        return closing(DaskExecutor(scheduler))
    if not workers:
        return closing(ThreadExecutor(threads))
    from em_coordinator.executors.cluster import ClusterExecutor

    return closing(ClusterExecutor(workers, credentials, wait_seconds))
