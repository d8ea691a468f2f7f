"""The threads that compute. However many calls are open, at most `threads` items run at once."""

import queue
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from em_shared.steps.cancellation import cancellable


class ComputePool:
    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._helpers = ThreadPoolExecutor(threads, "em-compute")
        # A semaphore, but one written in C: it is taken for every item.
        self._permits: queue.SimpleQueue[None] = queue.SimpleQueue()
        for _ in range(threads):
            self._permits.put(None)

    def run(
        self,
        task: Callable[[int], None],
        numbers: Iterable[int],
        is_wanted: Callable[[], bool],
        width: int | None = None,
    ) -> None:
        """Call `task` on each number, `width` at a time, until the work is no longer wanted.

        A task that notices this by itself raises CancelledError.
        The calling thread takes part, so a worker with one thread hands nothing over.
        """
        waiting = deque(numbers)
        work = partial(self._work, task, waiting, is_wanted)
        count = min(width or self.threads, len(waiting))
        helpers = [self._helpers.submit(work) for _ in range(count - 1)]
        try:
            work()
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()

    def run_apart(
        self,
        task: Callable[[int], None],
        numbers: Iterable[int],
        is_wanted: Callable[[], bool],
        width: int,
    ) -> None:
        """The same on threads that then end, and with them the scratch that each one keeps."""
        work = partial(self._work, task, deque(numbers), is_wanted)
        with ThreadPoolExecutor(width, "em-compute") as helpers:
            for helper in [helpers.submit(work) for _ in range(width)]:
                helper.result()

    def _work(
        self, task: Callable[[int], None], waiting: deque[int], is_wanted: Callable[[], bool]
    ) -> None:
        while waiting and is_wanted():
            self._permits.get()
            try:
                number = _take(waiting)
                if number is not None and is_wanted():
                    with cancellable(is_wanted):
                        task(number)
            except BaseException:
                waiting.clear()
                raise
            finally:
                self._permits.put(None)


def _take(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:  # another thread took the last one
        return None
