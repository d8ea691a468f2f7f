"""The two commands of the manual, as typed, on three hosts."""

import json
import time

import numpy as np

from em_shared.steps.warm_up import warm_up
from tests.support.workers import Fitting, Listening, Process, results

pytest_plugins = ["tests.support.workers"]

HOSTS = "host1", "host2", "host3"


def test_three_hosts_fit_through_a_partition(network, keep, tmp_path):
    warm_up()  # or three workers would each compile the kernels
    rng = np.random.default_rng(0)
    rows = rng.standard_t(5, (2000, 2)) + rng.exponential(2, (2000, 2))
    rows[::2] += 7
    np.savetxt(tmp_path / "data.csv", rows, delimiter=",", header="a,b", comments="")
    addresses = {host: network.add(host) for host in ("desk", *HOSTS)}
    workers = [keep(Listening(*network.on(host), "em-worker", "--port", 50051)) for host in HOSTS]
    local = keep(Fitting(tmp_path / "local", tmp_path / "data.csv", "-g", 2))
    for worker in workers:
        worker.wait_ready()

    typed = "em-coordinator fit data.csv -g 2 --workers host1,host2,host3"
    fit = keep(Process(*network.on("desk"), *typed.split(), "--no-report", cwd=tmp_path))
    workers[1].wait_for_log("Serving a fit.")
    # The other two are held, so that the fit cannot end before the partition is noticed.
    for worker in workers[::2]:
        worker.process.suspend()
    network.partition("host2")
    began = time.monotonic()
    fit.wait_for_log(f"host2 ({addresses['host2']}:50051). It stopped answering", 20)
    assert time.monotonic() - began < 10
    for worker in workers[::2]:
        worker.process.resume()

    fit.ends_with(0)
    local.ends_with(0)
    assert "Using 3 workers." in fit.log()
    assert results(tmp_path / "data-fit") == results(tmp_path / "local")
    record = json.loads((tmp_path / "data-fit" / "model.json").read_bytes())["fit"]["workers"]
    assert [each["name"] for each in record] == list(HOSTS)
    assert record[0]["items"] + record[2]["items"] > record[1]["items"]
    assert f"caller={addresses['desk']}" in workers[1].log()
