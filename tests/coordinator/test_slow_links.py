"""Real servers behind a relay that is slow, or stalls. The timeouts are scaled down."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from em_coordinator.executors.cluster import ClusterExecutor
from em_coordinator.fitting.result import Interrupted
from em_shared.block import Block
from em_shared.errors import UnavailableError
from em_shared.wire import channels, limits, server
from tests.coordinator.service.fits import (
    ENDLESS,
    InProcess,
    clusters,
    essence,
    locally,
    remotely,
    single,
)
from tests.shared.wire.cases import bits, e_step, local_bits, pieces
from tests.support.workers import wait_until
from tests.worker.doubles import Link, Scripted

pytest_plugins = ["tests.support.workers"]

STALL_SECONDS = 2.5  # more than a worker may be silent here


@pytest.fixture(autouse=True)
def _hasty(monkeypatch):
    monkeypatch.setattr(channels, "PING_INTERVAL_MS", 1100)
    monkeypatch.setattr(server, "_PING_INTERVAL_MS", 1100)
    monkeypatch.setattr(channels, "PING_TIMEOUT_MS", 800)


def test_the_real_limits_leave_room_for_a_stall_that_tcp_doubles():
    assert 2 * 30 < channels.PATIENT_TIMEOUT_MS / 1000 < limits.MAX_SILENCE_SECONDS


def test_a_fit_on_the_service_outlasts_a_stall_at_any_stage(keep):
    data, settings = Block(clusters(30_000)), single("normal")
    service, expected = keep(InProcess(max_fits=3)), essence(locally(data, settings))
    size = data.rows.nbytes
    stages = (
        lambda up, down: up > size / 2,
        lambda up, down: up > size,
        lambda up, down: down > size / 2,
    )

    def fit_through(link):
        with ThreadPoolExecutor(1) as pool:
            fit = pool.submit(remotely, link, data, settings)
            wait_until(lambda: not link.whole.is_set())
            time.sleep(STALL_SECONDS)
            assert not fit.done()
            link.whole.set()
            return essence(fit.result())

    with ThreadPoolExecutor(3) as pool:
        links = [keep(Link(service.port, breaks_at=stage)) for stage in stages]
        assert list(pool.map(fit_through, links)) == [expected] * 3


def test_both_sides_give_up_on_a_link_that_stays_broken(keep, monkeypatch):
    monkeypatch.setattr(channels, "PATIENT_TIMEOUT_MS", 1000)
    service = keep(InProcess())
    link = keep(Link(service.port))
    with pytest.raises(UnavailableError, match="stopped answering"):
        remotely(link, settings=ENDLESS, watch=lambda _: link.whole.clear())
    wait_until(lambda: not service.queue.running, 10)


def test_ctrl_c_does_not_wait_for_a_stalled_upload(keep, monkeypatch):
    link = keep(Link(keep(InProcess()).port, breaks_at=lambda up, _: up > 4e6))

    def interrupt(*_):
        wait_until(lambda: not link.whole.is_set())
        time.sleep(0.3)  # the buffers fill
        raise KeyboardInterrupt

    monkeypatch.setattr("em_coordinator.service.client._Exchange._relay", interrupt)
    mender = threading.Timer(30, link.whole.set)
    mender.start()
    with pytest.raises(Interrupted):
        remotely(link, Block(clusters(2_000_000)))
    mender.cancel()
    assert not link.whole.is_set()


def test_a_worker_is_usable_when_its_rows_outlast_a_ping(keep):
    job, items = e_step(), pieces(2, rows=40_000)
    rate = sum(item.block.rows.nbytes for item in items) / STALL_SECONDS / 1.5
    link = keep(Link(keep(Scripted()).server.address.port, rate))
    executor = keep(ClusterExecutor([link.address]))
    assert bits(executor.map(job, items)) == local_bits(job, items)
    assert executor.usage()[0]["failures"] == 0


def test_a_worker_that_is_cut_off_while_rows_are_written_is_given_up_and_may_return(keep):
    job, items = e_step(), pieces(4, rows=500_000)
    link = keep(Link(keep(Scripted()).server.address.port, breaks_at=lambda up, _: up > 20e6))
    executor = keep(ClusterExecutor([link.address], wait_seconds=1))
    pool = keep(ThreadPoolExecutor(1))
    with pytest.raises(UnavailableError, match="answer"):
        pool.submit(executor.map, job, items).result(30)
    link.whole.set()
    wait_until(lambda: executor._worker_set.usable)
    assert bits(executor.map(job, pieces())) == local_bits(job, pieces())
