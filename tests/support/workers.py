"""Real `em-worker` processes on 127.0.0.1.

For the fixtures, name this module in `pytest_plugins`. Tests also import it, before pytest can
rewrite its assertions, hence: PYTEST_DONT_REWRITE
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import grpc
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from em_shared.wire.addresses import Address
from em_shared.wire.channels import open_channel
from em_shared.wire.credentials import Credentials

HOST = "127.0.0.1"
COMMAND = sys.executable, "-m", "em_worker", "--host", HOST
_COMPILE_SECONDS = 300  # with a cold cache on a busy machine


def wait_until(condition: Callable[[], object], seconds: float = 20) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"The condition did not hold within {seconds} s."
        time.sleep(0.02)


def plain_channel(port: int) -> grpc.Channel:
    return open_channel(Address(HOST, port), Credentials(), HOST)


def is_serving(port: int) -> bool:
    with plain_channel(port) as channel:
        reply = health_pb2_grpc.HealthStub(channel).Check(
            health_pb2.HealthCheckRequest(), timeout=9
        )
    return reply.status == health_pb2.HealthCheckResponse.SERVING


def environment(**variables: str) -> dict[str, str]:
    """This process's environment, without the user's own cluster settings."""
    inherited = {k: v for k, v in os.environ.items() if k not in ("EM_TOKEN", "EM_WORKERS")}
    return inherited | variables


class Worker:
    """A process that is listening once this is constructed. `wait_ready` waits for its kernels."""

    def __init__(self, *options: str, port: int = 0, threads: int = 1, **variables: str) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name) / "log"
        fixed = "--port", str(port), "--threads", str(threads), "--log-format", "json"
        with self._log.open("w") as log:
            self.process = psutil.Popen(
                [*COMMAND, *fixed, *options],
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=environment(**variables),
            )
        with self.process.stdout as output:
            line = output.readline()
        assert line.startswith("Listening on "), self.log()
        self.address = line.split()[-1]
        self.port = int(self.address.rpartition(":")[2])

    def wait_ready(self) -> "Worker":
        def is_ready() -> bool:
            assert self.process.poll() is None, self.log()
            return '"event": "Ready."' in self.log()

        wait_until(is_ready, _COMPILE_SECONDS)
        return self

    def log(self) -> str:
        return self._log.read_text()

    def events(self) -> list[dict]:
        return [json.loads(line) for line in self.log().split("\n")[:-1]]

    def field(self, name: str) -> object:
        """From the first event that has it, such as `health_port` or `metrics_port`."""
        return next(event[name] for event in self.events() if name in event)

    def kill(self) -> None:
        if self.process.poll() is None:
            self.process.kill()
        self.process.wait()

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        self._folder.cleanup()


def addresses(workers: Sequence[Worker]) -> list[str]:
    return [worker.address for worker in workers]


@pytest.fixture
def start_worker() -> Iterator[Callable[..., Worker]]:
    """Starts workers of this test's own, to configure or to harm. Takes `Worker`'s arguments."""
    with ExitStack() as stack:
        yield lambda *options, **settings: stack.enter_context(Worker(*options, **settings))


@pytest.fixture(scope="session")
def shared_workers() -> Iterator[list[Worker]]:
    """Three ready workers, with 1, 1 and 2 threads. Tests must leave them running."""
    with ExitStack() as stack:
        # The first fills the cache of kernels, so that the others need not compile too.
        first = stack.enter_context(Worker("--metrics-port", "0")).wait_ready()
        others = [stack.enter_context(Worker(threads=threads)) for threads in (1, 2)]
        yield [first, *(worker.wait_ready() for worker in others)]
