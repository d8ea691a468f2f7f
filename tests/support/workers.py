"""Real `em-worker` and `em-coordinator` processes on 127.0.0.1.

For the fixtures, name this module in `pytest_plugins`. Tests also import it, before pytest can
rewrite its assertions, hence: PYTEST_DONT_REWRITE
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import grpc
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from em_shared.wire.addresses import Address
from em_shared.wire.channels import open_channel
from em_shared.wire.credentials import Credentials

HOST = "127.0.0.1"
COMMAND = sys.executable, "-m", "em_worker", "--host", HOST
COORDINATOR = sys.executable, "-m", "em_coordinator"
COMPILE_SECONDS = 300  # with a cold cache on a busy machine

# A shell starts a background job with SIGINT ignored, and the commands would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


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


class Process:
    """A command that logs JSON lines. It is killed on leaving a `with` block."""

    def __init__(self, *command: object, cwd: Path | None = None, **variables: str) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name) / "log"
        with self._log.open("w") as log:
            self.process = psutil.Popen(
                list(map(str, command)),
                cwd=cwd,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=environment(**variables),
            )

    def wait_for(self, condition: Callable[[], object], seconds: float = COMPILE_SECONDS) -> Self:
        """Fails at once, with the log, if the process ends first."""

        def holds() -> object:
            has_ended, result = self.process.poll() is not None, condition()
            assert result or not has_ended, self.log()
            return result

        wait_until(holds, seconds)
        return self

    def wait_for_log(self, words: str, seconds: float = COMPILE_SECONDS) -> Self:
        return self.wait_for(lambda: words in self.log(), seconds)

    def ends_with(self, status: int, seconds: float = COMPILE_SECONDS) -> Self:
        self.process.communicate(timeout=seconds)
        assert self.process.returncode == status, (self.process.returncode, self.log())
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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        self.process.stdout.close()
        self._folder.cleanup()


class Listening(Process):
    """A server that is listening once this is constructed. `wait_ready` waits for its kernels."""

    def __init__(self, *command: object, **variables: str) -> None:
        super().__init__(*command, **variables)
        line = self.process.stdout.readline()
        assert line.startswith("Listening on "), self.log()
        self.address = line.split()[-1]
        self.port = int(self.address.rpartition(":")[2])

    def wait_ready(self) -> Self:
        return self.wait_for_log("Ready.")


class Worker(Listening):
    def __init__(self, *options: str, port: int = 0, threads: int = 1, **variables: str) -> None:
        fixed = "--port", port, "--threads", threads, "--log-format", "json"
        super().__init__(*COMMAND, *fixed, *options, **variables)


class Service(Listening):
    """`em-coordinator serve`."""

    def __init__(self, *options: object, **variables: str) -> None:
        fixed = "serve", "--host", HOST, "--port", 0, "--log-format", "json"
        super().__init__(*COORDINATOR, *fixed, *options, **variables)


class Fitting(Process):
    """`em-coordinator fit`, into the folder `out`."""

    def __init__(self, out: Path, *options: object, **variables: str) -> None:
        fixed = "fit", "--out", out, "--no-report", "--log-format", "json"
        super().__init__(*COORDINATOR, *fixed, *options, **variables)


def results(folder: Path) -> dict[str, object]:
    """The files of a fit, without what depends on where and when it ran."""
    found: dict[str, object] = {}
    for path in folder.rglob("[!.]*.*"):
        name = path.relative_to(folder).as_posix()
        if path.suffix == ".json":
            found[name] = model = json.loads(path.read_bytes())
            del model["fit"]["seconds"], model["fit"]["workers"]
        else:
            found[name] = path.read_bytes()
    assert "model.json" in found
    return found


def addresses(workers: Sequence[Worker]) -> list[str]:
    return [worker.address for worker in workers]


@pytest.fixture
def keep() -> Iterator[Callable]:
    """Enters a context, and leaves it at the end of the test."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def start_worker(keep: Callable) -> Callable[..., Worker]:
    """Starts workers of this test's own, to configure or to harm. Takes `Worker`'s arguments."""
    return lambda *options, **settings: keep(Worker(*options, **settings))


@pytest.fixture(scope="session")
def shared_workers() -> Iterator[list[Worker]]:
    """Three ready workers, with 1, 1 and 2 threads. Tests must leave them running."""
    with ExitStack() as stack:
        # The first fills the cache of kernels, so that the others need not compile too.
        first = stack.enter_context(Worker("--metrics-port", "0")).wait_ready()
        others = [stack.enter_context(Worker(threads=threads)) for threads in (1, 2)]
        yield [first, *(worker.wait_ready() for worker in others)]
