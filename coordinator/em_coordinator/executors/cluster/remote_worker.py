"""One worker as the coordinator sees it: its channel, whether it can be used, what it holds."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any

import grpc
from cachetools import LRUCache
from grpc_health.v1 import health_pb2, health_pb2_grpc

from em_coordinator.executors.base import WorkerUsage
from em_coordinator.executors.cluster.speed import Speed
from em_shared.block import Block
from em_shared.wire.addresses import Address
from em_shared.wire.channels import call_metadata, close_channel, explain, open_channel, printable
from em_shared.wire.credentials import Credentials
from em_shared.wire.rpcs import PROTOCOL, footprint
from em_shared.wire.v1 import worker_pb2, worker_pb2_grpc

PROBE_SECONDS = 3.0
_RETRY_SECONDS = 0.5


class TroubleKind(Enum):
    UNTRIED = auto()
    LOST = auto()
    BUSY = auto()
    REFUSED = auto()  # waiting does not help: someone must change a setting or a version


_KINDS = {
    grpc.StatusCode.RESOURCE_EXHAUSTED: TroubleKind.BUSY,
    grpc.StatusCode.PERMISSION_DENIED: TroubleKind.REFUSED,
    grpc.StatusCode.UNAUTHENTICATED: TroubleKind.REFUSED,
    grpc.StatusCode.UNIMPLEMENTED: TroubleKind.REFUSED,
    grpc.StatusCode.FAILED_PRECONDITION: TroubleKind.REFUSED,
}


@dataclass(frozen=True)
class Trouble:
    """Why a worker cannot be used."""

    kind: TroubleKind
    reason: str

    @classmethod
    def of(cls, error: grpc.RpcError) -> "Trouble":
        return cls(_KINDS.get(error.code(), TroubleKind.LOST), explain(error))


class _JobChannel:
    def __init__(self, channel: grpc.Channel) -> None:
        self.stub = worker_pb2_grpc.WorkerServiceStub(channel)
        self.close = partial(close_channel, channel)
        # An open call keeps alive the thread that gRPC would otherwise start anew for each job.
        health: Any = health_pb2_grpc.HealthStub(channel)
        self._watch = health.Watch(health_pb2.HealthCheckRequest())


class RemoteWorker:
    """From `start` to `close`, a thread keeps in touch with the worker and reports each change.

    Jobs travel on a connection of their own. The pings that tell whether the worker is alive then
    do not queue behind rows, so a slow link is not mistaken for a frozen worker.
    """

    def __init__(
        self,
        name: Address,
        address: Address,
        credentials: Credentials,
        on_change: Callable[["RemoteWorker"], None],
    ) -> None:
        self.name, self.address = name, address  # as typed, and as resolved
        self.trouble: Trouble | None = Trouble(TroubleKind.UNTRIED, "It has not answered yet.")
        self.description = worker_pb2.DescribeResponse()
        self.warm = False
        self.speed = Speed()
        self.open_calls = 0
        self.silences: list[Trouble] = []  # each one ends the calls that were open
        self._on_change = on_change
        self._channel = open_channel(address, credentials, name.host)
        self._open_for_jobs = partial(open_channel, address, credentials, name.host, patient=True)
        self._jobs: _JobChannel | None = None
        self._stub = worker_pb2_grpc.WorkerServiceStub(self._channel)
        self._health: Any = health_pb2_grpc.HealthStub(self._channel)
        self._metadata = call_metadata(credentials)
        self._held: LRUCache[bytes, int] = LRUCache(0)  # footprints, as its cache should have them
        self._counts: Counter[str] = Counter()
        self._busy_seconds = 0.0
        self._watch: Any = None
        self._distrust: tuple[str, Trouble] | None = None  # an instance, and what it did
        self._lock = threading.Lock()
        self._closed = threading.Event()

    def __str__(self) -> str:
        same = self.name.host == self.address.host
        return str(self.address) if same else f"{self.name.host} ({self.address})"

    @property
    def threads(self) -> int:
        return max(1, self.description.threads)

    @property
    def version(self) -> str:
        return printable(self.description.version)

    def start(self) -> None:
        threading.Thread(target=self._keep_in_touch, name=f"em-{self.address}", daemon=True).start()

    def close(self) -> None:
        """Also cancels every call."""
        self._closed.set()
        self._channel.close()
        self._replace_jobs(None)

    def call(self, method: str, request: Any) -> Any:
        """A future of the response. Raises ValueError once the worker is closed or lost."""
        if (jobs := self._jobs) is None:
            raise ValueError("There is no connection to the worker.")
        future = getattr(jobs.stub, method).future(request, metadata=self._metadata)
        with self._lock:
            self.open_calls += 1
            self._counts["calls"] += 1
        return future

    def end_call(self) -> None:
        with self._lock:
            self.open_calls -= 1

    def round_trip_seconds(self) -> float:
        """Infinite if the worker does not answer."""
        began = time.perf_counter()
        try:
            self._describe()
        except grpc.RpcError:
            return math.inf
        return time.perf_counter() - began

    def holds(self, digest: bytes) -> bool:
        return digest in self._held

    def remember(self, blocks: Iterable[Block]) -> None:
        """The worker has just used these blocks."""
        with self._lock:
            for block in blocks:
                if self._held.get(block.digest) is None and footprint(block) <= self._held.maxsize:
                    self._held[block.digest] = footprint(block)

    def forget(self, digest: bytes) -> None:
        with self._lock:
            self._held.pop(digest, None)

    def count(self, seconds: float = 0.0, **counts: int) -> None:
        with self._lock:
            self._busy_seconds += seconds
            self._counts.update(counts)

    def usage(self) -> WorkerUsage:
        with self._lock:
            return {
                "address": str(self.address),
                "name": self.name.host,
                "version": self.version,
                "threads": self.description.threads,
                "calls": self._counts["calls"],
                "items": self._counts["items"],
                "blocks_sent": self._counts["blocks_sent"],
                "bytes_sent": self._counts["bytes_sent"],
                "failures": self._counts["failures"],
                "outrun": self._counts["outrun"],
                "seconds": self._busy_seconds,
            }

    def set_aside(self, trouble: Trouble) -> None:
        """Give it no work until it answers a probe again. Calls that are running go on."""
        with self._lock:
            if self.trouble is not None:
                return
            self.trouble, watch = trouble, self._watch
        watch.cancel()
        self._on_change(self)

    def distrust(self, fault: str) -> None:
        """Give it no work until it has been restarted."""
        trouble = Trouble(
            TroubleKind.REFUSED, f"Its reply is unsound: {fault}. Restart or replace it."
        )
        self._distrust = self.description.instance, trouble
        self.set_aside(trouble)

    def _keep_in_touch(self) -> None:
        while not self._closed.is_set():
            try:
                self._attend()
            except ValueError:
                if not self._closed.is_set():  # gRPC raises it for a call on a closed channel
                    raise
            self._closed.wait(_RETRY_SECONDS)

    def _attend(self) -> None:
        """Probe the worker and, if it can be used, stay until that ends."""
        try:
            description = self._describe()
            trouble = self._objection(description)
        except grpc.RpcError as error:
            trouble = Trouble.of(error)
            if error.code() is grpc.StatusCode.DEADLINE_EXCEEDED:
                self._give_up_calls(trouble)
        if trouble is not None:
            self.trouble = trouble
            self._on_change(self)
            return
        watch = self._health.Watch(health_pb2.HealthCheckRequest())  # it keeps the pings going
        if self._jobs is None or not self.open_calls:
            # The old channel may have failed, and be waiting to connect again.
            self._replace_jobs(_JobChannel(self._open_for_jobs()))
        self._admit(description, watch)
        trouble = Trouble(TroubleKind.LOST, "It is shutting down.")
        try:
            for update in watch:
                if update.status == health_pb2.HealthCheckResponse.SERVING and not self.warm:
                    self.warm = True
                    self._on_change(self)
        except grpc.RpcError as error:
            self.set_aside(Trouble.of(error))
            if error.code() is grpc.StatusCode.UNAVAILABLE:  # one that drains cancels the watch
                self._give_up_calls(Trouble.of(error))
        self.set_aside(trouble)

    def _give_up_calls(self, trouble: Trouble) -> None:
        """gRPC would not end a call that is still being written, so its sender must be told."""
        if self._jobs is not None:
            self.silences.append(trouble)
            self._on_change(self)
            self._replace_jobs(None)

    def _replace_jobs(self, jobs: _JobChannel | None) -> None:
        """The calls on the old channel fail."""
        with self._lock:
            old, self._jobs = self._jobs, jobs
        if old is not None:
            old.close()
        if jobs is not None and self._closed.is_set():
            jobs.close()

    def _describe(self) -> worker_pb2.DescribeResponse:
        request = worker_pb2.DescribeRequest()
        return self._stub.Describe(request, timeout=PROBE_SECONDS, metadata=self._metadata)

    def _objection(self, description: worker_pb2.DescribeResponse) -> Trouble | None:
        if description.protocol != PROTOCOL:
            return Trouble(
                TroubleKind.REFUSED,
                f"It speaks protocol {description.protocol} (version "
                f"{printable(description.version)}), and this coordinator {PROTOCOL}. "
                "Install the same version of multinode-em on both.",
            )
        if self._distrust is not None and self._distrust[0] == description.instance:
            return self._distrust[1]
        return None

    def _admit(self, description: worker_pb2.DescribeResponse, watch: Any) -> None:
        with self._lock:
            if description.instance != self.description.instance:
                self._held = LRUCache(description.cache_bytes, getsizeof=float)
                self.speed = Speed()
            self.description, self.warm = description, description.warm
            self.trouble, self._watch = None, watch
        self._on_change(self)
