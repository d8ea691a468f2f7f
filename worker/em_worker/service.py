"""The worker's RPCs. One method serves all four jobs, from the table in `wire.rpcs`."""

import secrets
import threading
import time
from collections import ChainMap
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any, cast

import grpc
from cachetools import LRUCache
from prometheus_client import CollectorRegistry, Counter, Gauge

from em_shared.block import Block
from em_shared.errors import DegenerateError, InputError
from em_shared.logs import get_logger
from em_shared.wire import codec, limits
from em_shared.wire.access import peer_address
from em_shared.wire.memory import Budget
from em_shared.wire.rpcs import PROTOCOL, RPCS, Rpc, check_header
from em_shared.wire.v1 import worker_pb2, worker_pb2_grpc
from em_shared.wire.validation import computable
from em_worker.cache import BlockCache
from em_worker.pool import ComputePool

_log = get_logger(__name__)

_NO_RESULT = codec.MissingBlockError, DegenerateError
_RESULT_COPIES = 3  # as arrays or bytes, as a message, and on the wire
_HEAVY_ITEM_BYTES = 64 * limits.MIB


class WorkerService:
    def __init__(self, threads: int, cache_bytes: int, work_bytes: int | None = None) -> None:
        self._budget = Budget(work_bytes)
        self._pool = ComputePool(threads)
        self._cache = BlockCache(cache_bytes)
        self._fits_seen: LRUCache[str, bool] = LRUCache(256)
        self._lock = threading.Lock()
        self._items = Counter("em_items", "Items run.", ["job"], registry=None)
        self._misses = Counter("em_cache_misses", "Items that lacked a block.", registry=None)
        self._received = Counter("em_blocks_received", "Blocks received.", registry=None)
        self.description = worker_pb2.DescribeResponse(
            protocol=PROTOCOL,
            version=version("multinode-em"),
            instance=secrets.token_hex(8),
            threads=threads,
            cache_bytes=cache_bytes,
        )

    def add_to(self, server: grpc.Server, metrics: CollectorRegistry) -> None:
        methods = {rpc.name: partial(self.answer, rpc) for rpc in RPCS.values()}
        servicer = SimpleNamespace(Describe=lambda *_: self.description, **methods)
        worker_pb2_grpc.add_WorkerServiceServicer_to_server(cast(Any, servicer), server)
        for counter in self._items, self._misses, self._received:
            metrics.register(counter)
        cached = Gauge("em_cache_bytes", "Size of the cached blocks.", registry=metrics)
        cached.set_function(lambda: self._cache.used_bytes)
        Gauge("em_threads", "Items that can run at once.", registry=metrics).set(self._pool.threads)

    def answer(self, rpc: Rpc, request: Any, context: grpc.ServicerContext) -> Any:
        check_header(request.header)
        self._note_fit(request.header.fit_id, context)
        if max(len(request.items), len(request.blocks)) > limits.MAX_ITEMS:
            raise InputError(f"a call holds more than {limits.MAX_ITEMS} items or blocks")
        carried = self._receive(request.blocks)
        began = time.perf_counter()
        outcomes = self._run(rpc, request, carried, context.is_active)
        seconds = time.perf_counter() - began
        for block in carried.values():
            self._cache.add(block)
        _log.debug(
            "Answered a call.",
            fit_id=request.header.fit_id,
            job=rpc.name,
            items=len(outcomes),
            seconds=seconds,
        )
        return rpc.response(outcomes=outcomes, seconds=seconds)

    def _run(
        self, rpc: Rpc, request: Any, carried: dict[bytes, Block], is_wanted: Callable[[], bool]
    ) -> list[codec.Fields]:
        blocks = ChainMap(carried, cast(Any, self._cache)) if carried else self._cache
        try:
            job = codec.from_proto(rpc.job, request.job, blocks)
            rpc.check_job(job)
        except _NO_RESULT as error:
            return [self._without_result(error) for _ in request.items]

        # Every item is checked before any runs, so a refusal is quick.
        outcomes: list[codec.Fields] = [{} for _ in request.items]
        items = {}
        for number, message in enumerate(request.items):
            try:
                item = codec.from_proto(rpc.item, message, blocks)
                rpc.check_item(job, item)
                items[number] = item
            except _NO_RESULT as error:
                outcomes[number] = self._without_result(error)
        if not items:
            return outcomes
        if sum(rpc.result_bytes(job, item) for item in items.values()) > limits.MAX_PAYLOAD_BYTES:
            raise InputError(f"the reply would exceed {limits.MAX_MESSAGE_BYTES // limits.MIB} MiB")

        def compute(number: int) -> None:
            try:
                with computable():
                    result = job(items[number])
                outcomes[number] = {rpc.outcome: codec.to_fields(result)}
            except DegenerateError as error:
                outcomes[number] = self._without_result(error)

        work = rpc.work(job, list(items.values()), _RESULT_COPIES)
        with self._budget.reserve(work, min(self._pool.threads, len(items)), is_wanted) as width:
            if work.each < _HEAVY_ITEM_BYTES:
                self._pool.run(compute, items, is_wanted, width)
            else:
                self._pool.run_apart(compute, items, is_wanted, width)
        self._items.labels(rpc.name).inc(sum(1 for number in items if outcomes[number]))
        return outcomes

    def _without_result(self, error: Exception) -> codec.Fields:
        if isinstance(error, codec.MissingBlockError):
            self._misses.inc()
            return {"missing": error.digest}
        return {"degenerate": str(error)}

    def _receive(self, messages: Any) -> dict[bytes, Block]:
        carried = {}
        for message in messages:
            block = codec.block_from_proto(message)
            carried[block.digest] = block
            self._received.inc()
        return carried

    def _note_fit(self, fit_id: str, context: grpc.ServicerContext) -> None:
        with self._lock:
            if self._fits_seen.get(fit_id):
                return
            self._fits_seen[fit_id] = True
        _log.info("Serving a fit.", fit_id=fit_id, caller=str(peer_address(context.peer())))
