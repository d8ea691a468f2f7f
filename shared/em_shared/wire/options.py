"""The command-line options that servers and their callers share. Light to import: no gRPC."""

from pathlib import Path
from typing import Annotated

import typer

_ACCESS = "Access"
_SERVER = "Server"


def file_option(flag: str, purpose: str) -> object:
    # Typer's own check of the path would print it; Credentials.load checks it instead.
    return typer.Option(flag, help=purpose, metavar="FILE", readable=False, rich_help_panel=_ACCESS)


def _port(flag: str, purpose: str) -> object:
    return typer.Option(
        flag, help=purpose, metavar="PORT", min=0, max=65535, rich_help_panel=_SERVER
    )


TokenFile = Annotated[
    Path | None,
    file_option(
        "--token-file", "A file that holds the shared token. Default: the value of EM_TOKEN."
    ),
]
TlsCert = Annotated[
    Path | None, file_option("--tls-cert", "This process's certificate chain (PEM).")
]
TlsKey = Annotated[Path | None, file_option("--tls-key", "The private key of --tls-cert (PEM).")]
TlsCa = Annotated[
    Path | None,
    file_option("--tls-ca", "The authority that signs the other side's certificate (PEM)."),
]
Allow = Annotated[
    list[str] | None,
    typer.Option(
        "--allow",
        metavar="CIDR",
        help="Accept callers from this range only; repeat it or use commas. Default: loopback and "
        "private ranges, or any address with a token or mutual TLS.",
        rich_help_panel=_ACCESS,
    ),
]

Host = Annotated[
    str | None,
    typer.Option(
        "--host",
        metavar="ADDRESS",
        help="The address to listen on. Default: every interface.",
        rich_help_panel=_SERVER,
    ),
]
Port = Annotated[int, _port("--port", "The port to listen on; 0 picks a free one.")]
HealthPort = Annotated[
    int | None, _port("--health-port", "Also answer health checks here, without TLS.")
]
MetricsPort = Annotated[int | None, _port("--metrics-port", "Serve Prometheus metrics here.")]
WorkMib = Annotated[
    int | None,
    typer.Option(
        "--work-mib",
        min=1,
        max=1 << 30,
        metavar="MIB",
        help="Memory for computing; a request that needs more is refused. Default: 40% of the "
        "machine's or the container's, and less for a small request.",
        rich_help_panel=_SERVER,
    ),
]
DrainSeconds = Annotated[
    float,
    typer.Option(
        "--drain-seconds",
        min=0,
        max=86400,
        metavar="SECONDS",
        help="How long running calls may go on after SIGTERM.",
        rich_help_panel=_SERVER,
    ),
]
