"""The few things asked of Dask: tasks, their results, and keeping results where they are."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from dask.base import compute, get_scheduler, persist
from dask.delayed import Delayed, delayed
from distributed import Client, Future, KilledWorker
from distributed.comm.core import CommClosedError

from em_coordinator.data.dask.release import mismatch, on_same_release, release
from em_shared.errors import EmError, UnavailableError
from em_shared.machine import usable_cores


@dataclass(frozen=True)
class _Failure:
    """An explained failure is a result. Raised, Dask would log it, and report any one of many."""

    error: EmError


def task(name: str, function: Callable[..., Any], *inputs: Delayed | None) -> Delayed:
    """Other arguments belong in `function`, where Dask neither searches nor hashes them."""
    key = f"em-{name}-{uuid.uuid4().hex}"
    call = delayed(
        partial(_attempt, on_same_release(function)), name=key, pure=False, traverse=False
    )
    made: Delayed = call(*inputs, dask_key_name=key)
    return made


def _attempt(function: Callable[..., Any], *inputs: Any) -> Any:
    if failure := next((each for each in inputs if isinstance(each, _Failure)), None):
        return failure
    try:
        return function(*inputs)
    except EmError as error:
        return _Failure(error.with_traceback(None))


class Scheduler:
    """A client's cluster, or without one the local scheduler that Dask is set to use."""

    def __init__(self, client: Client | None) -> None:
        self.client = client
        self._running: dict[int, list[Future[Any]]] = {}
        self._closed = False
        if client is not None:
            with self._explained():
                self._check_releases()
        self.slots = max(1, len(self._threads()) if client else usable_cores())

    @staticmethod
    def current() -> "Scheduler":
        owner = getattr(get_scheduler(), "__self__", None)
        return Scheduler(owner if isinstance(owner, Client) else None)

    def compute(self, tasks: Sequence[Delayed]) -> list[Any]:
        """Raises the first task's failure."""
        if self._closed:
            raise CancelledError("The executor is closed.")
        if self.client is None:
            results = list(compute(*tasks, optimize_graph=False))
        else:
            with self._explained():
                futures = self.client.compute(list(tasks), optimize_graph=False)
                self._running[id(futures)] = futures
                try:
                    results = self.client.gather(futures)
                finally:
                    del self._running[id(futures)]
        for result in results:
            if isinstance(result, _Failure):
                raise result.error
        return results

    def persist(self, tasks: Sequence[Delayed], evenly: bool = False) -> list[Delayed]:
        """Unlike scattered data, these are computed again if their worker dies.

        A pass takes as long as its fullest worker, so tasks that can run anywhere are dealt out
        `evenly`. That is a preference, which a lost worker does not hold up.
        """
        if self.client is None:
            return list(persist(*tasks, optimize_graph=False))
        keep, kept = partial(self.client.persist, optimize_graph=False), list(tasks)
        with self._explained():
            if not (threads := self._threads() if evenly else []):
                return list(keep(kept))
            for turn, worker in enumerate(threads[: len(kept)]):
                share = slice(turn, None, len(threads))
                kept[share] = keep(kept[share], workers=[worker], allow_other_workers=True)
        return kept

    def close(self) -> None:
        """Cancel what is running. The client stays its owner's."""
        self._closed = True
        running = [future for futures in list(self._running.values()) for future in futures]
        if running and self.client is not None and self.client.status == "running":
            self.client.cancel(running)

    def _threads(self) -> list[str]:
        """A worker's address for each of its threads. Each comes once before any comes twice."""
        assert self.client is not None
        counts: dict[str, int] = self.client.nthreads()
        turns = range(max(counts.values(), default=0))
        return [worker for turn in turns for worker in sorted(counts) if turn < counts[worker]]

    def _check_releases(self) -> None:
        """Each task checks its worker too, but only if that worker can unpickle it."""
        assert self.client is not None

        # Being local, it travels by value, so a process can run it without this package.
        def ask() -> str:
            try:
                from em_coordinator.data.dask.release import release
            except ModuleNotFoundError as error:
                if not (name := str(error.name)).startswith("em_coordinator."):
                    return f"no module {name}"
                return "another version of multinode-em"
            return release()

        if not self.client.nthreads():  # A task makes an adaptive cluster start its first worker.
            self.client.submit(ask, pure=False).result()
        answers = self.client.run(ask, on_error="ignore")
        found = {f"The worker {address}": answer for address, answer in answers.items()}
        found["The scheduler"] = self.client.run_on_scheduler(ask)
        if others := {process: theirs for process, theirs in found.items() if theirs != release()}:
            raise mismatch(others, release())

    @contextmanager
    def _explained(self) -> Iterator[None]:
        assert self.client is not None
        try:
            yield
        except KilledWorker as error:
            raise UnavailableError(
                f"Dask's workers keep dying in the task {error.task}. See their logs. If they run "
                "out of memory, give them more, or use more workers or smaller partitions. "
                "A worker also dies if it lacks this version of multinode-em."
            ) from error
        except ModuleNotFoundError as error:
            raise UnavailableError(
                f"The Dask cluster lacks the module {error.name}. Install the same version of "
                "multinode-em for its scheduler and for each worker."
            ) from error
        except Exception as error:
            lost = isinstance(error, CancelledError | CommClosedError)
            if self._closed or not (lost or self.client.status != "running"):
                raise
            raise UnavailableError(
                "The Dask scheduler has gone, or has cancelled the work. Check that it is running."
            ) from error
