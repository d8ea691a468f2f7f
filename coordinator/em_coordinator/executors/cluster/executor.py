"""The executor that runs jobs on gRPC workers."""

import secrets
from collections.abc import Sequence
from concurrent.futures import CancelledError
from typing import Self

from em_coordinator.executors.base import Item, Result, WorkerUsage
from em_coordinator.executors.cluster.dispatch import Dispatch
from em_coordinator.executors.cluster.items import JobItems
from em_coordinator.executors.cluster.worker_set import WorkerSet
from em_shared.logs import get_logger
from em_shared.steps.jobs import Job
from em_shared.wire.credentials import Credentials

_log = get_logger(__name__)

# Below this, the calls that carry the parts cost more than running them side by side saves.
_WORTH_SHARING_SECONDS = 0.003


class ClusterExecutor:
    """Gives the same bits as `job(item)` in this process, whichever workers come and go."""

    def __init__(
        self,
        addresses: Sequence[str],
        credentials: Credentials | None = None,
        wait_seconds: float = 30,
        fit_id: str | None = None,
    ) -> None:
        """Connect to `addresses`, each HOST[:PORT] or a list of those with commas.

        Without `credentials`, the token is that of EM_TOKEN. Whenever no worker can be used, here
        or in `map`, UnavailableError follows after `wait_seconds`.
        """
        self.fit_id = fit_id or secrets.token_hex(4)
        self._header = {"fit_id": self.fit_id}
        self._wait_seconds = wait_seconds
        credentials = credentials or Credentials.load()
        self._worker_set = WorkerSet(addresses, credentials, _log.bind(fit_id=self.fit_id))
        try:
            self._worker_set.wait(wait_seconds)
            self._worker_set.report()
        except BaseException:
            self.close()
            raise

    @property
    def slots(self) -> int:
        return max(1, sum(worker.threads for worker in self._worker_set.usable))

    def map(self, job: Job[Item, Result], items: Sequence[Item]) -> list[Result]:
        if self._worker_set.closed:
            raise CancelledError("The executor is closed.")
        if not items:
            return []
        return Dispatch(
            JobItems(job, items), self._worker_set, self._header, self._wait_seconds
        ).run()

    def shares_well(self, seconds: float) -> bool:
        return self.slots > 1 and seconds >= _WORTH_SHARING_SECONDS

    def usage(self) -> list[WorkerUsage]:
        return self._worker_set.usage()

    def close(self) -> None:
        self._worker_set.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
