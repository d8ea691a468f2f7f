"""The one factory of channels, and the words for a call that failed."""

import threading
from urllib.parse import quote

import grpc

from em_shared.messages import Message, recovered
from em_shared.wire.access import TOKEN_HEADER, token_header
from em_shared.wire.addresses import Address
from em_shared.wire.credentials import Credentials
from em_shared.wire.limits import MAX_MESSAGE_BYTES

Metadata = tuple[tuple[str, str], ...]

# The peer's gRPC core answers pings without the GIL, so a call that is merely long is never cut
# off, and calls need no deadline. A silent peer is given up within the interval plus a timeout.
PING_INTERVAL_MS = 2000
PING_TIMEOUT_MS = 5000  # on a channel that carries no rows
# A ping queues behind the rows already sent. This outlasts that queue on a slow link, together
# with a stall of 30 s, which TCP's back-off may double.
PATIENT_TIMEOUT_MS = 90_000
_CLOSE_SECONDS = 0.2

_OPTIONS: dict[str, int | str] = {
    "grpc.max_send_message_length": MAX_MESSAGE_BYTES,
    "grpc.max_receive_message_length": MAX_MESSAGE_BYTES,
    "grpc.initial_reconnect_backoff_ms": 200,
    "grpc.max_reconnect_backoff_ms": 1000,
    "grpc.min_reconnect_backoff_ms": PING_TIMEOUT_MS,  # despite its name, the time to connect
    "grpc.enable_http_proxy": 0,
    # The caller decides what to repeat and where. gRPC's retries would keep a copy of each request.
    "grpc.enable_retries": 0,
    # Otherwise the channels of a process share connections, and with them their failures.
    "grpc.use_local_subchannel_pool": 1,
}


def ping_options(interval_ms: int, patient: bool) -> dict[str, int]:
    timeout_ms = PATIENT_TIMEOUT_MS if patient else PING_TIMEOUT_MS
    return {
        "grpc.keepalive_time_ms": interval_ms,
        "grpc.keepalive_timeout_ms": timeout_ms,  # also how long TCP may leave data unacknowledged
        "grpc.http2.ping_timeout_ms": timeout_ms,
        "grpc.http2.max_pings_without_data": 0,
    }


def open_channel(
    address: Address, credentials: Credentials, name: str, patient: bool = False
) -> grpc.Channel:
    """A channel to one IP address. With TLS, the certificate there must be made out to `name`.

    A channel that carries rows must be `patient`.
    """
    credentials.check_for_client()
    target = f"{'ipv6' if address.is_ipv6 else 'ipv4'}:{quote(str(address), safe=':[]')}"
    options = {**_OPTIONS, **ping_options(PING_INTERVAL_MS, patient)}
    if credentials.authority is None:
        return grpc.insecure_channel(target, list(options.items()))
    tls = grpc.ssl_channel_credentials(
        credentials.authority, credentials.key, credentials.certificate
    )
    # gRPC sends this as the server name as it stands, and proxies route by it: it has no port.
    options["grpc.ssl_target_name_override"] = f"[{name}]" if ":" in name else name
    return grpc.secure_channel(target, tls, list(options.items()))


def close_channel(channel: grpc.Channel) -> None:
    """Cancel its calls, but do not wait, as gRPC does, for a write that the peer is not reading."""
    closing = threading.Thread(target=channel.close, name="em-close", daemon=True)
    closing.start()
    closing.join(_CLOSE_SECONDS)


def call_metadata(credentials: Credentials) -> Metadata:
    """What every call must carry. gRPC's own call credentials refuse to work without TLS."""
    return () if credentials.token is None else ((TOKEN_HEADER, token_header(credentials.token)),)


def explain(error: grpc.RpcError) -> str:
    """Why a call failed, and what to try, in a sentence or two."""
    code, details = error.code(), error.details() or ""
    if code is grpc.StatusCode.DEADLINE_EXCEEDED:
        return "It does not answer. Check that it is running and that its port is open."
    if code is grpc.StatusCode.UNIMPLEMENTED:
        return "It is another kind of server, or of another version. Check the port."
    if code is grpc.StatusCode.CANCELLED:
        return "It is shutting down."
    if code is not grpc.StatusCode.UNAVAILABLE:
        return recovered(printable(details or code.name))  # a status carries only text
    # gRPC's own account is long, and ends with the part that tells.
    cause = printable(details.rpartition("last error: ")[2].removeprefix("UNKNOWN: "))
    lower = cause.lower()
    if "refused" in lower:
        return "The connection is refused. Check that it is running, and the port."
    if "ping timeout" in lower or "keepalive" in lower:
        return "It stopped answering. Check its machine and the network."
    if any(word in lower for word in ("ssl", "tls", "certificate", "verification")):
        text = "TLS fails ({}). Check {tls_ca}, and the name in the server's certificate."
        return Message(text, cause)
    if details.startswith("failed to connect"):
        text = (
            "The connection fails ({}). Check the network, and that both sides agree on "
            "TLS ({tls_ca}, {tls_cert}, {tls_key})."
        )
        return Message(text, cause)
    return f"The connection is lost ({cause})."


def printable(text: str, limit: int = 400) -> str:
    """A peer's words, made safe for a terminal."""
    return "".join(c if c.isprintable() else " " for c in text[:limit])
