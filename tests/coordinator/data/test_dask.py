"""Fits on a real cluster of two processes."""

import socket
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client

from benchmarks import large_cases
from em_coordinator.data.dask.rows import PartitionBlock
from em_coordinator.data.dask.scheduler import Scheduler
from em_coordinator.data.dataset import Dataset, Missing
from em_coordinator.executors import dask as executor
from em_coordinator.executors.dask import local_cluster
from em_coordinator.fitting import subsets
from em_coordinator.fitting.search import run_search
from em_coordinator.reading import on_dask
from em_shared.block import Block
from em_shared.errors import InputError
from multinode_em import FiniteMixture
from multinode_em._inputs import given_data
from tests.support.cases import (
    assert_same_bits,
    random_mixture,
    searched,
    simulate,
    single,
    with_holes,
)

SEARCH = single(2, "t", starts=2)
CHUNKS = 0, 700, 1, 0, 1299, 0


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client


@pytest.fixture(autouse=True)
def no_block_comes_to_the_client(monkeypatch):
    monkeypatch.setattr(PartitionBlock, "load", lambda _: pytest.fail("A block was fetched."))


@pytest.fixture(scope="module")
def case():
    rows, classes = simulate(random_mixture("t"), 2000)
    rng = np.random.default_rng(1)
    labels = np.where(rng.random(2000) < 0.05, classes, -1)
    return Block(with_holes(rows, 0.02), 0, rng.integers(0, 3, 2000).astype(float), labels)


def on_cluster(collection, missing="use", weights=None, labels=None, init_labels=None):
    """The fit of a Dask array or frame, and whether the collection named its columns."""
    given = given_data(collection, Missing(missing), weights, labels, init_labels)
    dask = executor.DaskExecutor(Scheduler.current())
    return run_search(given.dataset, SEARCH, dask).best, given.named and given.dataset.columns


def assert_close(one, other):
    assert large_cases.gap(one.mixture, other.mixture) < 1e-8
    assert one.log_likelihood == pytest.approx(other.log_likelihood, rel=1e-12)


def test_a_fit_on_dask_is_the_fit_in_memory(fit, untidy, options, cluster, monkeypatch):
    monkeypatch.setattr(on_dask, "PARTITION_BYTES", 20_000)
    monkeypatch.setattr(on_dask, "_LEAST_PARTITION_BYTES", 1)
    monkeypatch.setattr(on_dask, "_RESULT_ROWS", 400)
    monkeypatch.setattr(executor, "FAN_IN", 2)
    held, spread = fit(untidy, *options), fit(untidy, *options, "--dask", cluster.scheduler_address)
    for ours, theirs in zip(spread[0]["components"], held[0]["components"], strict=True):
        for name in "weight", "mu", "sigma", "delta":
            np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-7, atol=1e-9)
    for name in "log_likelihood", "icl", "n_rows":
        assert spread[0]["fit"][name] == pytest.approx(held[0]["fit"][name], rel=1e-10)
    for ours, theirs in zip(spread[1:], held[1:], strict=True):
        pd.testing.assert_frame_equal(ours.to_pandas(), theirs.to_pandas(), rtol=1e-6, atol=1e-9)


@pytest.mark.usefixtures("client")
def test_an_array_with_empty_and_uneven_partitions(case):
    array, weights = da.from_array(case.rows, (CHUNKS, 1)), da.from_array(case.weights, 333)
    fit, names = on_cluster(array, weights=weights, labels=case.labels)
    assert not names
    assert_close(fit, searched(case, SEARCH).best)


@pytest.mark.usefixtures("client")
def test_a_filtered_frame_and_a_first_partition(case):
    table = pd.DataFrame({"a": case.rows[:, 0], "b": case.rows[:, 1], "w": case.weights})
    frame = dd.from_pandas(table.astype("Float64").assign(n=range(2000)), npartitions=5)
    frame = frame[frame.n >= 900]
    fit, names = on_cluster(frame[["a", "b"]], weights=frame.w, init_labels=case.labels[900:])
    assert names == ("a", "b")
    assert_close(
        fit,
        searched(
            Block(case.rows[900:], 0, case.weights[900:]), SEARCH, None, case.labels[900:]
        ).best,
    )


@pytest.mark.parametrize(("missing", "rule"), [("use", np.all), ("drop", np.any)])
def test_rows_are_left_out_as_in_memory(case, missing, rule):
    rows = np.insert(case.rows, [0, 700], np.nan, axis=0)
    fit, _ = on_cluster(da.from_array(rows, (701, 2)), missing)
    assert_close(fit, searched(rows[~rule(np.isnan(rows), axis=1)], SEARCH).best)


@pytest.mark.parametrize("memory_bytes", [1, 10**9])
def test_without_a_client_the_local_scheduler_serves(case, monkeypatch, memory_bytes):
    monkeypatch.setattr(subsets, "_RACE_ROWS", 100)
    monkeypatch.setattr(
        "em_coordinator.reading.dask_collections.usual_memory_bytes", lambda: memory_bytes
    )
    assert Scheduler.current().client is None
    fit, _ = on_cluster(da.from_array(case.rows, (CHUNKS, 2)))
    assert_close(fit, searched(case.rows, SEARCH).best)


@pytest.mark.parametrize(
    ("last_row", "more", "message"),
    [
        ([np.inf, 0], {}, "contains infinity.*row 9 and column 0"),
        ([np.nan, 0], {"missing": "error"}, "contains NaN, first in row 9"),
        ([1, 2], {"sample_weight": -np.ones(10)}, "sample_weight is negative"),
        ([1, 2], {"sample_weight": np.ones(9)}, "one for each of 10 rows"),
        ([1, 2], {"labels": np.arange(10) % 3}, "Raise n_components"),
    ],
)
@pytest.mark.usefixtures("client")
def test_unusable_collections_are_explained(last_row, more, message):
    rows = np.vstack([np.random.default_rng(0).normal(size=(9, 2)), last_row])
    given = dict(more)
    estimator = FiniteMixture(2, family="t", missing=given.pop("missing", "use"))
    with pytest.raises(InputError, match=message):
        estimator.fit(da.from_array(rows, (4, 2)), **given)


def test_the_clients_memory_is_flat(client, tmp_path):
    peaks, search = [], replace(large_cases.SETTINGS, starts=2)
    dask = executor.DaskExecutor(Scheduler(client))
    for n in 100_000, 1_000_000:
        path = large_cases.write_parquet(tmp_path / f"{n}.parquet", n)
        tracemalloc.start()
        try:
            run_search(Dataset(large_cases.COLUMNS, large_cases.on_dask(dask, path)), search, dask)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
            path.unlink()
    assert peaks[1] - peaks[0] < 7e6  # the further rows take 72 MB


def test_everything_listens_on_loopback(cluster):
    processes = [psutil.Process(), *(psutil.Process(w.pid) for w in cluster.workers.values())]
    listening = [c for p in processes for c in p.net_connections() if c.status == "LISTEN"]
    assert {c.laddr.ip.removeprefix("::ffff:") for c in listening} == {"127.0.0.1"}


def test_a_scheduler_that_is_not_there(command, untidy, tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        options = "--dask", address, "--wait", 0, "--out", tmp_path, "--no-report"
        assert "No Dask scheduler answers" in command("fit", untidy, *options, status=3)


def test_without_dask_the_extra_is_named(tmp_path):
    code = "import sys; sys.modules['dask'] = None; import em_coordinator.cli.main as m; m.main()"
    options = "fit", "--example", "ais", "--dask", "local", "--no-report", "--out", tmp_path
    done = subprocess.run([sys.executable, "-c", code, *options], capture_output=True, text=True)
    assert done.returncode == 2
    assert "pip install '.[dask]'" in done.stderr


def test_a_killed_worker_changes_nothing(client, cluster, tmp_path):
    dask = executor.DaskExecutor(Scheduler(client))
    rows = large_cases.on_dask(dask, large_cases.write_parquet(tmp_path / "t.parquet", 50_000))
    search = replace(large_cases.SETTINGS, starts=2)
    held = client.has_what()
    victims = [w.pid for w in cluster.workers.values() if held[w.worker_address]][:1]
    assert victims

    def kill(progress):
        if progress.stage == "em" and progress.iteration == 2:
            psutil.Process(victims.pop()).kill()

    dataset = Dataset(large_cases.COLUMNS, rows)
    calm, hit = (run_search(dataset, search, dask, w).best for w in (None, kill))
    assert not victims
    assert hit.trace == calm.trace
    assert_same_bits(hit.mixture, calm.mixture)
