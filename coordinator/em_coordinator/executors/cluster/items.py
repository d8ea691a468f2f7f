"""What one `map` asks of the workers: its items as messages, with their costs and sizes."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from em_shared.block import Block, Piece
from em_shared.errors import DegenerateError, InputError
from em_shared.messages import Message
from em_shared.steps.burn_in import BurnIn, Start
from em_shared.steps.jobs import EStep, MStep, Part, Score
from em_shared.wire import codec
from em_shared.wire.limits import MAX_ITEMS, MAX_MESSAGE_BYTES, MAX_PAYLOAD_BYTES, MIB
from em_shared.wire.rpcs import RPCS, footprint, protocol_for

# A call is closed at this size, so that neither side holds much of the data in messages.
CALL_BYTES = 64 * MIB


class Load(NamedTuple):
    cost: float  # in proportion to the item's time, within one workload
    block: Block | None
    item_bytes: int


@dataclass(frozen=True)
class _Traits:
    load: Callable[[Any, Any], Load]
    # Items of one workload take the same time for each unit of cost, from one map to the next.
    workload: Callable[[Any, Any], Hashable]
    # Whether items of the same cost take very different times. They then travel one to a call.
    uneven: bool = False


def _piece_load(job: EStep | Score, piece: Piece) -> Load:
    components = job.mixture.g if piece.component is None else 1
    item_bytes = 0 if piece.log_joint is None else piece.log_joint.nbytes
    return Load(len(piece.block) * components, piece.block, item_bytes)


def _part_load(_job: MStep, part: Part) -> Load:
    return Load(part.mixture.g, None, 2 * part.sums.moments.nbytes)


def _start_load(job: BurnIn, start: Start) -> Load:
    initial = () if start.initial is None else start.initial.arrays
    return Load(1, job.block, sum(array.nbytes for array in initial))


def _rows_workload(job: EStep | Score, _piece: Piece) -> Hashable:
    has_tails = min(job.mixture.nu.tolist(), default=0) < math.inf
    precision = job.standard_error if isinstance(job, Score) else None
    return job.mixture.shape, job.mixture.is_compact, has_tails, job.lattice.points, precision


_TRAITS: dict[type[Any], _Traits] = {
    EStep: _Traits(_piece_load, _rows_workload),
    Score: _Traits(_piece_load, _rows_workload),
    MStep: _Traits(
        _part_load, lambda job, part: (job.constraints.form, part.mixture.delta.shape[1:])
    ),
    BurnIn: _Traits(_start_load, lambda *_: None, uneven=True),
}


class Payload(NamedTuple):
    """The items of one call, by number, and the blocks that go with them."""

    numbers: list[int]
    carried: dict[bytes, Block]
    size_bytes: int  # of the request and the reply together


class JobItems:
    def __init__(self, job: Any, items: Sequence[Any]) -> None:
        traits = _TRAITS[type(job)]
        self.job, self.all = job, items
        self.rpc = RPCS[type(job)]
        self.uneven = traits.uneven
        self.workload = self.rpc.name, traits.workload(job, items[0])
        self.loads = [traits.load(job, item) for item in items]
        self.digests = [None if load.block is None else load.block.digest for load in self.loads]
        self._job_fields, self._protocol = codec.to_fields(job), protocol_for(job, items)

    def span(self, numbers: Iterable[int], threads: int) -> float:
        """The cost that falls to the busiest of these threads."""
        costs = [self.loads[number].cost for number in numbers]
        return max([sum(costs) / threads, *costs])

    def next_payload(self, numbers: Sequence[int], holds: Callable[[bytes], bool]) -> Payload:
        """As many of the first items as make one call to a worker that holds these blocks."""
        taken: list[int] = []
        carried: dict[bytes, Block] = {}
        total_bytes = 0
        for number in numbers[: 1 if self.uneven else MAX_ITEMS]:
            _, block, request_bytes = self.loads[number]
            if block is not None and (block.digest in carried or holds(block.digest)):
                block = None
            request_bytes += 0 if block is None else footprint(block)
            reply_bytes = self.rpc.result_bytes(self.job, self.all[number])
            if (size := max(request_bytes, reply_bytes)) > MAX_PAYLOAD_BYTES:
                text = (
                    "One item of {} needs {} MiB, and a message to a worker holds {} MiB. "
                    "Raise {blocks}, or fit without {workers}."
                )
                most = MAX_MESSAGE_BYTES // MIB
                raise InputError(Message(text, self.rpc.name, size // MIB, most))
            if taken and total_bytes + request_bytes + reply_bytes > CALL_BYTES:
                break
            taken.append(number)
            total_bytes += request_bytes + reply_bytes
            if block is not None:
                carried[block.digest] = block
        return Payload(taken, carried, total_bytes)

    def request(self, payload: Payload, header: codec.Fields) -> Any:
        return self.rpc.request(
            header=header | {"protocol": self._protocol},
            job=self._job_fields,
            items=[codec.to_fields(self.all[number]) for number in payload.numbers],
            blocks=[codec.block_to_proto(block) for block in payload.carried.values()],
        )

    def outcomes(self, payload: Payload, response: Any) -> list[Any]:
        """For each item its result, a DegenerateError or a MissingBlockError.

        Raises InputError if any part of the reply is unsound.
        """
        if len(response.outcomes) != len(payload.numbers):
            raise InputError(f"{len(response.outcomes)} outcomes for {len(payload.numbers)} items")
        if not 0 <= response.seconds < math.inf:
            raise InputError(f"the items took {response.seconds} s")
        return [
            self._outcome(number, message, payload)
            for number, message in zip(payload.numbers, response.outcomes, strict=True)
        ]

    def _outcome(self, number: int, message: Any, payload: Payload) -> Any:
        kind = message.WhichOneof("kind")
        if kind == self.rpc.outcome:
            result = codec.from_proto(self.rpc.result, getattr(message, kind))
            self.rpc.check_result(self.job, self.all[number], result)
            return result
        if kind == "degenerate":
            return DegenerateError(message.degenerate)
        if kind != "missing":
            raise InputError(f"an outcome holds {kind or 'nothing'}, not {self.rpc.outcome}")
        if message.missing != self.digests[number] or message.missing in payload.carried:
            raise InputError("it asks for a block that it was given, or does not need")
        return codec.MissingBlockError(message.missing)
