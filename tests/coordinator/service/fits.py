"""Small searches, and a service in this process whose executor a test controls."""

import dataclasses
import threading

import numpy as np

from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.service.client import ServiceClient
from em_coordinator.service.fit_queue import FitQueue
from em_coordinator.service.servicer import COORDINATOR_SERVICE, CoordinatorService
from em_shared.block import Block
from em_shared.wire.access import Access
from em_shared.wire.credentials import Credentials
from em_shared.wire.limits import MIB
from em_shared.wire.server import Listener, Server
from tests.support import cases
from tests.support.workers import HOST


def clusters(n=200, p=2):
    rng = np.random.default_rng(0)
    return (
        rng.standard_t(6, (n, p)) + rng.exponential(size=(n, 1)) + 6 * (np.arange(n) % 2)[:, None]
    )


def single(family="skew-t", g=2, **options):
    return cases.single(g, family, **{"starts": 2, "max_iter": 10} | options)


DATA = Block(clusters())
ENDLESS = single(tol=0, max_iter=10**9)


def locally(data=DATA, settings=None, init_labels=None):
    with ThreadExecutor(1) as executor:
        return cases.searched(data, settings or single(), executor, init_labels)


def remotely(
    server, data=DATA, settings=None, init_labels=None, watch=None, wait=0, credentials=None
):
    service = ServiceClient(getattr(server, "address", server), credentials or Credentials(), wait)
    return service.search(cases.dataset_of(data, init_labels), settings or single(), watch)


def essence(value):
    """Every bit, type and layout of a value, apart from where and when it was computed."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.flags.c_contiguous, value.tobytes()
    if dataclasses.is_dataclass(value):
        fields = [f.name for f in dataclasses.fields(value) if f.name not in ("seconds", "workers")]
        return type(value), {name: essence(getattr(value, name)) for name in fields}
    if isinstance(value, tuple):
        return tuple(map(essence, value))
    return value.hex() if isinstance(value, float) else value


class InProcess(CoordinatorService):
    """The real service on a real port. Fits stay at their start while `go` is clear."""

    def __init__(
        self, max_fits=2, max_queue=2, max_upload_bytes=64 * MIB, executor=None, work_bytes=None
    ):
        self.queue, self.go, self.begun = FitQueue(max_fits, max_queue), threading.Event(), []
        self.go.set()

        def open_executor(fit_id):
            self.begun.append(fit_id)
            self.go.wait()
            return executor() if executor else ThreadExecutor(1)

        super().__init__(open_executor, self.queue, max_upload_bytes, work_bytes)
        listener = Listener(Access.of(Credentials()), HOST)
        self.server = Server(listener, COORDINATOR_SERVICE, self.add_to)
        self.address, self.port = str(self.server.address), self.server.address.port

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.go.set()
        self.server.stop(0).wait()
