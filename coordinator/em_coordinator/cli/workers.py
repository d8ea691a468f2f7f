"""The `workers` command: who answers, with how many threads, and how quickly."""

from typing import TYPE_CHECKING

from rich.console import Console
from rich.table import Table

from em_coordinator.cli.place import Wait, Workers
from em_shared.logs import get_logger
from em_shared.wire.credentials import Credentials
from em_shared.wire.options import TlsCa, TlsCert, TlsKey, TokenFile

if TYPE_CHECKING:
    from em_coordinator.executors.cluster.remote_worker import RemoteWorker

_log = get_logger(__name__)

_ROUND_TRIPS = 3  # the quickest is shown


def workers(
    workers: Workers = None,
    wait: Wait = 0,
    token_file: TokenFile = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    tls_ca: TlsCa = None,
) -> None:
    """Show which workers answer, with their threads, version and round trip."""
    from em_coordinator.executors.cluster.worker_set import WorkerSet

    credentials = Credentials.load(token_file, tls_cert, tls_key, tls_ca)
    worker_set = WorkerSet([workers or ""], credentials, _log)
    try:
        worker_set.wait(wait)
        rows = [_row(worker) for worker in worker_set.workers() if worker.trouble is None]
        troubles = worker_set.troubles()
    finally:
        worker_set.close()
    table = Table("Worker", "State", "Threads", "Cache", "Version", "Round trip", box=None)
    for column in table.columns:
        column.overflow = "fold"
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False)
    console.print(table)
    for label, trouble in troubles:
        console.print(f" {label} cannot be used. {trouble.reason}", soft_wrap=True)


def _row(worker: "RemoteWorker") -> tuple[str, ...]:
    description = worker.description
    seconds = min(worker.round_trip_seconds() for _ in range(_ROUND_TRIPS))
    return (
        str(worker),
        "ready" if worker.warm else "compiling",
        str(description.threads),
        f"{description.cache_bytes / 2**30:.1f} GiB",
        worker.version,
        f"{1000 * seconds:.1f} ms" if seconds < float("inf") else "no answer",
    )
