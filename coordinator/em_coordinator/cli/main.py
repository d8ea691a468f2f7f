"""The entry point of em-coordinator."""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from em_coordinator.cli.fit import fit
from em_coordinator.cli.lean import lean_process
from em_coordinator.cli.predict import predict
from em_coordinator.cli.report import report
from em_coordinator.cli.running import explained
from em_coordinator.cli.sample import sample
from em_coordinator.cli.serve import serve
from em_coordinator.cli.workers import workers
from em_shared.terminal import spell_what_cannot_be_encoded

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True)
for _command in fit, predict, sample, report, workers, serve:
    app.command()(explained(_command))


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"multinode-em {version('multinode-em')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fit mixtures of skewed, heavy-tailed distributions. Try: em-coordinator fit --example ais"""


def main() -> None:
    spell_what_cannot_be_encoded()
    with lean_process(needs_pandas=any(argument.startswith("--dask") for argument in sys.argv)):
        app(prog_name="em-coordinator")
