"""Standard gRPC health, on threads of its own so that a check never queues behind work."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, cast

import grpc
from google.protobuf.message import DecodeError
from grpc_health.v1 import health, health_pb2

_Status = health_pb2.HealthCheckResponse


class Health:
    """NOT_SERVING until `set_serving`, and again from `shut_down` on."""

    def __init__(self, service: str) -> None:
        self._names = health.OVERALL_HEALTH, service
        self._servicer = health.HealthServicer()
        self._watches: set[grpc.ServicerContext] = set()
        self._is_shut_down = False
        self._lock = threading.Lock()
        # The library sends while it holds a lock that gRPC's polling thread also takes, and a send
        # waits for that thread. So its sends are only queued here, or the server could deadlock.
        self._sender = ThreadPoolExecutor(1, "em-health-send")
        self.pool = ThreadPoolExecutor(4, "em-health")
        for name in self._names:
            self._servicer.set(name, _Status.NOT_SERVING)

    def add_to(self, server: grpc.Server) -> None:
        def check(message: bytes, context: grpc.ServicerContext) -> Any:
            return self._servicer.Check(_parsed(message, context), context)

        def watch(message: bytes, context: grpc.ServicerContext, send: Any) -> None:
            request = _parsed(message, context)
            with self._lock:
                if self._is_shut_down:
                    context.cancel()
                    return
                self._watches.add(context)
            if not context.add_callback(lambda: self._forget(context)):
                self._forget(context)
            self._servicer.Watch(request, context, partial(self._sender.submit, send))

        # gRPC reads these attributes from a handler. A non-blocking one holds no thread.
        for handler in check, watch:
            vars(handler)["experimental_thread_pool"] = self.pool
        vars(watch)["experimental_non_blocking"] = True
        write = _Status.SerializeToString
        methods: dict[str, Any] = {
            "Check": grpc.unary_unary_rpc_method_handler(check, None, write),
            "Watch": grpc.unary_stream_rpc_method_handler(cast(Any, watch), None, write),
        }
        handlers = grpc.method_handlers_generic_handler(health.SERVICE_NAME, methods)
        server.add_generic_rpc_handlers([handlers])

    def set_serving(self) -> None:
        for name in self._names:
            self._servicer.set(name, _Status.SERVING)

    def shut_down(self) -> None:
        """Also ends every watch: it never ends by itself, and a drain waits for all calls."""
        self._servicer.enter_graceful_shutdown()
        with self._lock:
            self._is_shut_down = True
            watches = list(self._watches)
        for context in watches:
            self._sender.submit(context.cancel)  # after its last status

    def _forget(self, context: grpc.ServicerContext) -> None:
        with self._lock:
            self._watches.discard(context)


def _parsed(message: bytes, context: grpc.ServicerContext) -> health_pb2.HealthCheckRequest:
    """Left to gRPC, a malformed request would count as the server's own failure."""
    try:
        return health_pb2.HealthCheckRequest.FromString(message)
    except DecodeError:
        context.abort(grpc.StatusCode.INVALID_ARGUMENT, "The request is not a health check.")
