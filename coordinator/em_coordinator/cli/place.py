"""Where the rows are kept and the work runs. A local fit imports this, so: no gRPC."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from em_coordinator.cli.options import option
from em_coordinator.cli.progress import ProgressDisplay
from em_coordinator.data.dataset import Dataset
from em_coordinator.executors.base import Executor
from em_coordinator.executors.choice import open_executor
from em_coordinator.reading.files import files_of
from em_coordinator.reading.limits import TooLargeError, parse_size, usual_memory_bytes
from em_coordinator.reading.request import Request, by_file, open_dataset
from em_shared.errors import InputError
from em_shared.logs import get_logger
from em_shared.wire.credentials import Credentials
from em_shared.wire.options import TlsCa, TlsCert, TlsKey, TokenFile

if TYPE_CHECKING:
    from em_coordinator.service.client import ServiceClient

_log = get_logger(__name__)

# The workers hold the rows, so the coordinator keeps only a trifle in memory.
_BESIDE_WORKERS_BYTES = 128 << 20
DEFAULT_WAIT_SECONDS = 30.0

# ClusterExecutor splits at commas itself, so pass the value on as `[workers]`.
Workers = Annotated[
    str | None,
    typer.Option(
        "--workers",
        envvar="EM_WORKERS",
        metavar="H[:PORT],...",
        help="The workers to use. The default port is 50051; a name stands for all its addresses.",
        rich_help_panel="Cluster",
    ),
]
Wait = Annotated[
    float,
    typer.Option(
        "--wait",
        min=0,
        metavar="SECONDS",
        help="How long to wait while no worker can be used.",
        rich_help_panel="Cluster",
    ),
]


@dataclass(frozen=True)
class PlaceOptions:
    threads: Annotated[
        int | None,
        option(
            "Speed", "Default: the physical cores that this process may use.", "N", min=1, max=4096
        ),
    ] = None
    workers: Workers = None
    wait: Wait = DEFAULT_WAIT_SECONDS
    token_file: TokenFile = None
    tls_cert: TlsCert = None
    tls_key: TlsKey = None
    tls_ca: TlsCa = None
    memory: Annotated[
        str | None,
        option(
            "Large data",
            "For rows, such as 2GB; more are streamed from disk. Default: half of the machine's.",
            "SIZE",
        ),
    ] = None
    dask: Annotated[
        str | None, option("Large data", "Run on this Dask scheduler; local starts one.", "ADDRESS")
    ] = None

    def credentials(self) -> Credentials:
        return Credentials.load(self.token_file, self.tls_cert, self.tls_key, self.tls_ca)

    def executor(self, local: bool = False) -> AbstractContextManager[Executor]:
        if local or self.workers is None:
            return open_executor(threads=self.threads)
        return open_executor([self.workers], None, self.credentials(), self.wait)

    def service(self, address: str) -> "ServiceClient":
        from em_coordinator.service.client import ServiceClient  # gRPC is slow to import

        return ServiceClient(address, self.credentials(), self.wait)


@contextmanager
def open_place(
    request: Request,
    place: PlaceOptions,
    display: ProgressDisplay,
    for_service: bool = False,
) -> Iterator[tuple[Dataset, Executor]]:
    """`for_service`: a coordinator service runs the fit, and is sent the rows from memory."""
    given = None if place.memory is None else parse_size(place.memory)
    names_workers = place.workers not in (None, os.environ.get("EM_WORKERS"))
    with ExitStack() as stack:
        if place.dask is not None:
            if for_service or names_workers:
                raise InputError(
                    "--dask, --workers and --coordinator each say where to run. Keep one."
                )
            if place.memory is not None and place.dask != "local":
                raise InputError(
                    "On a Dask scheduler the workers' own limits apply. Leave out --memory."
                )
            import em_coordinator.data.dask  # noqa: F401  (it says how to install Dask)
            from em_coordinator.executors.dask import open_dask
            from em_coordinator.reading.faults import naming_all_faults
            from em_coordinator.reading.on_dask import read_on_workers

            reader, files = request.reader(), stack.enter_context(files_of(request.paths))
            display.doing("Connecting to Dask")
            dask = stack.enter_context(open_dask(place.dask, place.threads, place.wait, given))
            display.doing("Reading on Dask's workers")
            with naming_all_faults(reader, files):
                dataset = read_on_workers(
                    dask.scheduler, request.name, files, reader, by_file(files, display.reading)
                )
            yield dataset, dask
            return
        if for_service and names_workers:
            _log.warning("--workers is not used: the service of --coordinator has its own.")
        memory = given or usual_memory_bytes()
        if place.workers is not None and not for_service:
            memory = min(memory, _BESIDE_WORKERS_BYTES)
        try:
            dataset = stack.enter_context(
                open_dataset(request, memory, display.reading, not for_service)
            )
        except TooLargeError as error:
            raise InputError(
                f"--coordinator sends the rows from memory, and they do not fit. {error} "
                "Or raise --memory, or use --workers or --dask, which stream them."
            ) from error
        yield dataset, stack.enter_context(place.executor(local=for_service))
