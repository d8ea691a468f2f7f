"""The `em-worker` command."""

import contextlib
import os
import sys
from typing import Annotated, NoReturn

import typer

from em_shared.errors import EmError
from em_shared.logs import LogFormat, configure_logging, get_logger
from em_shared.machine import usable_cores
from em_shared.terminal import spell_what_cannot_be_encoded
from em_shared.wire import options
from em_shared.wire.addresses import WORKER_PORT
from em_shared.wire.credentials import Credentials
from em_shared.wire.limits import DEFAULT_MAX_CALLS, MIB

_log = get_logger(__name__)

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


@app.command()
def worker(
    port: options.Port = WORKER_PORT,
    host: options.Host = None,
    threads: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=4096,
            metavar="N",
            help="Items to run at once. Default: the physical cores that this process may use.",
        ),
    ] = None,
    cache_mib: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=1 << 30,
            metavar="MIB",
            help="Memory for cached rows. Default: 40% of the machine's, or of the container's.",
        ),
    ] = None,
    work_mib: options.WorkMib = None,
    max_calls: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help=f"Refuse calls beyond this many at once. Default: {DEFAULT_MAX_CALLS}, "
            "or four for each thread if that is more.",
        ),
    ] = None,
    drain_seconds: options.DrainSeconds = 25,
    health_port: options.HealthPort = None,
    metrics_port: options.MetricsPort = None,
    allow: options.Allow = None,
    token_file: options.TokenFile = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    tls_ca: options.TlsCa = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Log only warnings and errors.")] = False,
    log_format: Annotated[LogFormat, typer.Option(help="The form of the log.")] = "text",
    debug: Annotated[bool, typer.Option("--debug", help="Log each call, and tracebacks.")] = False,
) -> NoReturn:
    """Run the starts, E-steps and M-steps that `em-coordinator fit --workers` sends here."""
    configure_logging(quiet, log_format, debug)
    _run_as_batch_work()
    # gRPC reads its logging settings on import, so these come after the line above.
    from em_shared.wire.access import Access
    from em_shared.wire.lifetime import keep_blas_to_one_thread, serve_until_signal
    from em_shared.wire.rpcs import WORKER_SERVICE
    from em_shared.wire.server import Listener, Server
    from em_worker.cache import default_capacity_bytes
    from em_worker.service import WorkerService

    threads = threads or usable_cores()
    cache_bytes = default_capacity_bytes() if cache_mib is None else cache_mib * MIB
    max_calls = max_calls or max(DEFAULT_MAX_CALLS, 4 * threads)
    service = WorkerService(threads, cache_bytes, work_mib and work_mib * MIB)
    try:
        access = Access.of(Credentials.load(token_file, tls_cert, tls_key, tls_ca), allow or ())
        keep_blas_to_one_thread()
        listener = Listener(access, host, port, health_port, metrics_port, max_calls)
        server = Server(listener, WORKER_SERVICE, service.add_to)
    except EmError as error:
        _log.exception(str(error))
        raise typer.Exit(error.exit_status) from None
    except Exception as error:
        _log.exception(f"Cannot start: {error!r}. Run with --debug for the traceback.")
        raise typer.Exit(1) from None

    def prepare() -> None:
        _log.info("Loading the kernels.", threads=threads, cache_mib=cache_bytes // MIB)
        from em_shared.steps.warm_up import warm_up

        warm_up()
        service.description.warm = True

    serve_until_signal(server, prepare, drain_seconds)


def _run_as_batch_work() -> None:
    """On waking, do not push aside a coordinator on this machine that has more calls to send."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def main() -> None:
    spell_what_cannot_be_encoded()
    app(prog_name="em-worker")
