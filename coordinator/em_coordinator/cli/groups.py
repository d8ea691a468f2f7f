"""Groups of options that several commands take."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from em_coordinator.cli import cluster_options as cluster
from em_coordinator.data.dataset import Missing
from em_coordinator.executors.base import Executor
from em_coordinator.executors.choice import open_executor
from em_coordinator.reading.options import ReadOptions
from em_shared.wire.credentials import Credentials

if TYPE_CHECKING:
    from em_coordinator.service.client import ServiceClient


def option(panel: str, text: str, metavar: str | None = None, *names: str, **more: Any) -> Any:
    """An option whose help says its default in words, where it has one."""
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False, **more
    )


def names(text: str | None) -> tuple[str, ...]:
    """The items of an option like A,B."""
    return tuple(name for name in (text or "").split(",") if name.strip())


@dataclass(frozen=True)
class Reading:
    """How to read a table, for a fit or for a model's predictions."""

    truth: Annotated[
        str | None, option("Data", "Known classes, only to score the result.", "COL")
    ] = None
    keep: Annotated[str | None, option("Data", "Columns to copy into the assignments.", "A,B")] = (
        None
    )
    missing: Annotated[
        Missing, option("Data", "Rows with holes. Default: use the cells that are there.")
    ] = Missing.USE
    sheet: Annotated[str | None, option("File", "The sheet of a workbook.", "NAME")] = None
    data_set: Annotated[
        int | None, option("File", "Of an FCS file with several. Default: the first.", "N")
    ] = None
    separator: Annotated[
        str | None, option("File", "One character, tab or space. Default: detected.", "CHAR")
    ] = None
    decimal: Annotated[
        str | None, option("File", "A point or a comma. Default: detected.", "CHAR")
    ] = None
    encoding: Annotated[
        str | None, option("File", "Such as cp1252. Default: detected.", "NAME")
    ] = None
    header_row: Annotated[
        int | None, option("File", "The line of the names, or 0 for none. Default: detected.", "N")
    ] = None
    compensate: Annotated[
        bool, option("Cytometry", "Apply the file's spillover matrix.", None, "--compensate")
    ] = False
    drop_margins: Annotated[
        bool, option("Cytometry", "Leave out events at a detector's limit.", None, "--drop-margins")
    ] = False
    transform: Annotated[
        str | None, option("Cytometry", "arcsinh, arcsinh:COFACTOR, logicle or log.", "NAME")
    ] = None

    def options(self, **more: Any) -> ReadOptions:
        more["keep"] = names(self.keep)
        return ReadOptions(**vars(self) | more)


@dataclass(frozen=True)
class Place:
    """Where the work runs."""

    threads: Annotated[
        int | None,
        option(
            "Speed", "Default: the physical cores that this process may use.", "N", min=1, max=4096
        ),
    ] = None
    workers: cluster.Workers = None
    wait: cluster.Wait = cluster.DEFAULT_WAIT_SECONDS
    token_file: cluster.TokenFile = None
    tls_cert: cluster.TlsCert = None
    tls_key: cluster.TlsKey = None
    tls_ca: cluster.TlsCa = None

    def credentials(self) -> Credentials:
        return Credentials.load(self.token_file, self.tls_cert, self.tls_key, self.tls_ca)

    def executor(self, local: bool = False) -> AbstractContextManager[Executor]:
        if local or self.workers is None:
            return open_executor(threads=self.threads)
        return open_executor([self.workers], None, self.credentials(), self.wait)

    def service(self, address: str) -> "ServiceClient":
        from em_coordinator.service.client import ServiceClient  # gRPC is slow to import

        return ServiceClient(address, self.credentials(), self.wait)
