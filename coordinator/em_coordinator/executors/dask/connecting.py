"""Reach a Dask scheduler, or start one on this machine."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from distributed import Client, LocalCluster

from em_coordinator.executors.dask.executor import DaskExecutor
from em_coordinator.executors.dask.scheduler import Scheduler
from em_shared.errors import InputError, UnavailableError
from em_shared.logs import get_logger
from em_shared.machine import usable_cores, usable_memory_bytes

_log = get_logger(__name__)

LOCAL = "local"
_LOOPBACK = "127.0.0.1"
_LEAST_CONNECT_SECONDS = 1.0
# A terminal sends it to every process. The workers must last until the checkpoint is written.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"


@contextmanager
def open_dask(address: str, processes: int | None, wait_seconds: float) -> Iterator[DaskExecutor]:
    """`processes` is for `local`."""
    # Dask logs each connection, both through a handler of its own and through the program's.
    logging.getLogger("distributed").handlers.clear()
    logging.getLogger("distributed").setLevel(logging.WARNING)
    with ExitStack() as stack:
        if address == LOCAL:
            cluster = stack.enter_context(local_cluster(processes or usable_cores()))
            client = stack.enter_context(Client(cluster, set_as_default=False))
            _log.info(f"Dask's dashboard is at {cluster.dashboard_link}")
        else:
            client = stack.enter_context(_connect(address, wait_seconds))
        yield stack.enter_context(closing(DaskExecutor(Scheduler(client))))


@contextmanager
def local_cluster(processes: int) -> Iterator[LocalCluster]:
    """Workers of one thread each. Left to itself, Dask opens its dashboard on every interface."""
    with (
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
        raise UnavailableError(
            f"No Dask scheduler answers at {address!r} within {timeout:g} s. Check that it is "
            "running and that its port is open, or give --dask local."
        ) from error
    except (ValueError, TypeError) as error:
        raise InputError(
            f"--dask is {address!r}: {error}. Give local, or an address such as tcp://HOST:8786."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout)
        except TimeoutError as error:
            raise UnavailableError(
                f"The Dask scheduler at {address!r} has no workers after {timeout:g} s. "
                "Start some, or raise --wait."
            ) from error
        yield client
