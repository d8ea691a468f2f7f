"""The one factory of servers: a service with access rules, health, reflection and metrics."""

import errno
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import grpc
from grpc_health.v1.health import SERVICE_NAME as HEALTH_SERVICE
from grpc_reflection.v1alpha import reflection
from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server

from em_shared.errors import InputError
from em_shared.logs import get_logger
from em_shared.messages import Message, Setting
from em_shared.wire.access import Access
from em_shared.wire.addresses import Address
from em_shared.wire.channels import PING_INTERVAL_MS, ping_options
from em_shared.wire.credentials import Credentials
from em_shared.wire.health import Health
from em_shared.wire.interceptor import Interceptor
from em_shared.wire.limits import DEFAULT_MAX_CALLS, MAX_MESSAGE_BYTES

_log = get_logger(__name__)

_SPARE_THREADS = 4  # they refuse calls while all the others are at work
_OPTIONS = (
    ("grpc.so_reuseport", 0),
    ("grpc.max_send_message_length", MAX_MESSAGE_BYTES),
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.http2.min_ping_interval_without_data_ms", PING_INTERVAL_MS // 2),
)
_PING_INTERVAL_MS = 10_000  # pings the other way cancel the calls of a caller that has vanished


@dataclass(frozen=True)
class Listener:
    """Where a server listens, and for whom. A port of 0 picks a free one."""

    access: Access
    host: str | None = None  # None is every interface
    port: int = 0
    health_port: int | None = None
    metrics_port: int | None = None
    max_calls: int = DEFAULT_MAX_CALLS


class Server:
    """Answers from construction until `stop`. Health is NOT_SERVING until `health.set_serving`."""

    def __init__(
        self,
        listener: Listener,
        service: str,
        add_service: Callable[[grpc.Server, CollectorRegistry], None],
    ) -> None:
        """`service` is the full name of what `add_service` adds, with any metrics of its own."""
        metrics = CollectorRegistry()
        ProcessCollector(registry=metrics)
        self.health = Health(service)
        self._main = grpc.server(
            ThreadPoolExecutor(listener.max_calls + _SPARE_THREADS, "em-call"),
            interceptors=[Interceptor(listener.access, listener.max_calls, metrics)],
            options=[*_OPTIONS, *ping_options(_PING_INTERVAL_MS, patient=True).items()],
        )
        add_service(self._main, metrics)
        self.health.add_to(self._main)
        names = [service, HEALTH_SERVICE, reflection.SERVICE_NAME]
        reflection.enable_server_reflection(names, self._main)

        host = _host_to_bind(listener.host)
        credentials = listener.access.credentials
        self.address = _bind(self._main, Address(host, listener.port), Setting.PORT, credentials)
        self._main.start()
        self._side_stops: list[Callable[[], object]] = []
        try:
            self.health_port = self._serve_health(host, listener.health_port)
            self.metrics_port = self._serve_metrics(host, listener.metrics_port, metrics)
        except InputError:
            self.stop(0).wait()
            raise
        _log.info(
            listener.access.describe(),
            port=self.address.port,
            health_port=self.health_port,
            metrics_port=self.metrics_port,
        )
        if credentials.token is not None and credentials.certificate is None:
            _log.warning(
                Message("The token travels in plain text. Add {tls_cert} and {tls_key} to hide it.")
            )

    def stop(self, drain_seconds: float) -> threading.Event:
        """Refuse new calls, and cancel those that outlast the time. The event is set at the end."""
        stopped = self._main.stop(drain_seconds)
        self.health.shut_down()
        while self._side_stops:
            self._side_stops.pop()()
        return stopped

    def _serve_health(self, host: str, port: int | None) -> int | None:
        if port is None:
            return None
        server = grpc.server(self.health.pool, options=[("grpc.so_reuseport", 0)])
        self.health.add_to(server)
        address = _bind(server, Address(host, port), Setting.HEALTH_PORT, Credentials())
        server.start()
        self._side_stops.append(lambda: server.stop(0))
        return address.port

    def _serve_metrics(self, host: str, port: int | None, metrics: CollectorRegistry) -> int | None:
        if port is None:
            return None
        with _binding(Address(host, port), Setting.METRICS_PORT):
            server, _ = start_http_server(port, host, metrics)
        self._side_stops += [server.server_close, server.shutdown]
        return int(server.server_port)


def _host_to_bind(host: str | None) -> str:
    if host is None:
        return "::" if socket.has_dualstack_ipv6() else "0.0.0.0"
    try:
        found = Address(host.strip("[]"), 0).resolve()
    except OSError as error:
        text = "{host} {} cannot be resolved: {}. Give an address of this machine."
        raise InputError(Message(text, host, error.strerror)) from None
    return min(found, key=lambda address: address.is_ipv6).host


def _bind(
    server: grpc.Server, address: Address, setting: Setting, credentials: Credentials
) -> Address:
    with _binding(address, setting):
        # gRPC does not say why it cannot bind, and is content with one half of a dual stack.
        family = socket.AF_INET6 if address.is_ipv6 else socket.AF_INET
        both = address.host == "::" and socket.has_dualstack_ipv6()
        socket.create_server(
            (address.host, address.port), family=family, dualstack_ipv6=both
        ).close()
        if credentials.certificate is None or credentials.key is None:
            return Address(address.host, server.add_insecure_port(str(address)))
        tls = grpc.ssl_server_credentials(
            [(credentials.key, credentials.certificate)],
            credentials.authority,
            require_client_auth=credentials.authority is not None,
        )
        return Address(address.host, server.add_secure_port(str(address), tls))


@contextmanager
def _binding(address: Address, setting: Setting) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
            advice = "the port is taken. Stop the program that holds it, or give another"
        else:
            cause = str(error).partition(" (while")[0].partition(";")[0]
            advice = Message("{}. Check {host} and", cause)
        raise InputError(
            Message("Cannot listen on {}: {} {}.", address, advice, setting)
        ) from error
