"""The workers behind a list of names, kept up to date while a fit runs."""

import threading
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from weakref import WeakKeyDictionary

from structlog.stdlib import BoundLogger

from em_coordinator.executors.base import WorkerUsage
from em_coordinator.executors.cluster.remote_worker import (
    PROBE_SECONDS,
    RemoteWorker,
    Trouble,
    TroubleKind,
)
from em_shared.errors import InputError, UnavailableError
from em_shared.messages import Message, Term
from em_shared.wire.addresses import WORKER_PORT, Address, split_commas
from em_shared.wire.credentials import Credentials

_RESOLVE_SECONDS = 2.0
_UNTOLD = Trouble(TroubleKind.UNTRIED, "")


class WorkerSet:
    def __init__(
        self, addresses: Sequence[str], credentials: Credentials, log: BoundLogger
    ) -> None:
        texts = split_commas([addresses] if isinstance(addresses, str) else addresses)
        if not texts:
            form = Term(" HOST[:PORT],… or set EM_WORKERS", " as HOST[:PORT]")
            raise InputError(Message("No worker is named. Give {workers}{}.", form))
        names = dict.fromkeys(Address.parse(text, WORKER_PORT) for text in texts)
        credentials.check_for_client()
        self.usable: tuple[RemoteWorker, ...] = ()
        self.closed = False
        self.listeners: set[Callable[[], None]] = set()  # called, on any thread, after each change
        self._credentials, self._log = credentials, log
        self._version = version("multinode-em")
        self._members: dict[Address, dict[Address, RemoteWorker]] = {name: {} for name in names}
        self._unresolved = dict.fromkeys(
            names, Trouble(TroubleKind.UNTRIED, "DNS has not answered yet.")
        )
        self._departed: list[WorkerUsage] = []
        # The state of each worker that the log last told; None until `report` has been called.
        self._told: WeakKeyDictionary[RemoteWorker, Trouble | None] | None = None
        self._changed = threading.Condition()
        self._closing = threading.Event()
        for name in names:
            # A thread each, because one look-up may block for many seconds.
            threading.Thread(target=self._follow, args=[name], name="em-dns", daemon=True).start()

    def workers(self) -> list[RemoteWorker]:
        with self._changed:
            return [worker for members in self._members.values() for worker in members.values()]

    def troubles(self) -> list[tuple[str, Trouble]]:
        """Each name or address that cannot be used, and why."""
        with self._changed:
            found = [(str(name), trouble) for name, trouble in self._unresolved.items()]
            workers = self.workers()
        # A host with an IPv4 and an IPv6 address, such as localhost, need answer on only one.
        answering = {(w.name, w.address.is_ipv6) for w in workers if w.trouble is None}
        return found + [
            (str(worker), trouble)
            for worker in workers
            if (trouble := worker.trouble) is not None
            and (worker.name, not worker.address.is_ipv6) not in answering
        ]

    def usage(self) -> list[WorkerUsage]:
        with self._changed:
            return self._departed + [w.usage() for w in self.workers() if w.description.instance]

    def wait(self, seconds: float) -> None:
        """Try every address once, then wait for the first usable worker if that may help.

        Raises UnavailableError if there is none.
        """
        if not seconds >= 0:
            raise InputError(Message("{wait} is {}. Give a number of seconds from 0.", seconds))
        deadline = time.monotonic() + seconds

        def kinds() -> set[TroubleKind]:
            return {trouble.kind for _, trouble in self.troubles()}

        def decided() -> bool:
            return bool(self.usable) or kinds() == {TroubleKind.REFUSED}

        with self._changed:
            self._changed.wait_for(lambda: TroubleKind.UNTRIED not in kinds(), PROBE_SECONDS + 1)
            if not decided() and (left := deadline - time.monotonic()) > 0:
                self._log.warning(f"No worker can be used yet. Waiting up to {seconds:g} s.")
                self._changed.wait_for(decided, min(left, threading.TIMEOUT_MAX))
            if not self.usable:
                raise self.unavailable()

    def report(self) -> None:
        """Log who is there now, and from now on each worker that leaves or joins."""
        with self._changed:
            for label, trouble in self.troubles():
                self._log.warning(f"Going on without worker {label}. {trouble.reason}")
            self._told = WeakKeyDictionary({worker: worker.trouble for worker in self.workers()})
            for worker in self.usable:
                self._check_version(worker)
            count = len({w.description.instance for w in self.workers() if w.trouble is None})
            self._log.info(f"Using {count} worker{'s' * (count != 1)}.")
            if not any(worker.warm for worker in self.usable):
                self._log.info("The workers are still compiling, so the first steps may be slow.")

    def unavailable(self) -> UnavailableError:
        lines = [Message("\n  {}: {}", label, trouble.reason) for label, trouble in self.troubles()]
        text = (
            "No worker can be used.{}\n"
            "Start `em-worker` there, correct {workers}, or allow more time with {wait}."
        )
        return UnavailableError(Message(text, Message.of(lines)))

    def close(self) -> None:
        with self._changed:
            self.closed, self.usable = True, ()
        self._closing.set()
        self._tell_listeners()
        for worker in self.workers():
            worker.close()

    def _follow(self, name: Address) -> None:
        while not self.closed:
            try:
                self._update(name, name.resolve())
            except OSError as error:
                # The known addresses stay: a failure of DNS says nothing about the workers.
                reason = f"The name does not resolve ({error.strerror}). Check its spelling."
                with self._changed:
                    if not self._members[name]:
                        self._unresolved[name] = Trouble(TroubleKind.LOST, reason)
                        self._changed.notify_all()
            self._closing.wait(_RESOLVE_SECONDS)

    def _update(self, name: Address, addresses: list[Address]) -> None:
        with self._changed:
            if self.closed:
                return
            members = self._members[name]
            self._unresolved.pop(name, None)
            for address in addresses:
                if address not in members:
                    members[address] = RemoteWorker(name, address, self._credentials, self._notice)
                    members[address].start()
            # A worker that the name no longer lists is kept for as long as it works.
            gone = [
                members.pop(worker.address)
                for worker in list(members.values())
                if worker.address not in addresses and worker.trouble and not worker.open_calls
            ]
            self._departed += [worker.usage() for worker in gone if worker.description.instance]
        for worker in gone:
            worker.close()

    def _notice(self, changed: RemoteWorker) -> None:
        with self._changed:
            if self.closed:
                return
            # Two addresses may lead to one process.
            by_instance: dict[str, RemoteWorker] = {}
            for worker in self.workers():
                if worker.trouble is None:
                    by_instance.setdefault(worker.description.instance, worker)
            # Work sent to a worker that is compiling would wait for up to a minute.
            warm = tuple(worker for worker in by_instance.values() if worker.warm)
            self.usable = warm or tuple(by_instance.values())
            self._announce(changed)
            self._changed.notify_all()
        self._tell_listeners()

    def _announce(self, worker: RemoteWorker) -> None:
        """Log a change once. A worker that is busy, or still cannot be reached, is no news."""
        if self._told is None:
            return
        told, trouble = self._told.get(worker, _UNTOLD), worker.trouble
        if trouble == told:
            return
        if trouble is None:
            self._log.info(f"Worker {worker} joins.")
            self._check_version(worker)
        elif trouble.kind is TroubleKind.REFUSED or (
            trouble.kind is TroubleKind.LOST and told is None
        ):
            self._log.warning(f"Going on without worker {worker}. {trouble.reason}")
        else:
            return
        self._told[worker] = trouble

    def _check_version(self, worker: RemoteWorker) -> None:
        if worker.version != self._version:
            self._log.warning(
                f"Worker {worker} runs version {worker.version} and this "
                f"coordinator {self._version}, so results may differ by rounding."
            )

    def _tell_listeners(self) -> None:
        for listener in self.listeners.copy():
            listener()
