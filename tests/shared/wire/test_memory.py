"""Working memory: the bounds hold, and the servers keep to them."""

import threading
import tracemalloc
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import replace

import grpc
import numpy as np
import pytest

from em_coordinator.executors.cluster import ClusterExecutor
from em_coordinator.executors.threads import ThreadExecutor
from em_shared.block import Block, Piece
from em_shared.errors import InputError
from em_shared.families import FAMILIES, Constraints
from em_shared.forms import FORMS
from em_shared.integral import Lattice
from em_shared.mixture import Mixture
from em_shared.steps.burn_in import BurnIn, Start
from em_shared.steps.jobs import EStep, MStep, Part, Score
from em_shared.steps.warm_up import warm_up
from em_shared.wire import memory
from em_shared.wire.limits import MIB
from em_shared.wire.memory import Budget, Work
from em_shared.wire.rpcs import RPCS
from em_shared.wire.v1.worker_pb2_grpc import WorkerServiceStub
from tests.coordinator.service.fits import DATA, InProcess, essence, locally, remotely, single
from tests.shared.wire.cases import bits, local_bits, mixture, pieces, request
from tests.support.workers import plain_channel
from tests.worker.doubles import Scripted

pytest_plugins = ["tests.support.workers"]


def made(kind, g, p, q, n=1, holes=0.0, burn_in=2, form="full"):
    """(job, item)"""
    rng, form = np.random.default_rng(0), FORMS[form]
    rows = rng.standard_t(5, size=(n, p))
    rows[:, 1:][rng.random((n, p - 1)) < holes] = np.nan
    piece, lattice, compact = Piece(Block(rows)), Lattice(16), form.is_compact(p, q)
    constraints = Constraints(FAMILIES["cfust" if q else "t"], form)

    def parameters():
        if not compact:
            return mixture(g, p, q)
        delta = np.full((g, p, q), 0.01)
        return Mixture(np.full(g, 1 / g), np.zeros((g, p)), np.ones((g, p)), delta, np.full(g, 5.0))

    if kind == "EStep":
        return EStep(parameters(), lattice, n), piece
    if kind == "Score":
        return Score(parameters(), lattice, 10.0), piece
    if kind == "MStep":
        return MStep(constraints, n), Part(parameters(), EStep(parameters(), lattice, n)(piece))
    resolution = np.full(p, 1e-6)
    job = BurnIn(piece.block, constraints, g, q, None, resolution, burn_in, True, lattice, compact)
    return job, Start(2)


def traced(function):
    """The bytes at the peak, and at the end. A new thread has no scratch yet."""
    tracemalloc.start()
    try:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(function).result()
        return tracemalloc.get_traced_memory()[::-1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "shape",
    [
        ("EStep", 20, 1, 60),
        ("EStep", 20, 60, 0),
        ("EStep", 300, 2, 1),
        ("EStep", 8, 40, 1, 100, 0.05),
        ("EStep", 2, 8, 0, 50_000, 0.3),
        ("Score", 20, 1, 60),
        ("Score", 200, 2, 0, 10_000),
        ("Score", 1, 4, 4, 3000),
        ("Score", 4, 20, 2, 300, 0.1),
        ("MStep", 4, 60, 1, 300),
        ("MStep", 10, 2, 60, 10),
        ("Start", 1, 60, 1, 200, 0, 35),
        ("Start", 20, 2, 0, 50_000),
        ("Start", 2, 20, 0, 30_000),
        ("Score", 27, 4, 20, 145),
        ("EStep", 4, 10_000, 1, 100, 0, 0, "diag"),
        ("EStep", 4, 2000, 0, 20, 0.1, 0, "diag"),
        ("MStep", 1, 2, 0, 10),
        ("MStep", 4, 100, 1, 300, 0, 0, "VVE"),
        ("MStep", 4, 10_000, 1, 20, 0, 0, "VEI"),
        ("Start", 2, 3000, 0, 100, 0, 12, "diag"),
        ("Start", 3, 50, 1, 400, 0.002, 3, "VEV"),
    ],
    ids=str,
)
def test_the_bound_is_above_what_a_job_takes_and_not_far(shape):
    warm_up()
    job, item = made(*shape)
    work = RPCS[type(job)].work(job, [item], 1)
    peak, _ = traced(lambda: job(item))
    assert peak <= work.kept + work.each <= 6 * peak + 24 * MIB  # some allowances are fixed


def test_the_bound_covers_what_the_starts_of_a_race_share():
    warm_up()
    job, rng = made("Start", 2, 10, 0, 10_000, 0, 0)[0], np.random.default_rng(0)
    block = Block(rng.standard_cauchy((10_000, 10)), 0, rng.uniform(1, 2, 10_000))
    job, starts = replace(job, block=block), [*map(Start, range(66))]
    work = RPCS[BurnIn].work(job, starts, 1)
    peak, _ = traced(lambda: [*map(job, starts)])
    assert peak <= work.kept + work.each <= 3 * peak


@pytest.mark.parametrize("is_fresh", [False, True])
def test_the_bound_covers_the_rows_of_a_replicate(is_fresh):
    warm_up()
    job = replace(made("Start", 2, 10, 0, 30_000)[0], regroupings=0, resamples=True)
    start = Start(1, None if is_fresh else mixture(2, 10, 0))
    work = RPCS[BurnIn].work(job, [start], 1)
    peak, _ = traced(lambda: job(start))
    assert peak <= work.kept + work.each


def test_the_bound_covers_the_exchange_of_rows_among_many_components():
    warm_up()
    job = replace(made("Start", 60, 16, 0, 3800, 0, 0)[0], regroupings=1)
    start = Start(0, mixture(60, 16, 0))
    work = RPCS[BurnIn].work(job, [start], 1)
    peak, _ = traced(lambda: job(start))
    assert peak <= work.kept + work.each


def test_a_given_start_may_end_with_full_sigmas_in_a_compact_race():
    job, start = made("Start", 2, 20, 0, 200, form="diag")[0], Start(0, mixture(2, 20, 0))
    finish = replace(job, regroupings=0)(start)
    size = sum(array.nbytes for array in (*finish.mixture.arrays, finish.sums.moments))
    assert size <= RPCS[BurnIn].result_bytes(job, start)


@pytest.mark.parametrize("kind", ["EStep", "Score", "Start"])
def test_a_small_request_for_much_memory_is_refused_before_it_takes_any(kind, keep):
    job, item = made(kind, 700, 1, 256)
    channel = keep(plain_channel(keep(Scripted()).server.address.port))

    def call():
        with pytest.raises(grpc.RpcError, match=r"--work-mib|reply would") as caught:
            getattr(WorkerServiceStub(channel), kind)(request(job, [item]))
        assert caught.value.code() is grpc.StatusCode.INVALID_ARGUMENT

    assert traced(call)[0] < 20 * MIB


def test_the_user_is_told_what_would_allow_the_job(start_worker):
    job, item = made("MStep", 4, 200, 0, 10)
    with (
        ClusterExecutor([start_worker("--work-mib", "10").address]) as executor,
        pytest.raises(InputError, match=r"over 10 MiB .* --work-mib of \d\d there"),
    ):
        executor.map(job, [item])


def test_a_worker_keeps_no_scratch_of_a_heavy_item(keep):
    job, item = made("Score", 100, 1, 100)
    job = replace(job, standard_error=None)
    expected = local_bits(job, [item])
    executor = keep(ClusterExecutor([keep(Scripted()).address]))

    def call():
        assert bits(executor.map(job, [item])) == expected

    peak, left = traced(call)
    assert left < peak / 10


def test_items_take_turns_where_all_threads_would_need_too_much(keep, monkeypatch):
    job, items = made("EStep", 20, 3, 0)[0], pieces(8)
    expected, work = local_bits(job, items), RPCS[EStep].work(job, items, 3)
    worker = keep(Scripted(threads=4, work_bytes=work.kept + work.each))
    threads, call = set(), EStep.__call__
    monkeypatch.setattr(
        EStep, "__call__", lambda *a: threads.add(threading.get_ident()) or call(*a)
    )
    assert bits(keep(ClusterExecutor([worker.address])).map(job, items)) == expected
    assert len(threads) == 1


def test_requests_wait_for_room():
    budget, work = Budget(100), Work(given=0, kept=10, each=30)
    with budget.reserve(work, 2, bool) as width:
        assert width == 2
        with pytest.raises(CancelledError), budget.reserve(work, 1, lambda: False):
            pass
    with budget.reserve(work, 8, bool) as width:
        assert width == 3


def test_large_data_or_a_set_budget_earns_more_than_a_small_request_gets(monkeypatch):
    monkeypatch.setattr(memory, "usable_memory_bytes", lambda: 20_000 * MIB)
    Budget().check(Work(40 * MIB, 0, 4000 * MIB))
    Budget(4000 * MIB).check(Work(MIB, 0, 4000 * MIB))
    for given, each in (1, 4000), (400, 9000):
        with pytest.raises(InputError, match="--work-mib"):
            Budget().check(Work(given * MIB, 0, each * MIB))


@pytest.mark.parametrize("options", [{"g": 700, "q": 256}, {"g": 20, "q": 30, "blocks": 100_000}])
def test_the_service_refuses_a_large_model_before_its_rows(options, keep):
    service = keep(InProcess())
    with pytest.raises(InputError, match=r"refuses the fit: .*--work-mib"):
        remotely(service, settings=single("cfust", **options))
    assert not service.begun


def test_the_service_bounds_each_step_too(keep):
    tight = keep(InProcess(executor=lambda: ThreadExecutor(4), work_bytes=16 * MIB))
    assert essence(remotely(tight)) == essence(locally())
    with pytest.raises(InputError, match="--work-mib"):
        remotely(
            tight,
            Block(np.tile(DATA.rows, (100, 8)) + np.random.default_rng(0).random((20_000, 16))),
        )
