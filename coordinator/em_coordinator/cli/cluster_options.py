"""The options of every command that calls workers. A local fit imports them, so: no gRPC."""

from typing import Annotated

import typer

from em_shared.wire.options import TlsCa, TlsCert, TlsKey, TokenFile

__all__ = ["DEFAULT_WAIT_SECONDS", "TlsCa", "TlsCert", "TlsKey", "TokenFile", "Wait", "Workers"]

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
