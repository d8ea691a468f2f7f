"""The Fit call: order → queue → rows → progress → answer."""

import gc
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any, cast

import grpc
from prometheus_client import CollectorRegistry, Counter, Gauge

from em_coordinator.executors.base import Executor
from em_coordinator.service.answer import Answer, answer_responses
from em_coordinator.service.fit_queue import FitQueue
from em_coordinator.service.running_fit import RunningFit
from em_coordinator.service.upload import Order, read_order, read_rows
from em_shared.errors import InputError
from em_shared.logs import get_logger
from em_shared.wire import codec, limits
from em_shared.wire.access import peer_address
from em_shared.wire.memory import Budget
from em_shared.wire.v1 import coordinator_pb2, coordinator_pb2_grpc
from em_shared.wire.v1.coordinator_pb2 import FitRequest, FitResponse

_log = get_logger(__name__)

COORDINATOR_SERVICE = coordinator_pb2.DESCRIPTOR.services_by_name["CoordinatorService"].full_name
_BEAT_SECONDS = 0.1  # between reports, and between looks at whether the caller is still there


class CoordinatorService:
    def __init__(
        self,
        open_executor: Callable[[str], Executor],
        queue: FitQueue,
        max_upload_bytes: int,
        work_bytes: int | None = None,
    ) -> None:
        """`open_executor` takes a fit id. Each fit has its own, so that it can be closed alone."""
        self._open_executor, self._queue = open_executor, queue
        self._max_upload_bytes = max_upload_bytes
        self._budget = Budget(work_bytes)
        self._ended = Counter("em_fits", "Fits ended.", ["outcome"], registry=None)

    def add_to(self, server: grpc.Server, metrics: CollectorRegistry) -> None:
        servicer = cast(Any, SimpleNamespace(Fit=self.fit))
        coordinator_pb2_grpc.add_CoordinatorServiceServicer_to_server(servicer, server)
        metrics.register(self._ended)
        running = Gauge("em_running_fits", "Fits that upload or run.", registry=metrics)
        running.set_function(lambda: self._queue.running)
        waiting = Gauge("em_waiting_fits", "Fits in the queue.", registry=metrics)
        waiting.set_function(lambda: self._queue.waiting)

    def fit(
        self, requests: Iterator[FitRequest], context: grpc.ServicerContext
    ) -> Iterator[FitResponse]:
        with _Call(requests, context) as call:
            order = read_order(next(call.promptly(), None), self._max_upload_bytes)
            self._budget.check(order.least_work())
            with self._queue.ticket() as ticket:
                log = _log.bind(fit_id=order.fit_id)
                caller, outcome = str(peer_address(context.peer())), "abandoned"
                log.info("Accepted a fit.", caller=caller, rows=order.n_rows)
                try:
                    yield from self._wait_in_queue(ticket, call)
                    answer = yield from self._run(order, call)
                    yield from answer_responses(answer, order.takes_compact)
                    outcome = _outcome(answer)
                    del answer
                finally:
                    # A fit leaves its rows in reference cycles, and the collector counts objects,
                    # not bytes. They must be gone before the next fit takes this one's place.
                    gc.collect()
                    self._ended.labels(outcome).inc()
                    log.info("A fit has ended.", outcome=outcome)

    def _wait_in_queue(self, ticket: object, call: "_Call") -> Iterator[FitResponse]:
        """No row is read meanwhile, so a fit that waits takes next to no memory."""
        told = None
        while told != 0:
            call.check_caller()
            if (place := self._queue.place(ticket, told, _BEAT_SECONDS)) != told:
                yield FitResponse(place=(told := place))

    def _run(self, order: Order, call: "_Call") -> Generator[FitResponse, None, Answer]:
        dataset = read_rows(order, call.promptly())
        run = RunningFit(partial(self._open_executor, order.fit_id), self._budget)
        request = call.next_request()
        fitting = call.threads.submit(run.fit, dataset, order.settings)
        with _ending(run, fitting):
            while True:
                ended = wait([fitting], _BEAT_SECONDS).done
                for progress in map(codec.to_fields, run.news()):
                    yield FitResponse(progress=coordinator_pb2.Progress(**progress))
                if ended:
                    return fitting.result()
                call.check_caller()
                if request.done() and (late := request.result()) is not None:
                    if not late.HasField("interrupt"):
                        raise InputError("a request after the rows is not an interrupt")
                    run.interrupt()


class _Call:
    """A call's requests. gRPC can only wait for one without end, so another thread does that."""

    def __init__(self, requests: Iterator[FitRequest], context: grpc.ServicerContext) -> None:
        self._requests, self._context = requests, context
        self.threads = ThreadPoolExecutor(2, "em-fit")  # one reads, and one fits

    def next_request(self) -> Future[FitRequest | None]:
        return self.threads.submit(lambda: next(self._requests, None))

    def promptly(self) -> Iterator[FitRequest]:
        """A caller that falls silent must not keep its turn."""
        seconds = limits.MAX_SILENCE_SECONDS
        while wait([request := self.next_request()], seconds).done:
            if (message := request.result()) is None:
                return
            yield message
        raise InputError(f"no request has come for {seconds} s")

    def check_caller(self) -> None:
        if not self._context.is_active():
            raise CancelledError

    def __enter__(self) -> "_Call":
        return self

    def __exit__(self, *_: object) -> None:
        self.threads.shutdown(wait=False)  # the reader wakes only after the call has ended


@contextmanager
def _ending(run: RunningFit, fitting: Future[Answer]) -> Iterator[None]:
    """However the call ends, its place is not free until its work has stopped."""
    try:
        yield
    finally:
        run.interrupt()
        wait([fitting])


def _outcome(answer: Answer) -> str:
    return "failed" if answer.error else "interrupted" if answer.interrupted else "fitted"
