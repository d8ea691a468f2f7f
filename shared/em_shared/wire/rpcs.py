"""The table that ties each job to its RPC. The worker and the coordinator both work from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import grpc

from em_shared.block import Block, Piece
from em_shared.errors import InputError
from em_shared.mixture import Mixture
from em_shared.steps.burn_in import BurnIn, Start
from em_shared.steps.iterates import Finish
from em_shared.steps.jobs import EStep, MStep, Part, Score
from em_shared.sums import Scores, Sums
from em_shared.wire import limits, memory, validation
from em_shared.wire.access import RefusedError
from em_shared.wire.memory import Work, sums_bytes
from em_shared.wire.v1 import worker_pb2

# A request names the oldest protocol that can serve it, so that a server which would overlook one
# of its fields refuses it. The second adds the ridge, the prior and the floor, compact sigmas, and
# the other forms of sigma. The third adds bootstrap replicates.
PROTOCOL, SECOND_PROTOCOL, NEWEST_PROTOCOL = 1, 2, 3
_FIRST_FORMS = "full", "tied", "diag", "spherical"
WORKER_SERVICE = worker_pb2.DESCRIPTOR.services_by_name["WorkerService"].full_name


@dataclass(frozen=True)
class Rpc:
    name: str
    outcome: str  # the field of an Outcome that holds the result
    job: type[Any]
    item: type[Any]
    result: type[Any]
    check_job: Callable[[Any], None]
    check_item: Callable[[Any, Any], None]  # job, item
    check_result: Callable[[Any, Any, Any], None]  # job, item, result
    result_bytes: Callable[[Any, Any], int]  # job, item: at least the size of the result's arrays
    computing: Callable[[Any, Sequence[Any]], Work]  # job, items: apart from the results

    @property
    def request(self) -> Any:
        return getattr(worker_pb2, f"{self.name}Request")

    @property
    def response(self) -> Any:
        return getattr(worker_pb2, f"{self.name}Response")

    def work(self, job: Any, items: Sequence[Any], result_copies: int) -> Work:
        """The memory that one or more checked items take."""
        given, kept, each = self.computing(job, items)
        results = sum(self.result_bytes(job, item) for item in items)
        return Work(given, kept + result_copies * results, each)


def protocol_for(job: Any, items: Sequence[Any]) -> int:
    if isinstance(job, BurnIn):
        if job.resamples or job.settled_gain is not None:
            return NEWEST_PROTOCOL
        is_compact = job.compact or any(each.initial and each.initial.is_compact for each in items)
    else:
        holders = items if isinstance(job, MStep) else [job]
        is_compact = any(each.mixture.is_compact for each in holders)
    is_plain = not isinstance(job, MStep | BurnIn) or (
        job.constraints.regularisation.is_plain and job.constraints.form.name in _FIRST_FORMS
    )
    return PROTOCOL if is_plain and not is_compact else SECOND_PROTOCOL


def check_header(header: worker_pb2.Header) -> None:
    if not PROTOCOL <= header.protocol <= NEWEST_PROTOCOL:
        raise RefusedError(
            grpc.StatusCode.FAILED_PRECONDITION,
            f"The server speaks protocol {NEWEST_PROTOCOL} and the caller {header.protocol}. "
            "Install the same version of multinode-em on both.",
        )
    if len(header.fit_id) > limits.MAX_FIT_ID_LENGTH or not header.fit_id.isprintable():
        raise InputError(f"a fit id has at most {limits.MAX_FIT_ID_LENGTH} printable characters")


def footprint(block: Block) -> int:
    """The bytes that a block takes in a worker's cache, which the coordinator mirrors."""
    arrays = block.rows, block.weights, block.labels
    # The rest stands for the index of missing cells and for the Python objects.
    return sum(array.nbytes for array in arrays if array is not None) + 8 * len(block) + 2048


def _mixture_bytes(mixture: Mixture) -> int:
    return sums_bytes(mixture.shape, mixture.is_compact)


def _scores_bytes(job: Score, piece: Piece) -> int:
    return 8 * len(piece.block) * (1 + (job.mixture.g if piece.component is None else 1))


RPCS: dict[type[Any], Rpc] = {
    rpc.job: rpc
    for rpc in (
        Rpc(
            "EStep",
            "sums",
            EStep,
            Piece,
            Sums,
            validation.check_e_step,
            validation.check_piece,
            validation.check_sums,
            lambda job, _: _mixture_bytes(job.mixture),
            memory.e_step_work,
        ),
        Rpc(
            "Score",
            "scores",
            Score,
            Piece,
            Scores,
            validation.check_score,
            validation.check_piece,
            validation.check_scores,
            _scores_bytes,
            memory.score_work,
        ),
        Rpc(
            "MStep",
            "mixture",
            MStep,
            Part,
            Mixture,
            validation.check_m_step,
            validation.check_part,
            validation.check_updated,
            lambda _, part: _mixture_bytes(part.mixture),
            memory.m_step_work,
        ),
        Rpc(
            "Start",
            "finish",
            BurnIn,
            Start,
            Finish,
            validation.check_burn_in,
            validation.check_start,
            validation.check_finish,
            memory.finish_bytes,
            memory.burn_in_work,
        ),
    )
}
