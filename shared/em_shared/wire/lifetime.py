"""How a server command lives and ends. Only commands use it: it takes over signals and exits."""

import contextlib
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable
from typing import NoReturn

from threadpoolctl import threadpool_limits

from em_shared.errors import EmError
from em_shared.logs import get_logger
from em_shared.messages import Message
from em_shared.wire.server import Server

_log = get_logger(__name__)

_INTERRUPTED = 130
# Python runs a handler only when the main thread wakes, and the signal may hit another thread.
_WAKE_SECONDS = 0.2


def keep_blas_to_one_thread() -> None:
    """For the life of the process, whose own threads already use the cores."""
    # The limit reaches only libraries that are loaded, and SciPy brings a BLAS of its own.
    import scipy.linalg  # noqa: F401

    threadpool_limits(1)


def serve_until_signal(
    server: Server, prepare: Callable[[], None], drain_seconds: float
) -> NoReturn:
    """Turn health to SERVING after `prepare`. Drain on SIGTERM; stop at once on Ctrl-C."""
    # Exit statuses. This queue, unlike a lock, is safe to use in a signal handler.
    endings: queue.SimpleQueue[int] = queue.SimpleQueue()
    signal.signal(signal.SIGTERM, lambda *_: endings.put(0))
    signal.signal(signal.SIGINT, lambda *_: endings.put(_INTERRUPTED))

    def become_ready() -> None:
        try:
            prepare()
        except EmError as error:
            _log.exception(str(error))
            endings.put(error.exit_status)
        except Exception as error:
            _log.exception(
                Message("Cannot get ready: {!r}. Run with {debug} for the traceback.", error)
            )
            endings.put(1)
        else:
            server.health.set_serving()
            _log.info("Ready.")

    # Scripts read the port from this line, so it is a result and not a log event.
    print(f"Listening on {server.address}", flush=True)
    threading.Thread(target=become_ready, name="em-prepare", daemon=True).start()
    status = None
    while status is None:
        with contextlib.suppress(queue.Empty):
            status = endings.get(timeout=_WAKE_SECONDS)

    grace_seconds = drain_seconds if status == 0 else 0
    stopped = server.stop(grace_seconds)
    _log.info("Stopping.", drain_seconds=grace_seconds)
    while not stopped.wait(_WAKE_SECONDS) and endings.empty():  # a second signal ends the drain
        pass
    sys.stderr.flush()
    # A kernel or the compiler may still be running, and a normal exit would wait for its thread.
    os._exit(status)
