"""What every call but health passes through: access, the limit on calls, errors and metrics."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import grpc
from cachetools import TTLCache
from google.protobuf.message import DecodeError
from grpc_health.v1 import health
from prometheus_client import CollectorRegistry, Counter, Gauge

from em_shared.errors import EmError, InputError, UnavailableError
from em_shared.logs import get_logger
from em_shared.messages import Message
from em_shared.wire.access import TOKEN_HEADER, Access, RefusedError, peer_address

_log = get_logger(__name__)

_HEALTH_METHODS = f"/{health.SERVICE_NAME}/"
_REPEAT_SECONDS = 60  # a refused coordinator keeps trying; its refusal is logged once in this time


class Interceptor(grpc.ServerInterceptor):
    """Wraps handlers of any shape.

    A handler may raise RefusedError or an EmError, and the caller gets its message. gRPC reads the
    whole request before it runs a unary handler, so every handler is presented as one that takes a
    stream, which looks the same on the wire. A call is then refused before its message is read.
    """

    def __init__(self, access: Access, max_calls: int, metrics: CollectorRegistry) -> None:
        self._access = access
        self._max_calls = max_calls
        self._active = 0
        self._lock = threading.Lock()
        self._wrapped: dict[str, grpc.RpcMethodHandler[Any, Any]] = {}
        self._logged: TTLCache[object, bool] = TTLCache(256, _REPEAT_SECONDS)
        self._calls = Counter("em_calls", "Calls ended.", ["method", "code"], registry=metrics)
        self._seconds = Counter("em_call_seconds", "Time in calls.", ["method"], registry=metrics)
        active = Gauge("em_active_calls", "Calls in progress.", registry=metrics)
        active.set_function(lambda: self._active)

    def intercept_service(
        self, continuation: Callable[[Any], Any], handler_call_details: grpc.HandlerCallDetails
    ) -> Any:
        method = handler_call_details.method
        if method not in self._wrapped:
            handler = continuation(handler_call_details)
            if handler is None or method.startswith(_HEALTH_METHODS):
                return handler
            self._wrapped[method] = self._wrap(method.rpartition("/")[2], handler)
        return self._wrapped[method]

    def _wrap(self, method: str, handler: Any) -> "grpc.RpcMethodHandler[Any, Any]":
        behaviour = (
            handler.unary_unary
            or handler.unary_stream
            or handler.stream_unary
            or handler.stream_stream
        )

        def begin(messages: Iterator[bytes], context: grpc.ServicerContext) -> Any:
            # Parsing here keeps a large message off the one thread that polls for all calls.
            requests = map(handler.request_deserializer, messages)
            argument = requests if handler.request_streaming else next(requests, None)
            if argument is None:
                raise InputError("The call has no request.")
            return behaviour(argument, context)

        def reply(messages: Iterator[bytes], context: grpc.ServicerContext) -> Any:
            with self._guard(method, context):
                return begin(messages, context)

        def stream(messages: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[Any]:
            with self._guard(method, context):
                yield from begin(messages, context)

        if handler.response_streaming:
            return grpc.stream_stream_rpc_method_handler(stream, None, handler.response_serializer)
        return grpc.stream_unary_rpc_method_handler(reply, None, handler.response_serializer)

    @contextmanager
    def _guard(self, method: str, context: grpc.ServicerContext) -> Iterator[None]:
        began, code = time.perf_counter(), grpc.StatusCode.CANCELLED
        try:
            header = dict(context.invocation_metadata()).get(TOKEN_HEADER)
            self._access.check(context.peer(), None if header is None else str(header))
            self._enter()
            try:
                yield
            finally:
                with self._lock:
                    self._active -= 1
            code = grpc.StatusCode.OK
        except Exception as error:
            if not context.is_active():
                context.abort(code, "The caller has left.")
            code, message = _status_of(error)
            self._report(method, context.peer(), code, message)
            context.abort(code, message)
        finally:
            self._calls.labels(method, code.name).inc()
            self._seconds.labels(method).inc(time.perf_counter() - began)

    def _enter(self) -> None:
        with self._lock:
            if self._active >= self._max_calls:
                text = (
                    "The server is at its limit of {} calls. "
                    "Try again later, or raise its {max_calls}."
                )
                code = grpc.StatusCode.RESOURCE_EXHAUSTED
                raise RefusedError(code, Message(text, self._max_calls))
            self._active += 1

    def _report(self, method: str, peer: str, code: grpc.StatusCode, message: str) -> None:
        caller = str(peer_address(peer))
        if code is grpc.StatusCode.INTERNAL:
            _log.exception("A call failed.", method=method, caller=caller, reason=message)
            return
        with self._lock:
            if (caller, code) in self._logged:
                return
            self._logged[caller, code] = True
        _log.warning("Refused a call.", method=method, caller=caller, reason=message)


def _status_of(error: Exception) -> tuple[grpc.StatusCode, str]:
    match error:
        case RefusedError():
            return error.code, str(error)
        case InputError():
            return grpc.StatusCode.INVALID_ARGUMENT, str(error)
        case DecodeError():
            return grpc.StatusCode.INVALID_ARGUMENT, "The request is not a message of this call."
        case UnavailableError():
            return grpc.StatusCode.UNAVAILABLE, str(error)
        case EmError():
            return grpc.StatusCode.ABORTED, str(error)
    # The status travels in a header, whose size is limited.
    return grpc.StatusCode.INTERNAL, f"{type(error).__name__}: {error}"[:400]
