"""What the service refuses, from a caller that writes its own messages."""

import contextlib
import threading
from dataclasses import replace

import grpc
import numpy as np
import pytest
from google.protobuf.message import DecodeError

from em_coordinator.service.upload import (
    Order,
    chunk_requests,
    order_request,
    read_order,
    read_rows,
)
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.mixture import MAX_COMPACT_COLUMNS
from em_shared.wire import limits
from em_shared.wire.access import RefusedError
from em_shared.wire.v1.coordinator_pb2 import DESCRIPTOR, FitRequest
from em_shared.wire.v1.coordinator_pb2_grpc import CoordinatorServiceStub
from tests.coordinator.service.fits import DATA, ENDLESS, InProcess, locally, remotely, single
from tests.support.workers import plain_channel, wait_until

N = len(DATA)


@pytest.fixture(scope="module")
def service():
    with InProcess(max_upload_bytes=limits.MIB) as service:
        yield service


def call(service, requests):
    with plain_channel(service.port) as channel:
        return list(CoordinatorServiceStub(channel).Fit(iter(requests), timeout=60))


def order(settings=None, *cleared, **changes):
    request = order_request(Order("test", ("a", "b"), N, settings or single()))
    for name in cleared:
        request.order.search.ClearField(name)
    request.MergeFrom(FitRequest(order=changes))
    return request


def options(**changes):
    return [amended({"base": changes})]


def amended(search):
    request = order()
    request.MergeFrom(FitRequest(order={"search": search}))
    return request


def rows(*blocks, partition=None):
    return [order(), *(each for block in blocks for each in chunk_requests(block, partition))]


def starting(**changes):
    return [order(single(init=replace(locally().best.mixture, **changes)))]


BAD = {
    "not an order": lambda: rows(DATA)[1:],
    "first request": lambda: [],
    "number of columns": lambda: [order(columns=["c"] * MAX_COMPACT_COLUMNS)],
    "longest name": lambda: [order(columns=["c" * 2000])],
    "number of rows is -1": lambda: [order(n_rows=-1)],
    "--max-upload-mib is 1": lambda: [order(n_rows=10**12)],
    "fit id": lambda: [order(header={"fit_id": "two\nlines"})],
    "candidates is 2001": lambda: [amended({"components": [1] * 2000})],
    "candidates is 0": lambda: [order(None, "families")],
    "-g is 5000": lambda: [amended({"components": [5000]})],
    "-g is -1": lambda: [amended({"components": [-1]})],
    "'other' is not one of the families": lambda: [
        amended({"families": [{"name": "other", "skew": "none"}]})
    ],
    "'best' is not one of bic": lambda: [amended({"criterion": "best"})],
    "--starts is 10001": lambda: options(starts=10_001),
    "--burn-in": lambda: options(burn_in=10**7),
    "--blocks": lambda: options(blocks=10**7),
    "--points": lambda: options(points=17),
    "--tol is nan": lambda: options(tol=np.nan),
    "would take over": lambda: [order(single("cfust", g=4096, q=256, starts=100))],
    "shape of mu": lambda: starting(mu=np.zeros((2, 3))),
    "not finite": lambda: starting(mu=np.full((2, 2), np.nan)),
    "not positive definite": lambda: starting(sigma=np.zeros((2, 2, 2))),
    "rows end after 10 of": lambda: rows(DATA.take(slice(10))),
    "rows sent is 202": lambda: rows(Block(np.ones((N + 2, 2)))),
    "rows of a chunk": lambda: rows(Block(np.ones((N, 3)))),
    "infinite": lambda: rows(Block(np.full((N, 2), np.inf))),
    "without any value": lambda: rows(Block(np.full((N, 2), np.nan))),
    "label names a component": lambda: rows(replace(DATA, labels=np.full(N, 2))),
    "shape of init_labels": lambda: rows(DATA, partition=np.zeros(5, np.int64)),
    "does not follow": lambda: rows(DATA.take(slice(10)), DATA.take(slice(10))),
    "follow on": lambda: rows(DATA.take(slice(10)), Block(DATA.rows[10:], 10, np.ones(N - 10))),
    "not an interrupt": lambda: [order(ENDLESS), *rows(DATA)[1:], order()],
}


@pytest.mark.parametrize("words", BAD)
def test_a_bad_request_is_refused_and_gives_up_its_place(service, words):
    with pytest.raises(grpc.RpcError) as caught:
        call(service, BAD[words]())
    assert caught.value.code() is grpc.StatusCode.INVALID_ARGUMENT
    assert words in caught.value.details()
    assert not service.queue.running


def test_a_limit_reaches_the_user_as_an_error_of_input(service):
    with pytest.raises(InputError, match=r"refuses the fit: .*--max-upload-mib is 1\."):
        remotely(service, Block(np.ones((limits.MIB, 2))))


def test_another_protocol_is_refused(service):
    with pytest.raises(grpc.RpcError, match="same version") as caught:
        call(service, [order(header={"protocol": 999})])
    assert caught.value.code() is grpc.StatusCode.FAILED_PRECONDITION


def test_closing_the_requests_does_not_end_the_fit(service):
    last = call(service, rows(DATA))[-1]
    assert last.choice.HasField("chosen")
    assert not last.choice.interrupted


def test_a_caller_that_leaves_the_queue_frees_its_place():
    with InProcess(max_fits=1) as service, plain_channel(service.port) as channel:
        service.go.clear()
        calls = []
        for place in range(3):
            calls.append(CoordinatorServiceStub(channel).Fit(iter(rows(DATA)), timeout=60))
            assert next(calls[-1]).place == place
        calls[1].cancel()
        assert next(calls[2]).place == 1
        assert service.queue.waiting == 1


def test_a_silent_caller_loses_its_turn(service, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SILENCE_SECONDS", 0.3)
    ended = threading.Event()

    def requests():
        yield order()
        ended.wait()

    with pytest.raises(grpc.RpcError, match="no request has come"):
        call(service, requests())
    ended.set()
    wait_until(lambda: not any(t.name.startswith("em-fit") for t in threading.enumerate()))
    assert not service.queue.running


def test_a_corrupted_upload_is_refused_or_has_its_own_rows():
    rng, data = np.random.default_rng(0), DATA.take(slice(4))
    sound = [order(single(init=locally().best.mixture), n_rows=4), *chunk_requests(data, None)]
    accepted = 0
    for _ in range(3000):
        messages = [bytearray(each.SerializeToString()) for each in sound]
        victim = messages[rng.integers(2)]
        victim[rng.integers(len(victim))] = rng.integers(256)
        with contextlib.suppress(InputError, RefusedError, DecodeError):
            first, *rest = (FitRequest.FromString(bytes(each)) for each in messages)
            dataset = read_rows(read_order(first, limits.MIB), iter(rest))
            assert dataset.rows.block.digest == data.digest
            accepted += 1
    assert 0 < accepted < 3000


def test_a_request_has_no_text_that_could_name_a_file_or_a_worker():
    def texts(message):
        for field in message.fields:
            if field.message_type:
                yield from texts(field.message_type)
            elif field.type == field.TYPE_STRING:
                yield field.name

    choices = {"name", "skew", "covariance", "covariances", "fixed", "stop", "split", "criterion"}
    found = set(texts(DESCRIPTOR.message_types_by_name["FitRequest"]))
    assert found - choices == {"fit_id", "columns"}
