"""A TCP relay on loopback that delays what it carries, and counts it."""

import socket
import threading
import time
from contextlib import suppress
from queue import SimpleQueue
from typing import Self


class Relay:
    """Each direction is late by half of `round_trip_seconds`, which may change at any time."""

    def __init__(self, port: int) -> None:
        self.round_trip_seconds = 0.0
        self.carried = [0, 0]  # bytes to the port, and back
        self._port, self._sockets = port, [socket.create_server(("127.0.0.1", 0))]
        self.address = f"127.0.0.1:{self._sockets[0].getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                ends = (
                    self._sockets[0].accept()[0],
                    socket.create_connection(("127.0.0.1", self._port)),
                )
                self._sockets += ends
                for way, end in enumerate(ends):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    line: SimpleQueue[tuple[float, bytes]] = SimpleQueue()
                    threading.Thread(target=self._take, args=(end, line, way), daemon=True).start()
                    threading.Thread(
                        target=_deliver, args=(line, ends[1 - way]), daemon=True
                    ).start()

    def _take(self, source: socket.socket, line: SimpleQueue, way: int) -> None:
        with suppress(OSError):
            while data := source.recv(1 << 20):
                self.carried[way] += len(data)
                line.put((time.perf_counter() + self.round_trip_seconds / 2, data))
        line.put((0.0, b""))


def _deliver(line: SimpleQueue, target: socket.socket) -> None:
    """Delays overlap, as on a long wire, so they do not limit the bandwidth."""
    with suppress(OSError):
        while (parcel := line.get())[1]:
            time.sleep(max(0.0, parcel[0] - time.perf_counter()))
            target.sendall(parcel[1])
        target.shutdown(socket.SHUT_WR)
