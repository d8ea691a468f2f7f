"""Whatever happens to a worker, `map` gives the same bits or a clear error."""

import logging
import socket
import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor

import grpc
import numpy as np
import pytest

from em_coordinator.executors.cluster import ClusterExecutor
from em_coordinator.executors.cluster.dispatch import MAX_FAILURES
from em_shared.errors import UnavailableError
from em_shared.wire.access import RefusedError
from em_shared.wire.channels import PING_INTERVAL_MS, PING_TIMEOUT_MS
from em_shared.wire.rpcs import PROTOCOL
from tests.shared.wire.cases import KINDS, bits, case, e_step, local_bits, pieces
from tests.support.workers import HOST, wait_until
from tests.worker.doubles import Link, Scripted, hang

pytest_plugins = ["tests.support.workers"]


@pytest.fixture(scope="module", autouse=True)
def _kernels(shared_workers):
    """Scripted workers run in this process, and loading a kernel would make one a straggler."""
    for kind in KINDS:
        local_bits(*case(kind, q=0))
        local_bits(*case(kind))


@pytest.fixture
def connect(keep):
    return lambda *workers, **settings: keep(
        ClusterExecutor([getattr(worker, "address", worker) for worker in workers], **settings)
    )


@pytest.fixture
def pool():
    pool = ThreadPoolExecutor(4)
    yield pool
    pool.shutdown(wait=False)


@pytest.fixture
def closed_port(keep):
    holder = keep(socket.socket())
    holder.bind((HOST, 0))
    return f"{HOST}:{holder.getsockname()[1]}"


def is_exact(executor, job=None, items=None):
    job, items = job or e_step(), items or pieces()
    return bits(executor.map(job, items)) == local_bits(job, items)


def column(executor, name):
    return [record[name] for record in executor.usage()]


def warnings(caplog):
    records = (r for r in caplog.records if r.name.startswith("em_coordinator"))
    return "\n".join(r.getMessage() for r in records if r.levelno == logging.WARNING)


def test_a_worker_killed_during_every_kind_of_job_loses_nothing(
    start_worker, shared_workers, connect, pool, caplog
):
    victim = start_worker().wait_ready()
    executors = [connect(victim, shared_workers[0]) for _ in KINDS]
    cases = [case(kind) for kind in KINDS]
    victim.process.suspend()  # so that it dies with the calls open
    futures = [pool.submit(each.map, *job) for each, job in zip(executors, cases, strict=True)]
    wait_until(lambda: all(column(executor, "calls")[0] for executor in executors))
    victim.kill()
    assert [bits(future.result(10)) for future in futures] == [local_bits(*job) for job in cases]
    for executor, (_, items) in zip(executors, cases, strict=True):
        assert column(executor, "items") == [0, len(items)]
    assert f"Going on without worker {victim.address}" in warnings(caplog)


def test_a_frozen_or_cut_off_worker_is_left_within_ten_seconds_and_joins_again(
    start_worker, shared_workers, keep, connect, pool, caplog
):
    frozen, link = start_worker().wait_ready(), keep(Link(shared_workers[1].port))
    executors = [connect(frozen, link, shared_workers[0]) for _ in KINDS]
    cases = [case(kind) for kind in KINDS]
    frozen.process.suspend()
    link.whole.clear()
    began = time.monotonic()
    futures = [pool.submit(each.map, *job) for each, job in zip(executors, cases, strict=True)]
    results = [bits(future.result(10)) for future in futures]
    wait_until(lambda: all(executor.slots == 1 for executor in executors))
    assert time.monotonic() - began < 10
    assert results == [local_bits(*job) for job in cases]
    for address in frozen.address, link.address:
        assert f"{address}. It stopped answering" in warnings(caplog)

    frozen.process.resume()
    link.whole.set()
    wait_until(lambda: executors[0].slots == 3)
    assert is_exact(executors[0])
    assert all(column(executors[0], "items"))


def test_the_only_worker_may_restart_with_an_empty_cache(start_worker, connect, pool):
    worker = start_worker().wait_ready()
    executor = connect(worker)
    assert is_exact(executor)
    worker.kill()
    waiting = pool.submit(is_exact, executor)
    start_worker(port=worker.port)
    assert waiting.result(60)
    assert column(executor, "items") == [12]


def test_a_long_call_that_is_alive_is_not_cut_off(keep, connect):
    seconds = (PING_INTERVAL_MS + PING_TIMEOUT_MS) / 1000 + 2
    slow = keep(Scripted(lambda *_: time.sleep(seconds)))
    idle = keep(Scripted())
    job, items = case("Start")
    assert is_exact(connect(slow, idle), job, items[:1])
    assert (len(slow.calls), len(idle.calls)) == (1, 0)


@pytest.mark.parametrize("kind", KINDS)
def test_a_straggler_has_its_items_repeated_elsewhere(kind, keep, connect):
    executor = connect(keep(Scripted(hang)), keep(Scripted()))
    job, items = case(kind)
    assert is_exact(executor, job, items)
    assert column(executor, "items") == [0, len(items)]
    assert column(executor, "outrun") == [1, 0]


def test_a_straggler_is_spared_the_next_iteration(keep, connect):
    straggler = keep(Scripted(hang))
    executor = connect(straggler, keep(Scripted()))
    assert is_exact(executor)
    assert is_exact(executor)
    assert is_exact(executor)
    assert len(straggler.calls) == 1


def test_items_that_wait_behind_a_straggler_move_too(keep, connect, monkeypatch):
    monkeypatch.setattr("em_coordinator.executors.cluster.items.CALL_BYTES", 1)
    executor = connect(keep(Scripted(hang)), keep(Scripted()))
    assert is_exact(executor)
    assert column(executor, "calls") == [1, 6]


def taking(seconds_an_item):
    def script(request, response, _context):
        response.seconds = seconds_an_item * len(request.items)
        time.sleep(response.seconds)

    return script


def test_work_follows_speed_and_slowness_is_not_repeated(keep, connect):
    slow, fast = keep(Scripted(taking(0.012))), keep(Scripted(taking(0.004)))
    executor = connect(slow, fast)
    for _ in range(6):
        assert is_exact(executor, items=pieces(24))
    assert slow.calls[0][0] == 12
    assert 5 <= slow.calls[-1][0] <= 7
    assert column(executor, "calls") == [6, 6]


def test_a_worker_gets_no_work_while_it_compiles_if_another_is_ready(keep, connect):
    cold = keep(Scripted(warm=False))
    executor = connect(cold, keep(Scripted()))
    assert is_exact(executor)
    assert not cold.calls
    cold.server.health.set_serving()
    wait_until(lambda: executor.slots == 2)


def test_a_name_is_followed_as_its_addresses_change(shared_workers, keep, connect, monkeypatch):
    first = keep(Scripted())
    ports = [first.server.address.port]

    def resolve(host, *_, **__):
        assert host == "workers.test"
        if not ports:
            raise socket.gaierror(socket.EAI_NONAME, "Name not known")
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (HOST, port)) for port in ports]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    executor = connect("workers.test")
    assert is_exact(executor)
    first.server.stop(0).wait()
    ports[:] = shared_workers[1].port, shared_workers[2].port
    wait_until(lambda: executor.slots == 3)
    assert is_exact(executor)
    assert column(executor, "items") == [6, 2, 4]

    ports.clear()
    with pytest.raises(UnavailableError, match=r"workers\.test:50051: The name does not resolve"):
        connect("workers.test", wait_seconds=0)
    assert is_exact(executor)
    executor.close()  # while its name still goes to the stand-in


def test_some_workers_down_at_the_start_is_a_warning(shared_workers, closed_port, connect, caplog):
    assert is_exact(connect(closed_port, shared_workers[0]))
    assert f"{closed_port}. The connection is refused" in warnings(caplog)


def test_all_down_names_each_address_after_the_wait(closed_port, keep, connect):
    mute = keep(socket.create_server((HOST, 0)))
    mute_address = f"{HOST}:{mute.getsockname()[1]}"
    with pytest.raises(UnavailableError) as caught:
        connect(closed_port, mute_address, wait_seconds=1)
    assert caught.value.exit_status == 3
    assert f"{closed_port}: The connection is refused" in str(caught.value)
    assert f"{mute_address}: It does not answer" in str(caught.value)


def test_losing_every_worker_ends_after_the_wait(keep, connect):
    worker = keep(Scripted())
    executor = connect(worker, wait_seconds=1)
    worker.server.stop(0).wait()
    began = time.monotonic()
    with pytest.raises(UnavailableError, match=worker.address):
        executor.map(e_step(), pieces())
    assert 1 <= time.monotonic() - began < 5


def test_another_protocol_is_named_without_waiting(keep, connect):
    worker = keep(Scripted(protocol=PROTOCOL + 1, version="9.9"))
    with pytest.raises(UnavailableError, match=rf"protocol {PROTOCOL + 1} \(version 9\.9\)"):
        connect(worker, wait_seconds=1000)
    assert not worker.calls


def test_a_worker_that_returns_with_another_protocol_is_named(keep, connect, caplog):
    worker = keep(Scripted())
    executor = connect(worker, keep(Scripted()))
    worker.description.protocol = PROTOCOL + 1
    worker.server.health.shut_down()  # which makes the coordinator ask again who is there
    wait_until(lambda: f"{worker.address}. It speaks protocol" in warnings(caplog))
    assert is_exact(executor)
    assert not worker.calls


def not_finite(response):
    response.outcomes[-1].sums.counts.data = np.array([1, np.nan]).tobytes()


def ask_again(response):
    response.outcomes[0].missing = pieces()[0].block.digest


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (not_finite, "counts is not finite"),
        (lambda r: r.outcomes[0].sums.moments.shape.reverse(), "shape of moments"),
        (lambda r: r.outcomes[0].sums.tails.ClearField("data"), "0 bytes"),
        (lambda r: r.outcomes[0].scores.SetInParent(), "holds scores"),
        (lambda r: r.outcomes.pop(), "2 outcomes for 3 items"),
        (lambda r: setattr(r, "seconds", np.nan), "nan s"),
        (ask_again, "block that it was given"),
    ],
)
def test_an_unsound_reply_is_named_and_never_merged(damage, words, keep, connect, caplog):
    faulty = keep(Scripted(lambda _, response, __: damage(response)))
    executor = connect(faulty, keep(Scripted()))
    assert is_exact(executor)
    assert column(executor, "items") == [0, 6]
    assert f"{faulty.address}. Its reply is unsound" in warnings(caplog)
    assert words in warnings(caplog)


def test_an_unsound_worker_stays_out_until_it_restarts(keep, connect):
    faulty = keep(Scripted(lambda _, response, __: not_finite(response)))
    executor = connect(faulty, wait_seconds=1.5)
    with pytest.raises(UnavailableError, match="unsound"):
        executor.map(e_step(), pieces())
    assert len(faulty.calls) == 1
    faulty.script, faulty.description.instance = None, "restarted"
    assert is_exact(executor)


def test_retries_are_bounded(keep, connect):
    def crash(*_):
        raise MemoryError("no room")

    worker = keep(Scripted(crash))
    with pytest.raises(UnavailableError, match="MemoryError: no room"):
        connect(worker).map(e_step(), pieces(1))
    assert len(worker.calls) == MAX_FAILURES


def test_many_workers_failing_at_once_do_not_use_up_the_retries(keep, connect):
    failures = threading.Semaphore(MAX_FAILURES + 1)

    def fail_at_first(*_):
        if failures.acquire(blocking=False):
            raise UnavailableError("The rack is down.")

    executor = connect(*(keep(Scripted(fail_at_first)) for _ in range(MAX_FAILURES + 2)))
    assert is_exact(executor, items=pieces(1))
    assert sum(column(executor, "failures")) == MAX_FAILURES + 1


def test_a_busy_worker_is_waited_for_but_not_for_ever(keep, connect):
    refusals = threading.Semaphore(2)

    def busy(*_):
        if refusals.acquire(blocking=False):
            raise RefusedError(grpc.StatusCode.RESOURCE_EXHAUSTED, "It is full.")

    executor = connect(keep(Scripted(busy)), wait_seconds=2)
    assert is_exact(executor)
    assert column(executor, "failures") == [0]
    refusals.release(1000)
    with pytest.raises(UnavailableError, match="It is full"):
        executor.map(e_step(), pieces())


def test_close_cancels_the_remote_work(keep, connect, pool):
    cancelled = threading.Event()
    worker = keep(Scripted(lambda *arguments: (hang(*arguments), cancelled.set())))
    executor = connect(worker)
    running = pool.submit(executor.map, e_step(), pieces())
    wait_until(lambda: worker.calls)
    executor.close()
    assert isinstance(running.exception(5), CancelledError)
    assert cancelled.wait(5)
    with pytest.raises(CancelledError):
        executor.map(e_step(), pieces())
