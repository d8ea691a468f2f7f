"""The `serve` command: whole fits over gRPC."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from em_coordinator.cli.place import DEFAULT_WAIT_SECONDS, Wait, Workers
from em_coordinator.executors.base import Executor
from em_shared.errors import InputError
from em_shared.messages import Setting
from em_shared.wire import options
from em_shared.wire.addresses import COORDINATOR_PORT, WORKER_PORT, Address, split_commas
from em_shared.wire.credentials import Credentials, read_authority
from em_shared.wire.limits import MIB

_SPARE_CALLS = 16  # for reflection, and for callers who are about to hear that the queue is full


def _count(text: str, least: int, metavar: str = "N") -> Any:
    return typer.Option(help=text, min=least, metavar=metavar, rich_help_panel="Fits")


@dataclass(frozen=True)
class ServerOptions:
    """Where the service listens, and for whom."""

    port: options.Port = COORDINATOR_PORT
    host: options.Host = None
    health_port: options.HealthPort = None
    metrics_port: options.MetricsPort = None
    drain_seconds: options.DrainSeconds = 25
    allow: options.Allow = None
    token_file: options.TokenFile = None
    tls_cert: options.TlsCert = None
    tls_key: options.TlsKey = None
    tls_ca: options.TlsCa = None


@dataclass(frozen=True)
class ExecutorOptions:
    """Where its fits run."""

    workers: Workers = None
    wait: Wait = DEFAULT_WAIT_SECONDS
    workers_ca: Annotated[
        Path | None,
        options.file_option(
            "--workers-ca", "The authority that signs the workers' certificates. Default: --tls-ca."
        ),
    ] = None
    plain_workers: Annotated[
        bool,
        typer.Option(
            "--plain-workers",
            help="Call the workers in plain text, although callers use TLS.",
            rich_help_panel="Access",
        ),
    ] = False
    threads: Annotated[
        int | None, _count("For each fit, without --workers. Default: the physical cores.", 1)
    ] = None

    def opener(self, own: Credentials) -> Callable[[str], Executor]:
        """From a fit id to an executor. Nothing is contacted yet: the workers may start later."""
        from em_coordinator.executors.cluster import ClusterExecutor
        from em_coordinator.executors.threads import ThreadExecutor

        if self.workers is None:
            if self.workers_ca is not None or self.plain_workers:
                raise InputError("--workers-ca and --plain-workers need workers. Add --workers.")
            return lambda _: ThreadExecutor(self.threads)
        names = [
            str(Address.parse(text, WORKER_PORT)) for text in split_commas([self.workers]) or [""]
        ]
        credentials = self._credentials(own)
        return lambda fit_id: ClusterExecutor(names, credentials, self.wait, fit_id)

    def _credentials(self, own: Credentials) -> Credentials:
        """The service shows its workers the token and the certificate that its callers know."""
        if self.plain_workers and self.workers_ca is not None:
            raise InputError("--plain-workers and --workers-ca contradict each other. Keep one.")
        if self.plain_workers:
            return Credentials(own.token)
        if self.workers_ca is not None:
            return replace(own, authority=read_authority(Setting.WORKERS_CA, self.workers_ca))
        if own.certificate is not None and own.authority is None:
            raise InputError(
                "Callers use TLS, but nothing identifies the workers. Add --workers-ca with the "
                "authority that signed their certificates, or --plain-workers if they have none."
            )
        return own


def serve(
    *,
    serving: ServerOptions,
    executors: ExecutorOptions,
    max_fits: Annotated[int, _count("Fits that run at once.", 1)] = 4,
    max_queue: Annotated[int, _count("Fits that may wait; more are refused.", 0)] = 32,
    max_upload_mib: Annotated[int, _count("The rows of one fit, as doubles.", 1, "MIB")] = 4096,
    work_mib: options.WorkMib = None,
) -> None:
    """Run fits for `em-coordinator fit --coordinator`, on workers or on this machine."""
    # gRPC reads its logging settings on import, and a local fit should not pay for that import.
    from em_coordinator.service.fit_queue import FitQueue
    from em_coordinator.service.servicer import COORDINATOR_SERVICE, CoordinatorService
    from em_shared.steps.warm_up import warm_up
    from em_shared.wire.access import Access
    from em_shared.wire.lifetime import keep_blas_to_one_thread, serve_until_signal
    from em_shared.wire.server import Listener, Server

    credentials = Credentials.load(
        serving.token_file, serving.tls_cert, serving.tls_key, serving.tls_ca
    )
    access = Access.of(credentials, serving.allow or ())
    queue = FitQueue(max_fits, max_queue)
    service = CoordinatorService(
        executors.opener(credentials), queue, max_upload_mib * MIB, work_mib and work_mib * MIB
    )
    keep_blas_to_one_thread()
    max_calls = max_fits + max_queue + _SPARE_CALLS
    listener = Listener(
        access, serving.host, serving.port, serving.health_port, serving.metrics_port, max_calls
    )
    server = Server(listener, COORDINATOR_SERVICE, service.add_to)
    prepare = warm_up if executors.workers is None else lambda: None
    serve_until_signal(server, prepare, serving.drain_seconds)
