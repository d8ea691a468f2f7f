"""One `map`: send the items out, and keep at it until each has exactly one outcome.

It runs on the caller's thread, and sleeps until a call ends, the workers change or a call is
overdue. Every item without an outcome is either waiting, or in one call that is not `repeated`.
"""

import contextlib
import math
import queue
import time
from collections import defaultdict
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

import grpc

from em_coordinator.executors.cluster.items import CALL_BYTES, JobItems, Payload
from em_coordinator.executors.cluster.plan import Capacity, assign
from em_coordinator.executors.cluster.remote_worker import RemoteWorker, Trouble, TroubleKind
from em_coordinator.executors.cluster.worker_set import WorkerSet
from em_shared.errors import DegenerateError, InputError, UnavailableError
from em_shared.messages import Message
from em_shared.wire import codec
from em_shared.wire.limits import MIB
from em_shared.wire.rpcs import footprint

# An item that has been in this many failed calls is probably what makes them fail.
MAX_FAILURES = 8
# When many workers go down together, an item may try one after another. That counts once.
_BURST_SECONDS = 0.4
# A call is overdue after the grace plus this many times its expected length. Scheduling noise
# stays well inside both.
_GRACE_SECONDS = 0.5
_OVERDUE_FACTOR = 3
_UNMEASURED_SECONDS = 2.0  # the expected length of a call when nothing like it has been timed
_SLOW_LINK_BYTES_PER_SECOND = 20 * MIB
# Rows in flight are copies in this process, so many workers take turns to be sent theirs.
_MOST_CARRIED_BYTES = 2 * CALL_BYTES
_MAX_SLEEP_SECONDS = 1.0  # on Windows, Ctrl-C does not end a wait


@dataclass(eq=False)
class _Call:
    worker: RemoteWorker
    payload: Payload
    future: Any
    sent_at: float
    was_warm: bool
    silences: int  # how many the worker had had before
    ended_at: float = math.inf
    repeated: bool = False  # its items have been handed out again


class Dispatch:
    def __init__(
        self, items: JobItems, worker_set: WorkerSet, header: codec.Fields, wait_seconds: float
    ) -> None:
        self._items, self._worker_set, self._header = items, worker_set, header
        self._wait_seconds = wait_seconds
        self._outcomes: dict[int, Any] = {}
        self._unplaced = list(range(len(items.all)))
        self._queues: dict[RemoteWorker, list[int]] = {}
        self._calls: list[_Call] = []
        self._events: queue.SimpleQueue[_Call | None] = queue.SimpleQueue()
        self._failed_at: defaultdict[int, list[float]] = defaultdict(list)
        self._stalled_since: float | None = None
        self._longest_seconds = 0.0

    def run(self) -> list[Any]:
        self._worker_set.listeners.add(self._wake)
        try:
            while len(self._outcomes) < len(self._items.all):
                self._step()
        finally:
            self._worker_set.listeners.discard(self._wake)
            for call in list(self._calls):
                self._cancel(call)
        outcomes = [self._outcomes[number] for number in range(len(self._items.all))]
        for outcome in outcomes:
            if isinstance(outcome, DegenerateError):
                raise outcome
        return outcomes

    def _wake(self) -> None:
        self._events.put(None)

    def _step(self) -> None:
        if self._worker_set.closed:
            raise CancelledError("The executor is closed.")
        self._give_up_on_silent()
        # The set may not have heard yet of what another thread has just seen.
        usable = [worker for worker in self._worker_set.usable if worker.trouble is None]
        wake_at = self._repeat_overdue(usable)
        self._hand_out(usable)
        now = time.perf_counter()
        if self._calls:
            # A call that has only just left was not seen above.
            soonest = [at for call in self._calls if (at := call.sent_at + _GRACE_SECONDS) > now]
            wake_at = min([wake_at, *soonest])
        else:
            wake_at = self._endure_stall(now)
        with contextlib.suppress(queue.Empty):
            call = self._events.get(timeout=min(max(wake_at - now, 0), _MAX_SLEEP_SECONDS))
            if call in self._calls and not self._worker_set.closed:
                self._receive(call)

    def _give_up_on_silent(self) -> None:
        for call in list(self._calls):
            if since := call.worker.silences[call.silences :]:
                self._cancel(call)
                call.ended_at = time.perf_counter()
                self._count_failure(call, since[0].reason)

    def _endure_stall(self, now: float) -> float:
        if self._stalled_since is None:
            self._stalled_since = now
        if now - self._stalled_since >= self._wait_seconds and not self._worker_set.closed:
            raise self._worker_set.unavailable()
        return self._stalled_since + self._wait_seconds

    def _hand_out(self, usable: list[RemoteWorker]) -> None:
        if not self._unplaced and not any(self._queues.values()):
            return
        lagging = {call.worker for call in self._calls if call.repeated}
        workers = [worker for worker in usable if worker not in lagging]
        stranded = any(queued and w not in workers for w, queued in self._queues.items())
        starved = any(self._has_room(w) and not self._queues.get(w) for w in workers)
        if workers and (self._unplaced or stranded or starved):
            self._plan(workers)
        # Sending takes time too, so the worker with the most to do starts first.
        for worker in sorted(workers, key=lambda worker: -len(self._queues.get(worker, ()))):
            while self._queues.get(worker) and self._has_room(worker):
                payload = self._items.next_payload(self._queues[worker], worker.holds)
                if payload.carried and self._carried_bytes() >= _MOST_CARRIED_BYTES:
                    break
                self._send(worker, payload)

    def _carried_bytes(self) -> int:
        """Overdue calls do not count, or frozen workers would hold up the others."""
        return sum(
            c.payload.size_bytes for c in self._calls if c.payload.carried and not c.repeated
        )

    def _has_room(self, worker: RemoteWorker) -> bool:
        if self._items.uneven and worker.open_calls < worker.threads:
            return True
        return all(call.worker is not worker for call in self._calls)

    def _plan(self, workers: list[RemoteWorker]) -> None:
        """Share out again every item that has not left yet."""
        items = self._items
        queued = [number for numbers in self._queues.values() for number in numbers]
        numbers = sorted(set(self._unplaced + queued) - self._outcomes.keys())
        costs = [items.loads[number].cost for number in numbers]
        # Uneven items share one small block, which is no reason to wait for a busy worker.
        digests = [None if items.uneven else items.digests[number] for number in numbers]
        shares = assign(costs, digests, self._capacities(workers))
        self._unplaced = []
        self._queues = {
            worker: [numbers[position] for position in share]
            for worker, share in zip(workers, shares, strict=True)
        }

    def _capacities(self, workers: list[RemoteWorker]) -> list[Capacity]:
        now = time.perf_counter()
        rates = [worker.speed.rate(self._items.workload, now) for worker in workers]
        # A worker without a recent measurement gets the benefit of the doubt, and so a new one.
        typical = median([rate for rate in rates if rate] or [1.0])
        nearest = min(worker.speed.latency_seconds for worker in workers)
        backlogs = dict.fromkeys(workers, 0.0)
        for call in self._calls:
            if call.worker in backlogs:
                backlogs[call.worker] += self._items.span(call.payload.numbers, 1)
        return [
            Capacity(
                worker.threads,
                rate or typical,
                # Counting open calls spreads the small maps that other threads make meanwhile.
                (worker.speed.latency_seconds if rate else nearest) * (1 + worker.open_calls),
                backlogs[worker],
                worker.holds,
            )
            for worker, rate in zip(workers, rates, strict=True)
        ]

    def _send(self, worker: RemoteWorker, payload: Payload) -> None:
        del self._queues[worker][: len(payload.numbers)]
        request = self._items.request(payload, self._header)
        silences = len(worker.silences)
        try:
            future = worker.call(self._items.rpc.name, request)
        except ValueError:  # the worker has been closed or lost since it was chosen
            self._unplaced += payload.numbers
            self._wake()
            return
        call = _Call(worker, payload, future, time.perf_counter(), worker.warm, silences)
        self._calls.append(call)
        # The callback is not given `self`, whose items and outcomes a cycle would keep in memory.
        future.add_done_callback(partial(_note_end, call, self._events))
        if payload.carried:
            sent_bytes = sum(block.rows.nbytes for block in payload.carried.values())
            worker.count(blocks_sent=len(payload.carried), bytes_sent=sent_bytes)

    def _receive(self, call: _Call) -> None:
        future = self._retire(call)
        try:
            response = future.result()
            outcomes = self._items.outcomes(call.payload, response)
        except grpc.RpcError as error:
            self._recover(call, error)
        except grpc.FutureCancelledError:
            self._requeue(call, call.payload.numbers)
        except InputError as fault:
            call.worker.distrust(str(fault))
            self._count_failure(call, f"Its reply is unsound: {fault}.")
        else:
            self._accept(call, outcomes, response.seconds)

    def _accept(self, call: _Call, outcomes: list[Any], seconds: float) -> None:
        items, worker = self._items, call.worker
        self._stalled_since = None
        done, missed = [], []
        for number, outcome in zip(call.payload.numbers, outcomes, strict=True):
            if isinstance(outcome, codec.MissingBlockError):
                worker.forget(outcome.digest)
                missed.append(number)
            else:
                # A repeated item may be answered twice. The first answer is the only one kept.
                self._outcomes.setdefault(number, outcome)
                done.append(number)
        self._requeue(call, missed)
        if call.repeated:
            for queued in self._queues.values():
                queued[:] = [number for number in queued if number not in self._outcomes]
        worker.remember(block for n in done if (block := items.loads[n].block) is not None)
        worker.count(seconds, items=len(done))
        if done and call.was_warm and not any(isinstance(o, DegenerateError) for o in outcomes):
            self._measure(call, done, seconds)
        for other in list(self._calls):
            if all(number in self._outcomes for number in other.payload.numbers):
                self._abandon(other)

    def _measure(self, call: _Call, done: list[int], seconds: float) -> None:
        items, speed = self._items, call.worker.speed
        elapsed = call.ended_at - call.sent_at
        self._longest_seconds = max(self._longest_seconds, elapsed)
        if not items.uneven:
            span = items.span(done, call.worker.threads)
            speed.record(items.workload, span, seconds, call.ended_at)
        if call.payload.size_bytes < MIB:
            speed.record_latency(max(0.0, elapsed - seconds))

    def _recover(self, call: _Call, error: grpc.RpcError) -> None:
        trouble = Trouble.of(error)
        if error.code() is grpc.StatusCode.INVALID_ARGUMENT:
            text = (
                "Worker {} refuses a call of {}: {}. Fit a smaller model, or fit without {workers}."
            )
            message = Message(text, call.worker, self._items.rpc.name, trouble.reason)
            raise InputError(message) from None
        call.worker.set_aside(trouble)
        if trouble.kind is TroubleKind.BUSY:
            self._requeue(call, call.payload.numbers)  # bounded by the wait, which keeps running
        else:
            self._count_failure(call, trouble.reason)

    def _count_failure(self, call: _Call, reason: str) -> None:
        self._stalled_since = None
        call.worker.count(failures=1)
        unfinished = [number for number in call.payload.numbers if number not in self._outcomes]
        histories = [self._failed_at[number] for number in unfinished]
        for times in histories:
            if not times or call.ended_at - times[-1] >= _BURST_SECONDS:
                times.append(call.ended_at)
        if any(len(times) >= MAX_FAILURES for times in histories):
            text = (
                "An item of {} has failed {} times, last on worker {}: {}\nSee the workers' logs. "
                "If they run out of memory, raise {blocks} or lower their {cache_mib}."
            )
            name = self._items.rpc.name
            raise UnavailableError(Message(text, name, MAX_FAILURES, call.worker, reason))
        self._requeue(call, unfinished)

    def _requeue(self, call: _Call, numbers: list[int]) -> None:
        if not call.repeated:
            self._unplaced += numbers

    def _repeat_overdue(self, usable: list[RemoteWorker]) -> float:
        """Hand out again the items of overdue calls. Returns when the next one falls due."""
        now, next_due = time.perf_counter(), math.inf
        old = [c for c in self._calls if not c.repeated and now >= c.sent_at + _GRACE_SECONDS]
        busy = {call.worker for call in self._calls}
        idle = [worker for worker in usable if worker not in busy]
        for call in old if idle else ():
            due = call.sent_at + _GRACE_SECONDS + _OVERDUE_FACTOR * self._expected(call, idle)
            if now >= due:
                self._requeue(call, call.payload.numbers)
                call.repeated = True
            else:
                next_due = min(next_due, due)
        return next_due

    def _expected(self, call: _Call, idle: list[RemoteWorker]) -> float:
        """Seconds that the call should take, or that repeating it would if that is more."""
        items, numbers = self._items, call.payload.numbers
        if items.uneven:
            # The first to end may be those that failed at once, which say nothing of the rest.
            informed = self._longest_seconds and 2 * len(self._outcomes) > len(items.all)
            return self._longest_seconds if informed else math.inf

        def seconds_on(worker: RemoteWorker) -> float | None:
            rate = worker.speed.last_rate(items.workload)
            return None if rate is None else rate * items.span(numbers, worker.threads)

        elsewhere = [seconds for worker in idle if (seconds := seconds_on(worker)) is not None]
        seconds = max(seconds_on(call.worker) or 0.0, min(elsewhere, default=0.0))
        lacking = {
            block.digest: footprint(block)
            for number in numbers
            if (block := items.loads[number].block) is not None
            and not any(worker.holds(block.digest) for worker in idle)
        }
        transfer = max(call.payload.size_bytes, sum(lacking.values())) / _SLOW_LINK_BYTES_PER_SECOND
        return (seconds or _UNMEASURED_SECONDS) + transfer + call.worker.speed.latency_seconds

    def _abandon(self, call: _Call) -> None:
        """Cancel a call whose items others have finished."""
        self._cancel(call)
        if call.repeated:
            call.worker.count(outrun=1)
            if not self._items.uneven:
                now = time.perf_counter()
                span = self._items.span(call.payload.numbers, call.worker.threads)
                call.worker.speed.record_outrun(self._items.workload, span, now - call.sent_at, now)

    def _cancel(self, call: _Call) -> None:
        self._retire(call).cancel()

    def _retire(self, call: _Call) -> Any:
        self._calls.remove(call)
        call.worker.end_call()
        future, call.future = call.future, None
        return future


def _note_end(call: _Call, events: "queue.SimpleQueue[_Call | None]", _future: object) -> None:
    call.ended_at = time.perf_counter()
    events.put(call)
