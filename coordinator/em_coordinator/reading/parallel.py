"""Work on the next few chunks of a stream in threads, while the caller takes the current one."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from em_shared.machine import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each thread holds a chunk in memory, and more than this outrun a disk.
_MOST_THREADS = 8


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map`, in order. Unlike `Executor.map` it does not draw all the items at once."""
    threads = min(usable_cores(), _MOST_THREADS)
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
