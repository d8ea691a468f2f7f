"""Workers and links that misbehave on demand. They listen on 127.0.0.1, in this process."""

import math
import socket
import threading
import time
from contextlib import suppress

from em_shared.wire.access import Access
from em_shared.wire.credentials import Credentials
from em_shared.wire.limits import MIB
from em_shared.wire.rpcs import WORKER_SERVICE
from em_shared.wire.server import Listener, Server
from em_worker.service import WorkerService
from tests.support.workers import HOST


class Scripted(WorkerService):
    """The real service on a real port. `script(request, response, context)` runs before a reply."""

    def __init__(
        self,
        script=None,
        *,
        threads=1,
        cache_bytes=64 * MIB,
        max_calls=64,
        work_bytes=None,
        **described,
    ):
        super().__init__(threads, cache_bytes, work_bytes)
        for name, value in {"warm": True, **described}.items():
            setattr(self.description, name, value)
        self.script = script
        self.calls = []  # (items, blocks) of each
        listener = Listener(Access.of(Credentials()), HOST, max_calls=max_calls)
        self.server = Server(listener, WORKER_SERVICE, self.add_to)
        self.address = str(self.server.address)

    def answer(self, rpc, request, context):
        self.calls.append((len(request.items), len(request.blocks)))
        response = super().answer(rpc, request, context)
        if self.script:
            self.script(request, response, context)
        return response

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.server.stop(0).wait()


def hang(_request, _response, context):
    """A script: stay alive, and never reply."""
    ended = threading.Event()
    if context.add_callback(ended.set):
        ended.wait()


class Link:
    """A relay to a port. While `whole` is clear, nothing passes and no connection is closed.

    Its connections share `bytes_per_second` in each direction. `carried` counts the bytes to the
    port and back, and the link breaks by itself when `breaks_at(*carried)` first holds.
    """

    def __init__(self, port, bytes_per_second=math.inf, breaks_at=None):
        self.bytes_per_second, self.breaks_at = bytes_per_second, breaks_at
        self.carried, self._free_at = [0, 0], [0.0, 0.0]
        self.whole = threading.Event()
        self.whole.set()
        self._port = port
        self._sockets = [socket.create_server((HOST, 0))]
        self.address = f"{HOST}:{self._sockets[0].getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                ends = self._sockets[0].accept()[0], socket.create_connection((HOST, self._port))
                self._sockets += ends
                for way, pair in enumerate([ends, ends[::-1]]):
                    threading.Thread(target=self._pump, args=(*pair, way), daemon=True).start()

    def _pump(self, source, sink, way):
        with suppress(OSError):
            while (data := source.recv(1 << 16)) and self.whole.wait():
                now = time.monotonic()
                due = max(now, self._free_at[way]) + len(data) / self.bytes_per_second
                self._free_at[way] = due
                time.sleep(due - now)
                sink.sendall(data)
                self.carried[way] += len(data)
                if (breaks_at := self.breaks_at) and breaks_at(*self.carried):
                    self.breaks_at = None
                    self.whole.clear()
            self.whole.wait()
            sink.shutdown(socket.SHUT_WR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.whole.set()
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
