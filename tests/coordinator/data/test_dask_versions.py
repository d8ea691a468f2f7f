"""A real Dask worker whose multinode-em is not the client's."""

import shutil
import sys

import pytest
from distributed import Client, LocalCluster

import em_coordinator
from em_coordinator.data.dask.scheduler import Scheduler, task
from em_shared.errors import UnavailableError
from tests.support.workers import HOST, Process, wait_until

pytest_plugins = ["tests.support.workers"]


def other_version(folder):
    (record := folder / "multinode_em-9.9.dist-info").mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: multinode-em\nVersion: 9.9\n")


def other_source(folder):
    shutil.copytree(em_coordinator.__path__[0], folder / "em_coordinator")
    (folder / "em_coordinator" / "more.py").write_text("MORE = 1\n")


def no_package(folder):
    (folder / "em_coordinator.py").write_text("raise ModuleNotFoundError(name='em_coordinator')\n")


@pytest.fixture
def client(keep):
    """Its own worker is a thread of this process."""
    places = {"host": HOST, "dashboard_address": f"{HOST}:0", "protocol": "tcp"}
    cluster = keep(LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **places))
    return keep(Client(cluster, set_as_default=False))


@pytest.fixture
def join(client, keep, tmp_path):
    def start(install):
        install(tmp_path)
        code = (
            f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import dask.cli as c; c.run_cli()"
        )
        options = "--host", HOST, "--no-dashboard", "--dashboard-address", f"{HOST}:0", "--no-nanny"
        address = client.scheduler.address
        keep(Process(sys.executable, "-c", code, "worker", address, *options, cwd=tmp_path))
        client.wait_for_workers(2, 60)

    return start


def tasks():
    return [task("count", "abc".__len__) for _ in range(16)]


@pytest.mark.parametrize(
    ("install", "words"), [(other_version, r"multinode-em 9\.9"), (other_source, "multinode-em")]
)
def test_a_worker_with_other_code_is_named_whenever_it_joins(client, join, install, words):
    earlier = Scheduler(client)
    join(install)
    with pytest.raises(UnavailableError, match=f"The worker tcp://{HOST}:\\d+ has {words}"):
        Scheduler(client)
    with pytest.raises(UnavailableError, match=f"A worker on .* has {words}"):
        earlier.compute(tasks())


def test_a_worker_without_the_package_is_named_at_the_start_and_dropped_later(client, join):
    earlier = Scheduler(client)
    join(no_package)
    with pytest.raises(UnavailableError, match="has no module em_coordinator"):
        Scheduler(client)
    assert earlier.compute(tasks()) == [3] * 16
    wait_until(lambda: len(client.nthreads()) == 1)
