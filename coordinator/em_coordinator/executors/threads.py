"""The default executor: threads of this process. The kernels release the GIL."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from queue import SimpleQueue
from types import TracebackType
from typing import Generic, Self

from em_coordinator.executors.base import Executor, Item, Result, WorkerUsage
from em_coordinator.executors.blas import single_threaded_blas
from em_shared.machine import usable_cores
from em_shared.steps.cancellation import cancellable, check_wanted
from em_shared.steps.jobs import Job

# NumPy holds the GIL between its calls, so threads gain only where the calls are long.
_SHARED_SECONDS = 1e-3
_MOST_CALLERS = 8  # more only compete for the GIL


class _Map(Generic[Item, Result]):
    """The items of one `map` call. Each thread that joins takes the next until none is left."""

    def __init__(self, job: Job[Item, Result], items: Sequence[Item], closed: threading.Event):
        self._closed, self._count = closed, len(items)
        # The job goes with its items: a finished call may long stay in the queue of busy threads.
        self._waiting = [(index, job, item) for index, item in enumerate(items)][::-1]
        self._outcomes: SimpleQueue[tuple[int, Result | Exception]] = SimpleQueue()

    def work(self) -> None:
        while True:
            try:
                index, job, item = self._waiting.pop()
            except IndexError:
                return
            try:
                with cancellable(self._is_wanted):
                    check_wanted()
                    self._outcomes.put((index, job(item)))
            except Exception as error:
                self._outcomes.put((index, error))

    def _is_wanted(self) -> bool:
        return not self._closed.is_set()

    def results(self) -> list[Result]:
        try:
            self.work()
            outcomes = dict(self._outcomes.get() for _ in range(self._count))
        finally:
            self._waiting.clear()  # after an interrupt, the other threads stop too
        results = []
        for index in range(self._count):
            if isinstance(outcome := outcomes[index], Exception):
                raise outcome
            results.append(outcome)
        return results


def side_by_side(
    executor: Executor, function: Callable[[Item], Result], items: Sequence[Item]
) -> list[Result]:
    """For a function that itself calls the executor, too briefly to keep it busy."""
    if isinstance(executor, ThreadExecutor):
        return executor.map(function, items)
    with ThreadExecutor(min(executor.slots, _MOST_CALLERS)) as callers:
        return callers.map(function, items)


class ThreadExecutor:
    """The calling thread works too, so one thread needs no hand-off at all.

    concurrent.futures is not used because a hand-off for each item costs more than a small block.
    """

    def __init__(self, threads: int | None = None) -> None:
        self.slots = threads or usable_cores()
        self._closed = threading.Event()
        self._calls: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._blas = ExitStack()
        self._blas.enter_context(single_threaded_blas())
        for _ in range(self.slots - 1):
            threading.Thread(target=self._serve, name="em-step", daemon=True).start()

    def map(self, job: Job[Item, Result], items: Sequence[Item]) -> list[Result]:
        call = _Map(job, items, self._closed)
        for _ in range(min(self.slots, len(items)) - 1):
            self._calls.put(call.work)
        return call.results()

    def shares_well(self, seconds: float) -> bool:
        return self.slots > 1 and seconds > _SHARED_SECONDS

    def usage(self) -> list[WorkerUsage]:
        return []

    def close(self) -> None:
        if not self._closed.is_set():
            self._closed.set()
            for _ in range(self.slots - 1):
                self._calls.put(None)
            self._blas.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.close()

    def _serve(self) -> None:
        while (work := self._calls.get()) is not None:
            work()
            del work  # or its blocks would stay alive while this thread waits
