"""One fit inside the service. It runs on one thread, while another reports on it or ends it."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import closing

from em_coordinator.data.dataset import Dataset
from em_coordinator.executors.base import Executor, Item, Result, WorkerUsage
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.fit import Progress
from em_coordinator.fitting.result import Interrupted
from em_coordinator.fitting.search import run_search
from em_coordinator.fitting.settings import Settings
from em_coordinator.service.answer import Answer
from em_shared.errors import EmError, InputError
from em_shared.steps.jobs import Job
from em_shared.wire.limits import MAX_CANDIDATES
from em_shared.wire.memory import Budget
from em_shared.wire.rpcs import RPCS
from em_shared.wire.validation import computable

_RESULT_COPIES = 2  # the results, and what they are merged into


class RunningFit:
    def __init__(self, open_executor: Callable[[], Executor], budget: Budget) -> None:
        self._open_executor, self._budget = open_executor, budget
        self._executor: Executor | None = None
        self._interrupted = threading.Event()
        self._news: dict[tuple[str, str], Progress] = {}
        self._candidates: set[str] = set()
        self._lock = threading.Lock()

    def fit(self, dataset: Dataset, settings: Settings) -> Answer:
        try:
            executor = _WithinBudget(self._open_executor(), self._budget)
            with closing(executor) as self._executor, computable():
                return Answer(run_search(dataset, settings, self._executor, self._watch))
        except Interrupted as stop:
            return Answer(stop.result, interrupted=True)
        except EmError as error:
            # Its traceback would keep the rows in a cycle, until the next garbage collection.
            return Answer(error=type(error)(error.message))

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


class _WithinBudget:
    """An executor that keeps to the service's memory.

    Closing it looks like Ctrl-C to the fit, which then gives its best models.
    """

    def __init__(self, executor: Executor, budget: Budget) -> None:
        self._executor, self._budget = executor, budget
        self._closing = threading.Lock()
        self._is_open = True

    @property
    def slots(self) -> int:
        return self._executor.slots

    def map(self, job: Job[Item, Result], items: Sequence[Item]) -> list[Result]:
        try:
            return self._map_within_budget(job, items) if items else []
        except CancelledError:
            raise KeyboardInterrupt from None

    def _map_within_budget(self, job: Job[Item, Result], items: Sequence[Item]) -> list[Result]:
        work = RPCS[type(job)].work(job, items, _RESULT_COPIES)
        if not isinstance(self._executor, ThreadExecutor):
            self._budget.check(work._replace(each=0))  # the workers have budgets of their own
            return self._executor.map(job, items)
        threads = min(self.slots, len(items))
        with self._budget.reserve(work, threads, lambda: self._is_open) as width:
            size = len(items) if width == threads else width
            runs = (items[first : first + size] for first in range(0, len(items), size))
            return [result for run in runs for result in self._executor.map(job, run)]

    def shares_well(self, seconds: float) -> bool:
        return self._executor.shares_well(seconds)

    def usage(self) -> list[WorkerUsage]:
        return self._executor.usage()

    def close(self) -> None:
        self._is_open = False
        with self._closing:  # both threads call it
            self._executor.close()
