"""What every command shares: option groups, logging, and turning failures into exit statuses."""

import dataclasses
import inspect
import os
import signal
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from em_shared.errors import EmError
from em_shared.logs import LogFormat, configure_logging, get_logger

_log = get_logger(__name__)

INTERRUPTED_STATUS = 130
_PANEL = "Messages"


@dataclass(frozen=True)
class Messages:
    quiet: Annotated[
        bool, typer.Option("--quiet", help="Show no progress or notes.", rich_help_panel=_PANEL)
    ] = False
    log_format: Annotated[
        LogFormat,
        typer.Option(help="The form of what goes to standard error.", rich_help_panel=_PANEL),
    ] = "text"
    debug: Annotated[
        bool,
        typer.Option("--debug", help="Log everything, and tracebacks.", rich_help_panel=_PANEL),
    ] = False


def explained(command: Callable[..., None]) -> Callable[..., None]:
    """Make a Typer command of a function.

    A parameter whose type is a dataclass stands for that class's fields as options, so commands
    share groups of options, which Typer cannot do itself. Every command gets `Messages`.
    """
    parameters = inspect.signature(command, eval_str=True).parameters
    kinds = {name: parameter.annotation for name, parameter in parameters.items()}
    groups = {
        name: kind
        for name, kind in kinds.items()
        if isinstance(kind, type) and dataclasses.is_dataclass(kind)
    }
    groups["messages"] = Messages

    def run(**values: Any) -> None:
        for name, kind in groups.items():
            values[name] = kind(**{f.name: values.pop(f.name) for f in dataclasses.fields(kind)})
        messages = values["messages"]
        configure_logging(messages.quiet, messages.log_format, messages.debug)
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
        return INTERRUPTED_STATUS
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except MemoryError:
        _log.exception("There is not enough memory. Use fewer rows, columns or components.")
        return 1
    except Exception as error:
        _log.exception(f"Unexpected failure: {error!r}. Run with --debug for the traceback.")
        return 1
    return 0
