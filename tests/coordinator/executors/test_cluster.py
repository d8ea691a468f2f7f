"""The cluster executor on healthy workers."""

import json
import logging
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from em_coordinator.cli.workers import workers
from em_coordinator.executors.cluster import ClusterExecutor
from em_shared.block import Block, Piece
from em_shared.errors import DegenerateError, InputError, UnavailableError
from em_shared.integral import MAX_SKEW_RANK, Lattice
from em_shared.steps.jobs import EStep, Score
from em_shared.wire.limits import MAX_ITEMS
from em_shared.wire.rpcs import footprint
from tests.shared.wire.cases import (
    KINDS,
    bits,
    case,
    e_step,
    local_bits,
    mixture,
    pieces,
    regularised_case,
)
from tests.support.workers import HOST, addresses
from tests.worker.doubles import Scripted

pytest_plugins = ["tests.support.workers"]


@pytest.fixture
def cluster(shared_workers):
    with ClusterExecutor(addresses(shared_workers)) as executor:
        yield executor


def total(executor, name):
    return sum(record[name] for record in executor.usage())


@pytest.mark.parametrize("q", [0, 2, 4])
@pytest.mark.parametrize("kind", KINDS)
def test_results_are_the_bits_of_a_local_call(cluster, kind, q):
    job, items = case(kind, q)
    assert bits(cluster.map(job, items)) == local_bits(job, items)


@pytest.mark.parametrize("form", ["VEI", "VVE"])
@pytest.mark.parametrize("kind", KINDS)
def test_compact_sigmas_and_regularisation_travel(cluster, kind, form):
    job, items = regularised_case(kind, form)
    assert bits(cluster.map(job, items)) == local_bits(job, items)


def test_holes_weights_labels_and_single_components_travel(cluster):
    rows = pieces(1)[0].block.rows.copy()
    rows[::3, 1] = np.nan
    block = Block(rows, 7, np.arange(20.0), np.arange(20) % 3 - 1)
    score, job = Score(mixture(), Lattice()), e_step(q=2)
    items = [Piece(block), Piece(block, 0), Piece(block, 1)]
    scores = cluster.map(score, items)
    assert bits(scores) == local_bits(score, items)
    items = [replace(item, log_joint=scores[0].log_joint) for item in items[1:]]
    assert bits(cluster.map(job, items)) == local_bits(job, items)


def test_thousands_of_rows_as_blocks_take_few_calls(shared_workers):
    job, items = e_step(), pieces(MAX_ITEMS + 100, rows=1)
    with ClusterExecutor(addresses(shared_workers[:1])) as executor:
        assert bits(executor.map(job, items)) == local_bits(job, items)
        assert total(executor, "calls") == 2


def test_large_blocks_cross_the_network_once(shared_workers):
    job, items = e_step(), pieces(3, rows=1_400_000)
    with ClusterExecutor(addresses(shared_workers[:1])) as executor:
        first = executor.map(job, items)
        calls = total(executor, "calls")
        assert bits(executor.map(job, items)) == bits(first) == local_bits(job, items)
        assert (total(executor, "blocks_sent"), total(executor, "calls")) == (3, calls + 1)


def test_each_worker_gets_one_call_and_its_work_is_recorded(cluster, shared_workers):
    cluster.map(e_step(), pieces(12))
    usage = json.loads(json.dumps(cluster.usage()))
    assert [record["address"] for record in usage] == addresses(shared_workers)
    assert [(r["calls"], r["items"]) for r in usage] == [(1, 3), (1, 3), (1, 6)]
    assert cluster.slots == 4
    assert cluster.map(e_step(), []) == []
    assert cluster.shares_well(1.0)
    assert not cluster.shares_well(3e-4)


def test_starts_go_one_to_a_call_and_fill_every_thread(cluster):
    cluster.map(*case("Start"))
    assert [(r["calls"], r["items"]) for r in cluster.usage()] == [(1, 1), (1, 1), (2, 2)]


def test_a_degenerate_job_is_no_fault_of_the_workers(cluster):
    job, items = e_step(), pieces()
    m_step, (sound, empty, _) = case("MStep")
    nothing = {name: 0 * getattr(empty.sums, name) for name in ("counts", "tails", "moments")}
    empty = replace(empty, sums=replace(empty.sums, **nothing))
    singular = replace(job, mixture=replace(job.mixture, sigma=0 * job.mixture.sigma))
    for failing, failing_items in (m_step, [sound, empty]), (singular, items):
        with pytest.raises(DegenerateError) as local:
            local_bits(failing, failing_items)
        with pytest.raises(DegenerateError) as remote:
            cluster.map(failing, failing_items)
        assert str(remote.value) == str(local.value)
    assert (cluster.slots, total(cluster, "failures")) == (4, 0)


def test_a_job_past_a_limit_is_an_error_of_input(cluster, monkeypatch):
    with pytest.raises(InputError, match=r"refuses a call of EStep: q is 257"):
        cluster.map(EStep(mixture(q=MAX_SKEW_RANK + 1), Lattice(), 1.0), pieces())
    assert cluster.slots == 4
    monkeypatch.setattr("em_coordinator.executors.cluster.items.MAX_PAYLOAD_BYTES", 1000)
    with pytest.raises(InputError, match="Raise --blocks"):
        cluster.map(e_step(), pieces())


def test_several_threads_and_coordinators_share_the_workers(cluster, shared_workers):
    cases = [case(kind, seed=seed) for seed in range(3) for kind in KINDS]
    with ClusterExecutor(addresses(shared_workers)) as other, ThreadPoolExecutor(6) as pool:
        futures = [pool.submit(each.map, *job) for job in cases for each in (cluster, other)]
        results = [bits(future.result()) for future in futures]
    assert results[::2] == results[1::2] == [local_bits(*job) for job in cases]


def test_a_cache_smaller_than_the_data_is_still_used():
    job, items = e_step(), pieces(10)
    cache_bytes = 6 * footprint(items[0].block)
    with Scripted(cache_bytes=cache_bytes) as worker, ClusterExecutor([worker.address]) as executor:
        for _ in range(3):
            assert bits(executor.map(job, items)) == local_bits(job, items)
    assert sum(blocks for _, blocks in worker.calls) == 10 + 4 + 4


def test_blocks_that_another_fit_pushed_out_are_sent_again():
    job, items = e_step(), pieces(4)
    with (
        Scripted(cache_bytes=4 * footprint(items[0].block)) as worker,
        ClusterExecutor([worker.address]) as executor,
        ClusterExecutor([worker.address]) as other,
    ):
        executor.map(job, items)
        other.map(job, pieces(1, seed=1))
        assert bits(executor.map(job, items)) == local_bits(job, items)
    assert worker.calls[2:] == [(4, 0), (1, 1)]


def test_one_worker_under_two_names_counts_once(shared_workers, caplog):
    worker = shared_workers[0]
    with ClusterExecutor(
        [f"{worker.address}, localhost:{worker.port}", worker.address]
    ) as executor:
        assert executor.slots == 1
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_both_sides_log_the_fit_id(shared_workers, caplog):
    caplog.set_level(logging.INFO, "em_coordinator")
    with ClusterExecutor(addresses(shared_workers[:1]), fit_id="fit-17") as executor:
        executor.map(e_step(), pieces())
    assert {record.fit_id for record in caplog.records} == {"fit-17"}
    assert "fit-17" in [event.get("fit_id") for event in shared_workers[0].events()]


def test_a_program_that_forgets_to_close_still_exits_quietly(shared_workers):
    code = "import sys, em_coordinator.executors.cluster as c; e = c.ClusterExecutor(sys.argv[1:])"
    command = [sys.executable, "-c", code, *addresses(shared_workers)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_workers_command_lists_who_answers(shared_workers):
    app = typer.Typer()
    app.command()(workers)
    with socket.socket() as unused:
        unused.bind((HOST, 0))
        absent = f"{HOST}:{unused.getsockname()[1]}"
        listed = {"EM_WORKERS": f"{shared_workers[2].address},{absent}"}
        result = CliRunner().invoke(app, env=listed)
        nobody = CliRunner().invoke(app, ["--workers", absent])
    _, answering, silent = result.stdout.splitlines()
    assert answering.split()[:3] == [shared_workers[2].address, "ready", "2"]
    assert answering.split()[-1] == "ms"
    assert f"{absent} cannot be used. The connection is refused" in silent
    assert isinstance(nobody.exception, UnavailableError)
    assert isinstance(CliRunner().invoke(app, env={"EM_WORKERS": None}).exception, InputError)
