"""The entry point of em-coordinator: its commands, their logging and their exit statuses."""

import dataclasses
import gc
import inspect
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Annotated, Any

import typer

from em_coordinator.cli.cluster import cluster
from em_coordinator.cli.fit import fit
from em_coordinator.cli.fit_options import with_prior_rows
from em_coordinator.cli.options import LogOptions
from em_coordinator.cli.predict import predict
from em_coordinator.cli.report import report
from em_coordinator.cli.sample import sample
from em_coordinator.cli.serve import serve
from em_coordinator.cli.uncertainty import compare, intervals
from em_coordinator.cli.workers import workers
from em_coordinator.reading.extras import hide_pandas
from em_shared.errors import EmError
from em_shared.logs import configure_logging, get_logger
from em_shared.terminal import spell_what_cannot_be_encoded

_log = get_logger(__name__)

_INTERRUPTED_STATUS = 130
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _as_command(command: Callable[..., None]) -> Callable[..., None]:
    """Make a Typer command of a function.

    A parameter whose type is a dataclass stands for that class's fields as options, so commands
    share groups of options, which Typer cannot do itself. Every command gets `LogOptions`.
    """
    parameters = inspect.signature(command, eval_str=True).parameters
    kinds = {name: parameter.annotation for name, parameter in parameters.items()}
    groups = {
        name: kind
        for name, kind in kinds.items()
        if isinstance(kind, type) and dataclasses.is_dataclass(kind)
    }
    groups["logs"] = LogOptions

    def run(**values: Any) -> None:
        for name, kind in groups.items():
            own = inspect.signature(kind).parameters
            values[name] = kind(**{each: values.pop(each) for each in own})
        logs = values["logs"]
        configure_logging(logs.quiet, logs.log_format, logs.debug)
        # A scheduler's SIGTERM deserves the same orderly end as Ctrl-C.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        if status := _status_of(lambda: command(**{name: values[name] for name in parameters})):
            raise typer.Exit(status)

    flat = [parameter for name, parameter in parameters.items() if name not in groups]
    for kind in groups.values():
        flat += inspect.signature(kind).parameters.values()
    flat = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in flat]
    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    return run


def _status_of(work: Callable[[], None]) -> int:
    try:
        work()
        sys.stdout.flush()
    except typer.Exit as stop:
        return stop.exit_code
    except EmError as error:
        _log.exception(str(error))
        return error.exit_status
    except KeyboardInterrupt:
        _log.exception("Interrupted.")
        return _INTERRUPTED_STATUS
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except MemoryError:
        _log.exception("There is not enough memory. Use fewer rows, columns or components.")
        return 1
    except Exception as error:
        _log.exception(f"Unexpected failure: {error!r}. Run with --debug for the traceback.")
        return 1
    return 0


@contextmanager
def _quick_start(needs_pandas: bool) -> Iterator[None]:
    """A small fit spends most of its time importing. This trims that, for the command alone."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if not needs_pandas:
        hide_pandas()
    try:
        yield
    finally:
        gc.freeze()  # The interpreter then ends without walking every object.


app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True)
for _command in cluster, fit, predict, sample, report, intervals, compare, workers, serve:
    app.command()(_as_command(_command))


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
    """Find groups, and fit skewed mixtures. Try: em-coordinator cluster --example ais"""


def main() -> None:
    spell_what_cannot_be_encoded()
    with _quick_start(needs_pandas=any(argument.startswith("--dask") for argument in sys.argv)):
        app(with_prior_rows(sys.argv[1:]), prog_name="em-coordinator")
