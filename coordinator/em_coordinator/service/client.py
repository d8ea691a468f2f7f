"""A search, run by a coordinator service."""

import queue
import secrets
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import grpc

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.rows import held
from em_coordinator.fitting.fit import Progress, Watcher
from em_coordinator.fitting.result import Interrupted, SearchResult
from em_coordinator.fitting.settings import Settings
from em_coordinator.service.answer import Answer, AnswerReader
from em_coordinator.service.upload import Order, chunk_requests, order_request
from em_shared.arrays import Integers
from em_shared.block import Block
from em_shared.errors import InputError, UnavailableError
from em_shared.logs import get_logger
from em_shared.messages import Message, Setting, joined, recovered
from em_shared.wire import codec
from em_shared.wire.addresses import COORDINATOR_PORT, Address
from em_shared.wire.channels import call_metadata, close_channel, explain, open_channel
from em_shared.wire.credentials import Credentials
from em_shared.wire.v1 import coordinator_pb2, coordinator_pb2_grpc
from em_shared.wire.v1.coordinator_pb2 import FitRequest, FitResponse

_log = get_logger(__name__)

_RETRY_SECONDS = 0.5
_INTERRUPT_SECONDS = 10.0  # to wait for the best models so far
_WAKE_SECONDS = 0.2  # on Windows, Ctrl-C does not end a wait
_PASSING = (
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.CANCELLED,
)


class _NotYetError(Exception):
    """The fit has not begun at this address, and a later try may do better."""


@dataclass(frozen=True)
class ServiceClient:
    """While it cannot be reached or its queue is full, a search waits for `wait_seconds`."""

    address: str
    credentials: Credentials
    wait_seconds: float

    def search(
        self, dataset: Dataset, settings: Settings, watch: Watcher | None = None
    ) -> SearchResult:
        """The result that `run_search` gives, and the same errors.

        `watch` gets the latest progress a few times a second, on the calling thread.
        """
        name, seconds = Address.parse(self.address, COORDINATOR_PORT), self.wait_seconds
        if not seconds >= 0:
            raise InputError(Message("{wait} is {}. Give a number of seconds from 0.", seconds))
        settings.specs(settings.least_g, len(dataset.columns))  # it refuses as a local fit would
        order = Order(secrets.token_hex(4), dataset.columns, dataset.rows.facts.n, settings)
        block = held(dataset.rows, Setting.COORDINATOR)
        partition = dataset.partition
        upload = _Upload(
            order, block, None if partition is None else held(partition, Setting.COORDINATOR).labels
        )
        deadline, warned = time.monotonic() + seconds, False
        try:
            while True:
                try:
                    return _try_each_address(name, self.credentials, upload, watch)
                except _NotYetError as reason:
                    if time.monotonic() >= deadline:
                        text = (
                            "The coordinator {} cannot be used. {}\nStart `em-coordinator serve` "
                            "there, correct {coordinator}, or allow more time with {wait}."
                        )
                        raise UnavailableError(Message(text, name, reason.args[0])) from None
                    if not warned:
                        _log.warning(f"Waiting up to {seconds:g} s for {name}. {reason}")
                        warned = True
                time.sleep(_RETRY_SECONDS)
        except Interrupted:
            raise
        except KeyboardInterrupt:
            raise Interrupted(None) from None


class _Upload(NamedTuple):
    order: Order
    block: Block
    init_labels: Integers | None


def _try_each_address(
    name: Address, credentials: Credentials, upload: _Upload, watch: Watcher | None
) -> SearchResult:
    try:
        addresses = name.resolve()
    except OSError as error:
        raise _NotYetError(f"The name does not resolve ({error.strerror}).") from None
    reasons = []
    for address in addresses:
        channel = open_channel(address, credentials, name.host, patient=True)
        try:
            return _Exchange(name, upload).run(channel, credentials, watch)
        except _NotYetError as reason:
            reasons.append(reason.args[0])
        finally:
            close_channel(channel)
    raise _NotYetError(joined(" ", dict.fromkeys(reasons)))


class _Exchange:
    """One call. A thread reads it, since Ctrl-C inside gRPC's iterator would leave that broken."""

    def __init__(self, name: Address, upload: _Upload) -> None:
        self._name, (self._order, self._data, self._init_labels) = name, upload
        self._log = _log.bind(fit_id=self._order.fit_id)
        self._begun = False  # its turn has come
        self._fitting = False  # the service has all the rows
        self._stop = threading.Event()
        self._progress: queue.SimpleQueue[Progress | None] = queue.SimpleQueue()
        self._answer: Future[Answer] = Future()

    def run(
        self, channel: grpc.Channel, credentials: Credentials, watch: Watcher | None
    ) -> SearchResult:
        requests = self._requests(order_request(self._order))
        stub = coordinator_pb2_grpc.CoordinatorServiceStub(channel)
        call = stub.Fit(requests, metadata=call_metadata(credentials))
        try:
            threading.Thread(target=self._listen, args=[call], name="em-fit", daemon=True).start()
            self._relay(watch)
        except KeyboardInterrupt:
            raise Interrupted(self._best_so_far()) from None
        finally:
            call.cancel()
            self._stop.set()
        answer = self._answer.result()
        if answer.error is not None:
            raise answer.error
        if answer.interrupted or answer.result is None:
            raise Interrupted(answer.result)
        return answer.result

    def _requests(self, order: FitRequest) -> Iterator[FitRequest]:
        yield order
        yield from chunk_requests(self._data, self._init_labels)
        self._stop.wait()
        yield FitRequest(interrupt=coordinator_pb2.Interrupt())

    def _relay(self, watch: Watcher | None) -> None:
        while True:
            try:
                progress = self._progress.get(timeout=_WAKE_SECONDS)
            except queue.Empty:
                continue
            if progress is None:
                return
            if watch is not None:
                watch(progress)

    def _best_so_far(self) -> SearchResult | None:
        self._stop.set()
        with suppress(KeyboardInterrupt):  # a second one ends the wait
            wait([self._answer], _INTERRUPT_SECONDS if self._fitting else 0)
        has_answer = self._answer.done() and self._answer.exception() is None
        return self._answer.result().result if has_answer else None

    def _listen(self, responses: Iterator[FitResponse]) -> None:
        try:
            self._answer.set_result(self._read(responses))
        except grpc.RpcError as error:
            self._answer.set_exception(self._explained(error))
        except Exception as error:
            self._answer.set_exception(
                UnavailableError(
                    f"The reply of the coordinator {self._name} is unsound: {error}. "
                    "Install the same version of multinode-em on both sides."
                )
            )
        self._progress.put(None)

    def _read(self, responses: Iterator[FitResponse]) -> Answer:
        reader, answer = AnswerReader(self._data, self._order.settings.criterion), None
        # Reading to the end lets the service close the call as a success.
        for response in responses:
            if response.HasField("progress"):
                self._fitting = True
                self._progress.put(codec.from_proto(Progress, response.progress))
            elif not response.HasField("place"):
                answer = reader.add(response)
            elif response.place:
                self._log.info(f"The fit is number {response.place} in the queue of {self._name}.")
            else:
                self._begun = True
                self._log.info(f"The fit runs on {self._name}.")
        if answer is None:
            raise InputError("it ends without a result")
        return answer

    def _explained(self, error: grpc.RpcError) -> Exception:
        subject, reason = f"The coordinator {self._name}", explain(error)
        if error.code() is grpc.StatusCode.INVALID_ARGUMENT:
            text = "{} refuses the fit: {}. Ask for a smaller fit, or fit without {coordinator}."
            return InputError(Message(text, subject, recovered(reason.rstrip("."))))
        if self._begun:
            text = "{} did not finish the fit. {} Run it again."
            return UnavailableError(Message(text, subject, reason))
        if error.code() in _PASSING:
            return _NotYetError(reason)
        return UnavailableError(Message("{} cannot be used. {}", subject, reason))
