"""The threads that compute. However many calls are open, at most `threads` items run at once."""

import queue
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

from em_shared.steps.cancellation import cancellable


class Crew:
    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._helpers = ThreadPoolExecutor(threads, "em-crew")
        # A semaphore, but one written in C: it is taken for every item.
        self._permits: queue.SimpleQueue[None] = queue.SimpleQueue()
        for _ in range(threads):
            self._permits.put(None)

    def run(
        self, task: Callable[[int], None], numbers: Iterable[int], is_wanted: Callable[[], bool]
    ) -> None:
        """Call `task` on each number, and stop early once the work is no longer wanted.

        A task that notices this by itself raises CancelledError.
        The calling thread takes part, so a worker with one thread hands nothing over.
        """
        waiting = deque(numbers)

        def work() -> None:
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

        helpers = [self._helpers.submit(work) for _ in range(min(self.threads, len(waiting)) - 1)]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def _take(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:  # another thread took the last one
        return None
