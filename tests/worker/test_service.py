"""A real worker, called with raw requests."""

import itertools
import threading
import time
from concurrent.futures import CancelledError
from dataclasses import replace
from urllib.request import ProxyHandler, build_opener

import grpc
import numpy as np
import pytest
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from prometheus_client.parser import text_string_to_metric_families

from em_shared.block import Block, Piece
from em_shared.integral import Lattice
from em_shared.steps.jobs import EStep
from em_shared.wire import limits
from em_shared.wire.rpcs import NEWEST_PROTOCOL, PROTOCOL, WORKER_SERVICE, footprint
from em_shared.wire.v1 import worker_pb2, worker_pb2_grpc
from em_worker.cache import BlockCache, default_capacity_bytes
from em_worker.pool import ComputePool
from tests.shared.wire.cases import case, e_step, mixture, pieces, request
from tests.support.workers import is_serving, plain_channel

pytest_plugins = ["tests.support.workers"]


@pytest.fixture
def channel(shared_workers):
    with plain_channel(shared_workers[0].port) as channel:
        yield channel


@pytest.fixture
def stub(channel):
    return worker_pb2_grpc.WorkerServiceStub(channel)


def kinds(response):
    return [outcome.WhichOneof("kind") for outcome in response.outcomes]


def test_it_describes_itself(stub, channel, shared_workers):
    description = stub.Describe(worker_pb2.DescribeRequest())
    assert (description.protocol, description.threads, description.warm) == (PROTOCOL, 1, True)
    assert is_serving(shared_workers[0].port)
    reflected = ProtoReflectionDescriptorDatabase(channel)
    assert WORKER_SERVICE in reflected.get_services()
    (service,) = reflected.FindFileContainingSymbol(WORKER_SERVICE).service
    assert {"EStep", "MStep"} < {method.name for method in service.method}


def test_it_answers_the_items_whose_blocks_it_has_and_names_the_rest(stub):
    job, items = e_step(), pieces(3, seed=101)
    assert kinds(stub.EStep(request(job, items[:2]))) == ["sums", "sums"]
    response = stub.EStep(request(job, items, carry=False))
    assert kinds(response) == ["sums", "sums", "missing"]
    assert response.outcomes[2].missing == items[2].block.digest


def test_parameters_of_no_distribution_reach_no_kernel(stub):
    sound = mixture()
    for unsound in replace(sound, sigma=-sound.sigma), replace(sound, mu=np.nan * sound.mu):
        response = stub.EStep(request(EStep(unsound, Lattice(), 1.0), pieces(2)))
        assert kinds(response) == ["degenerate", "degenerate"]


def too_large_a_reply():
    job = EStep(mixture(g=8, p=150, q=0), Lattice(), 1.0)
    return request(job, [Piece(Block(np.zeros((1, 150))))] * 400)


def edited(edit):
    message = request(e_step(), pieces(1))
    edit(message)
    return message


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: edited(lambda m: m.job.mixture.mu.shape.append(2)), "bytes"),
        (lambda: edited(lambda m: m.blocks[0].rows.shape.append(1)), "not (n, p)"),
        (lambda: edited(lambda m: m.ClearField("job")), "absent"),
        (lambda: edited(lambda m: setattr(m.blocks[0], "first_row", 5)), "digest"),
        (lambda: edited(lambda m: setattr(m.header, "fit_id", "a\nb")), "fit id"),
        (lambda: request(e_step(), pieces(1, p=4)), "4 columns"),
        (lambda: request(e_step(), [Piece(Block(np.full((1, 3), np.inf)))]), "infinite"),
        (lambda: request(e_step(), pieces(1) * (limits.MAX_ITEMS + 1), False), "more than"),
        (too_large_a_reply, "reply would exceed"),
    ],
)
def test_a_bad_request_is_refused_and_the_worker_lives_on(stub, build, words):
    with pytest.raises(grpc.RpcError) as caught:
        stub.EStep(build())
    assert caught.value.code() is grpc.StatusCode.INVALID_ARGUMENT
    assert words in caught.value.details()
    assert kinds(stub.EStep(request(e_step(), pieces(1)))) == ["sums"]


@pytest.mark.parametrize("protocol", [PROTOCOL - 1, NEWEST_PROTOCOL + 1])
def test_another_protocol_is_refused(stub, protocol):
    with pytest.raises(grpc.RpcError, match="same version") as caught:
        stub.EStep(edited(lambda m: setattr(m.header, "protocol", protocol)))
    assert caught.value.code() is grpc.StatusCode.FAILED_PRECONDITION


def test_a_message_past_the_limit_is_refused(shared_workers):
    # Compressed, it is small on the wire; the limit applies to what it would unpack to.
    options = [("grpc.enable_http_proxy", 0)]
    with grpc.insecure_channel(shared_workers[0].address, options, grpc.Compression.Gzip) as large:
        future = large.unary_unary(f"/{WORKER_SERVICE}/EStep").future(
            bytes(limits.MAX_MESSAGE_BYTES + 1)
        )
        assert future.code() is grpc.StatusCode.RESOURCE_EXHAUSTED
    assert is_serving(shared_workers[0].port)


def test_metrics_count_the_work(stub, shared_workers):
    def read():
        url = f"http://127.0.0.1:{shared_workers[0].field('metrics_port')}/metrics"
        with build_opener(ProxyHandler({})).open(url) as page:
            families = list(text_string_to_metric_families(page.read().decode()))
        return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}

    stub.EStep(request(e_step(), pieces(1)))
    before, items = read(), pieces(3, seed=102)
    stub.EStep(request(e_step(), items))
    growth = {key: value - before.get(key, 0) for key, value in read().items()}
    assert growth["em_items_total", "EStep"] == 3
    assert growth["em_calls_total", "OK", "EStep"] == 1
    assert growth["em_cache_bytes",] == sum(footprint(item.block) for item in items)


def test_the_cache_drops_the_least_recently_used():
    first, second, third = (piece.block for piece in pieces(3))
    cache = BlockCache(2 * footprint(first))
    cache.add(first)
    cache.add(second)
    assert cache[first.digest] is first
    cache.add(third)
    cache.add(pieces(1, rows=1000)[0].block)  # larger than the whole cache
    assert set(cache) == {first.digest, third.digest}


def test_the_default_cache_respects_a_container(tmp_path):
    (tmp_path / "memory.max").write_text("max\n")
    assert default_capacity_bytes(tmp_path) > 1000
    (tmp_path / "memory.max").write_text("1000\n")
    assert default_capacity_bytes(tmp_path) == 400


def test_calls_share_the_threads_and_run_each_item_once():
    pool, running, done, peaks = ComputePool(2), set(), [], []

    def task(number):
        running.add(number)
        peaks.append(len(running))
        time.sleep(0.01)
        running.remove(number)
        done.append(number)

    calls = [
        threading.Thread(target=pool.run, args=[task, range(first, first + 5), lambda: True])
        for first in (0, 5, 10)
    ]
    for call in calls:
        call.start()
    for call in calls:
        call.join()
    assert sorted(done) == list(range(15))
    assert max(peaks) == 2


def test_a_cancelled_call_stops_a_start_midway():
    job, items = case("Start")
    job = replace(job, block=pieces(1, 50_000)[0].block, iterations=1000)
    looks, finishes = itertools.count(), []

    def task(number):
        finishes.append(job(items[number]))

    with pytest.raises(CancelledError):
        ComputePool(1).run(task, [0], lambda: next(looks) < 3)  # the pool itself looks twice
    assert not finishes


def test_a_cancelled_call_starts_no_more_items():
    done = []
    ComputePool(1).run(done.append, range(10), lambda: len(done) < 3)
    assert done == [0, 1, 2]
