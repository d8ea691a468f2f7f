"""The manifests' own commands, arguments and environment, with a namespace for each pod."""

import json
import os
import shutil
import signal
import sys
from pathlib import Path

from em_shared.kernels.cache import cache_folder
from em_shared.steps.warm_up import warm_up
from tests.deploy.manifests import container, pods
from tests.support.workers import Listening, Process

pytest_plugins = ["tests.support.workers"]

TOKEN = "the-token-in-the-secret"
PROBE = """
import sys, grpc
from grpc_health.v1 import health_pb2 as messages, health_pb2_grpc as stubs
channel = grpc.insecure_channel("ipv4:" + sys.argv[1], [("grpc.enable_http_proxy", 0)])
reply = stubs.HealthStub(channel).Check(messages.HealthCheckRequest(), timeout=9)
sys.exit(reply.status != reply.SERVING)
"""


class Pod:
    """Its root is read-only, and its volumes are folders in `self.folder`."""

    def __init__(self, network, workload, folder):
        self.name, self.folder, self.main = folder.name, folder, container(pods()[workload])
        self.address = network.add(self.name)
        self._mounts = [each["mountPath"] for each in self.main["volumeMounts"]]
        self.variables = {
            each["name"]: self._placed(each.get("value", TOKEN)) for each in self.main["env"]
        }
        # Compiling takes a minute, so the pod starts as it does after a restart of its container.
        kernels = cache_folder()
        shutil.copytree(kernels, Path(self.variables["NUMBA_CACHE_DIR"]) / kernels.name)
        for mount in self._mounts:
            Path(self._placed(mount)).mkdir(exist_ok=True)
        # Python's own default, /tmp, is a volume in a pod.
        self.variables.setdefault("TMPDIR", self._placed("/tmp"))
        words = (arg.partition("=") for arg in self.main["args"])
        arguments = [name + sign + self._placed(value) for name, sign, value in words]
        self.command = [*network.on(self.name, folder), *self.main["command"], *arguments]

    def _placed(self, value):
        return f"{self.folder}{value}" if value.startswith(tuple(self._mounts)) else value


def test_the_manifests_run_and_a_new_pod_joins_a_fit(network, keep, tmp_path):
    warm_up()
    network.add("desk")

    def start(kind, workload, name, *more):
        pod = Pod(network, workload, tmp_path / name)
        pod.run = keep(kind(*pod.command, *more, **pod.variables))
        return pod

    def admit(pod, service):
        """As the kubelet and the cluster's DNS do."""
        pod.run.wait_ready()
        target = f"{pod.address}:{pod.main['readinessProbe']['grpc']['port']}"
        keep(Process(*network.on("desk"), sys.executable, "-c", PROBE, target)).ends_with(0)
        network.publish(service, pod.name)

    job = start(Process, "em-example", "job", "--no-report")  # before any worker is ready
    first = start(Listening, "em-workers", "first")
    coordinator = start(Listening, "em-coordinator", "coordinator")
    admit(first, "em-workers")
    assert os.statvfs(f"/proc/{first.run.process.pid}/root").f_flag & os.ST_RDONLY
    admit(coordinator, "em-coordinator")

    endless = "fit --example faithful --family skew-t --blocks 8 --tol 0 --max-iter 1000000000"
    command = "em-coordinator", *endless.split(), "--no-report", "--coordinator", "em-coordinator"
    client = keep(Process(*network.on("desk"), *command, cwd=tmp_path, EM_TOKEN=TOKEN))
    coordinator.run.wait_for_log("Using 1 worker.")
    second = start(Listening, "em-workers", "second")
    admit(second, "em-workers")
    second.run.wait_for_log(coordinator.run.field("fit_id"), 60)
    job.run.ends_with(0)
    assert json.loads((job.folder / "results/faithful/model.json").read_bytes())["fit"]["converged"]

    first.run.process.terminate()
    first.run.ends_with(0, 30)
    coordinator.run.wait_for(lambda: "Going on without" in coordinator.run.log(), 20)
    # It has models to give once the race is over, which its progress shows.
    client.wait_for_log("Fitting: iteration", 60)
    client.process.send_signal(signal.SIGINT)
    client.ends_with(130, 30)
    record = json.loads((tmp_path / "faithful-fit/model.json").read_bytes())["fit"]["workers"]
    assert {each["address"] for each in record if each["items"]} == {
        f"{pod.address}:50051" for pod in (first, second)
    }
    for pod in job, first, second, coordinator:
        assert pod.run.events()  # every line is JSON
        assert "not writable" not in pod.run.log()
        assert TOKEN not in pod.run.log()
    assert "with the token" in second.run.log()
