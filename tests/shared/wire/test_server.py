"""The server factory with a streaming service, which the worker does not exercise."""

import socket
import ssl
import threading
from contextlib import contextmanager, suppress

import grpc
import pytest
import trustme

from em_shared.errors import InputError, NoFitError, UnavailableError
from em_shared.wire.access import Access
from em_shared.wire.addresses import Address
from em_shared.wire.channels import call_metadata, open_channel
from em_shared.wire.credentials import Credentials
from em_shared.wire.server import Listener, Server
from tests.support.workers import HOST, is_serving, plain_channel, wait_until

CREDENTIALS = Credentials("secret")
ERRORS = {b"input": InputError, b"fit": NoFitError, b"away": UnavailableError, b"bug": KeyError}


def shout(requests, _context):
    for request in requests:
        if request in ERRORS:
            raise ERRORS[request]("as asked")
        yield request.upper()


def add_service(server, _metrics):
    handlers = {"Shout": grpc.stream_stream_rpc_method_handler(shout, bytes, bytes)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Echo", handlers)])


@pytest.fixture
def server():
    server = Server(Listener(Access.of(CREDENTIALS), HOST, max_calls=1), "Echo", add_service)
    yield server
    server.stop(0).wait()


@pytest.fixture
def call(server):
    with plain_channel(server.address.port) as channel:
        method = channel.stream_stream("/Echo/Shout")
        yield lambda requests, credentials=CREDENTIALS: method(
            iter(requests), metadata=call_metadata(credentials), timeout=20
        )


def status(responses):
    return responses.exception() and responses.code()


@contextmanager
def open_stream(call):
    release = threading.Event()

    def requests():
        yield b"first"
        release.wait()
        yield b"last"

    responses = call(requests())
    try:
        assert next(responses) == b"FIRST"
        yield responses, release
    finally:
        release.set()


def test_a_stream_needs_the_token(call):
    assert list(call([b"a", b"b"])) == [b"A", b"B"]
    assert status(call([b"a"], Credentials())) is grpc.StatusCode.UNAUTHENTICATED


@pytest.mark.parametrize(
    ("word", "code"),
    [
        (b"input", grpc.StatusCode.INVALID_ARGUMENT),
        (b"fit", grpc.StatusCode.ABORTED),
        (b"away", grpc.StatusCode.UNAVAILABLE),
        (b"bug", grpc.StatusCode.INTERNAL),
    ],
)
def test_an_error_becomes_a_status_and_the_server_lives_on(call, word, code):
    responses = call([word])
    assert status(responses) is code
    assert "as asked" in responses.details()
    assert list(call([b"a"])) == [b"A"]


def test_a_full_server_refuses_and_still_answers_health(server, call):
    assert not is_serving(server.address.port)
    server.health.set_serving()
    with open_stream(call) as (responses, _):
        assert status(call([b"a"])) is grpc.StatusCode.RESOURCE_EXHAUSTED
        assert is_serving(server.address.port)
        responses.cancel()
        wait_until(lambda: status(call([])) is None)


def test_a_drain_lets_a_running_call_finish(server, call):
    with open_stream(call) as (responses, release):
        stopped = server.stop(20)
        assert not stopped.wait(0.2)
        release.set()
        assert list(responses) == [b"LAST"]
        assert stopped.wait(10)


@pytest.mark.parametrize(("name", "sent"), [("workers.example", "workers.example"), (HOST, None)])
def test_the_tls_server_name_has_no_port(name, sent):
    """An address is no server name (RFC 6066, section 3)."""
    authority, names = trustme.CA(), []
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(name).configure_cert(context)
    context.sni_callback = lambda _socket, name, _context: names.append(name)
    trusting = Credentials(authority=authority.cert_pem.bytes())
    with (
        socket.create_server((HOST, 0)) as listener,
        open_channel(Address(*listener.getsockname()), trusting, name) as channel,
    ):
        call = channel.unary_unary("/Echo/Any").future(b"")
        with suppress(OSError):
            context.wrap_socket(listener.accept()[0], server_side=True).close()
        call.cancel()
    assert names == [sent]
