"""One fit inside the service. It runs on one thread, while another reports on it or ends it."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import closing

from em_coordinator.executors.base import Executor, Item, Result
from em_coordinator.fitting.fit import Progress
from em_coordinator.fitting.search import Interrupted, Search
from em_coordinator.fitting.selection import select
from em_coordinator.service.answer import Answer
from em_shared.block import Block
from em_shared.errors import EmError, InputError
from em_shared.steps.jobs import Job
from em_shared.wire.limits import MAX_CANDIDATES


class Run:
    def __init__(self, open_executor: Callable[[], Executor]) -> None:
        self._open_executor = open_executor
        self._executor: Executor | None = None
        self._interrupted = threading.Event()
        self._news: dict[tuple[str, str], Progress] = {}
        self._candidates: set[str] = set()
        self._lock = threading.Lock()

    def fit(self, data: Block, columns: Sequence[str], search: Search) -> Answer:
        try:
            with closing(_Interruptible(self._open_executor())) as self._executor:
                return Answer(select(data, columns, search, self._executor, self._watch))
        except Interrupted as stop:
            return Answer(stop.selection, interrupted=True)
        except EmError as error:
            # Its traceback would keep the rows in a cycle, until the next garbage collection.
            return Answer(error=type(error)(str(error)))

    def interrupt(self) -> None:
        """Make `fit` return soon, as after Ctrl-C."""
        self._interrupted.set()
        if self._executor is not None:
            self._executor.close()

    def news(self) -> list[Progress]:
        """The latest of each stage since the last call, so that a slow caller holds nothing up."""
        with self._lock:
            news, self._news = self._news, {}
        return list(news.values())

    def _watch(self, progress: Progress) -> None:
        if self._interrupted.is_set():
            raise KeyboardInterrupt
        with self._lock:
            # A search upward has no list to count beforehand. This refusal ends it.
            if progress.candidate not in self._candidates:
                if len(self._candidates) >= MAX_CANDIDATES:
                    raise InputError(f"The service fits at most {MAX_CANDIDATES} candidates.")
                self._candidates.add(progress.candidate)
            self._news[progress.candidate, progress.stage] = progress


class _Interruptible:
    """An executor whose closing looks like Ctrl-C to the fit, which then gives its best models."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._closing = threading.Lock()

    @property
    def slots(self) -> int:
        return self._executor.slots

    def map(self, job: Job[Item, Result], items: Sequence[Item]) -> list[Result]:
        try:
            return self._executor.map(job, items)
        except CancelledError:
            raise KeyboardInterrupt from None

    def shares_well(self, seconds: float) -> bool:
        return self._executor.shares_well(seconds)

    def usage(self) -> list[dict[str, object]]:
        return self._executor.usage()

    def close(self) -> None:
        with self._closing:  # both threads call it
            self._executor.close()
