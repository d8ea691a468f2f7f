"""From a user's options to an executor."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, closing

from em_coordinator.executors.base import Executor
from em_coordinator.executors.threads import ThreadExecutor
from em_shared.wire.credentials import Credentials


def open_executor(
    workers: Sequence[str] = (),
    threads: int | None = None,
    credentials: Credentials | None = None,
    wait_seconds: float = 30.0,
) -> AbstractContextManager[Executor]:
    """The workers if any are named, and otherwise threads of this process."""
    if not workers:
        return closing(ThreadExecutor(threads))
    from em_coordinator.executors.cluster import ClusterExecutor

    return closing(ClusterExecutor(workers, credentials, wait_seconds))
