"""Running a search where an estimator's settings say, and telling how it goes."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import TYPE_CHECKING

from em_coordinator.executors.choice import open_executor
from em_coordinator.fitting.fit import Progress, Watcher
from em_coordinator.fitting.search import Search, Selection
from em_coordinator.fitting.selection import select
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.machine import usable_cores
from em_shared.wire.credentials import Credentials
from multinode_em._values import listed, real, whole

if TYPE_CHECKING:
    from multinode_em._estimator import FiniteMixture

Runner = Callable[[Block, Sequence[str], Search, Watcher | None], Selection]

_STAGES = {
    "compile": "Loading the kernels (the first time compiles them)",
    "start": "Racing the starts",
    "em": "Fitting",
    "evaluate": "Evaluating the fit precisely",
}


def threads_of(n_jobs: object) -> int | None:
    """As in scikit-learn, -1 is every core and -2 all but one. So is None here."""
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, Integral) or int(n_jobs) == 0:
        raise InputError(f"n_jobs is {n_jobs!r}. Give a number of threads, or None for all cores.")
    return int(n_jobs) if int(n_jobs) > 0 else max(usable_cores() + 1 + int(n_jobs), 1)


@contextmanager
def runner_of(settings: "FiniteMixture") -> Iterator[Runner]:
    workers = [] if settings.workers is None else [str(w) for w in listed(settings.workers)]
    address, wait = settings.coordinator, real("wait_seconds", settings.wait_seconds, 0)
    if workers and address is not None:
        raise InputError("workers and coordinator each say where to fit. Keep one of them.")
    credentials = Credentials()
    if workers or address is not None:
        files = settings.token_file, settings.tls_cert, settings.tls_key, settings.tls_ca
        credentials = Credentials.load(*files)
    if address is not None:
        from em_coordinator.service.client import select_remotely

        yield lambda *task: select_remotely(address, credentials, wait, *task)
        return
    with open_executor(workers, threads_of(settings.n_jobs), credentials, wait) as executor:
        yield lambda data, columns, search, watch: select(data, columns, search, executor, watch)


def watcher_of(settings: "FiniteMixture") -> Watcher | None:
    """Plain lines on standard output, which suit a notebook, a terminal and a log alike."""
    interval = whole("verbose_interval", settings.verbose_interval, 1)
    if not settings.verbose:
        return None
    lock, shown = threading.Lock(), dict[str, tuple[str, int]]()

    def watch(progress: Progress) -> None:
        # A coordinator service sends only some iterations, and may send one twice.
        milestone = progress.stage, progress.iteration // interval
        text = _STAGES.get(progress.stage, progress.stage)
        if progress.log_likelihood is not None:
            text = f"  iteration {progress.iteration}: log-likelihood {progress.log_likelihood:.3f}"
        with lock:
            if shown.get(progress.candidate) != milestone:
                shown[progress.candidate] = milestone
                print(f"{progress.candidate}: {text}" if progress.candidate else text, flush=True)

    return watch
