"""Structured events. The library emits them through `logging`; only a command shows them."""

import logging
import os
import sys
from typing import Literal

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

LogFormat = Literal["text", "json"]

_PACKAGES = "em_shared", "em_worker", "em_coordinator", "multinode_em"


def get_logger(name: str) -> structlog.stdlib.BoundLogger:
    """A logger that neither reads nor changes structlog's global configuration.

    An event's fields become attributes of a standard record, so a host program's handlers get them.
    """
    logger = logging.getLogger(name)
    if not logger.handlers:
        # Without any handler, `logging` prints warnings by itself.
        logger.addHandler(logging.NullHandler())
    processors: list[Processor] = [
        structlog.stdlib.filter_by_level,
        structlog.stdlib.render_to_log_kwargs,
    ]
    return structlog.stdlib.BoundLogger(logger, processors, {})


def configure_logging(
    quiet: bool = False, log_format: LogFormat = "text", debug: bool = False
) -> None:
    """Send events to standard error: only warnings and errors if `quiet`, everything if `debug`."""
    fields: list[Processor] = [structlog.stdlib.add_log_level, structlog.stdlib.ExtraAdder()]
    if log_format == "json":
        fields += [structlog.stdlib.add_logger_name, structlog.processors.TimeStamper(fmt="iso")]
    rendering: list[Processor] = [
        structlog.stdlib.ProcessorFormatter.remove_processors_meta,
        structlog.processors.format_exc_info if debug else _without_traceback,
        structlog.processors.JSONRenderer() if log_format == "json" else _as_text,
    ]
    handler = _StandardError()
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(foreign_pre_chain=fields, processors=rendering)
    )
    root = logging.getLogger()
    root.handlers = [old for old in root.handlers if not isinstance(old, _StandardError)]
    root.addHandler(handler)
    logging.captureWarnings(True)  # or they would break a log of JSON lines
    # Other libraries stay at the root's level: Numba's debug log runs to megabytes.
    level = logging.DEBUG if debug else logging.WARNING if quiet else logging.INFO
    for package in _PACKAGES:
        logging.getLogger(package).setLevel(level)
    if not debug:
        # gRPC's core writes to the descriptor in a format of its own. It reads this on import.
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")


class _StandardError(logging.Handler):
    """Looks `sys.stderr` up for each record, because a live progress display replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except Exception:
            self.handleError(record)


def _without_traceback(_logger: WrappedLogger, _method: str, event: EventDict) -> EventDict:
    event.pop("exc_info", None)
    return event


def _as_text(_logger: WrappedLogger, _method: str, event: EventDict) -> str:
    level, message, traceback = event.pop("level"), event.pop("event"), event.pop("exception", "")
    line = message if level == "info" else f"{level.capitalize()}: {message}"
    fields = " ".join(f"{key}={value}" for key, value in event.items() if value is not None)
    return (f"{line} [{fields}]" if fields else line) + (f"\n{traceback}" if traceback else "")
