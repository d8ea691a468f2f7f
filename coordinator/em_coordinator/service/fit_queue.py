"""The queue of fits: a few run, a bounded number wait in order, and the rest are refused."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import grpc

from em_shared.messages import Message
from em_shared.wire.access import RefusedError


class FitQueue:
    def __init__(self, max_running: int, max_waiting: int) -> None:
        self._max_running, self._max_waiting = max_running, max_waiting
        self._tickets: list[object] = []  # in order of arrival; the first ones run
        self._moved = threading.Condition()

    @property
    def running(self) -> int:
        return min(len(self._tickets), self._max_running)

    @property
    def waiting(self) -> int:
        return max(len(self._tickets) - self._max_running, 0)

    @contextmanager
    def ticket(self) -> Iterator[object]:
        ticket = object()
        with self._moved:
            if len(self._tickets) >= self._max_running + self._max_waiting:
                text = (
                    "Its queue is full, with {} running and {} waiting. "
                    "Try again later, or raise its {max_fits} or {max_queue}."
                )
                code = grpc.StatusCode.RESOURCE_EXHAUSTED
                raise RefusedError(code, Message(text, self.running, self.waiting))
            self._tickets.append(ticket)
        try:
            yield ticket
        finally:
            with self._moved:
                self._tickets.remove(ticket)
                self._moved.notify_all()

    def place(self, ticket: object, known: int | None, seconds: float) -> int:
        """From 1 while it waits, and 0 once it may run. Waits a while for a place that is new."""

        def place() -> int:
            return max(self._tickets.index(ticket) + 1 - self._max_running, 0)

        with self._moved:
            self._moved.wait_for(lambda: place() != known, seconds)
            return place()
