"""The responses that end a fit: how the service writes them, and how the client reads them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from em_coordinator.fitting.scoring import Scored
from em_coordinator.fitting.search import Candidate, Criterion, Selection
from em_shared.arrays import Array
from em_shared.block import Block
from em_shared.errors import DegenerateError, EmError, InputError, NoFitError, UnavailableError
from em_shared.families import FAMILIES
from em_shared.wire import codec
from em_shared.wire.channels import printable
from em_shared.wire.v1 import coordinator_pb2
from em_shared.wire.v1.coordinator_pb2 import Failure, FitResponse
from em_shared.wire.validation import check_mixture, check_shape, check_within

_ERRORS: dict[Failure.Kind.ValueType, type[EmError]] = {
    Failure.KIND_INPUT: InputError,
    Failure.KIND_NO_FIT: NoFitError,
    Failure.KIND_DEGENERATE: DegenerateError,
    Failure.KIND_UNAVAILABLE: UnavailableError,
}
_LONGEST_LINE = 4000


@dataclass(frozen=True, eq=False)
class Answer:
    """How a fit ended: with an error, with a selection, or interrupted and perhaps with one."""

    selection: Selection | None = None
    interrupted: bool = False
    error: EmError | None = None


@dataclass(frozen=True, eq=False)
class ScoredRows:
    """A Scored without its block, which the client has."""

    log_density: Array
    posterior: Array
    variance: Array


def answer_responses(answer: Answer) -> Iterator[FitResponse]:
    if answer.error is not None:
        kinds = (kind for kind, error in _ERRORS.items() if isinstance(answer.error, error))
        kind = next(kinds, Failure.KIND_UNSPECIFIED)
        yield FitResponse(failure=Failure(kind=kind, message=str(answer.error)))
        return
    choice = coordinator_pb2.Choice(interrupted=answer.interrupted)
    if (selection := answer.selection) is not None:
        choice.chosen = selection.chosen
        for each in selection.candidates:
            bare = replace(each, fit=each.fit and replace(each.fit, scored=None))
            yield FitResponse(candidate=coordinator_pb2.Candidate(**codec.to_fields(bare)))
        for scored in selection.best.scored or ():
            rows = ScoredRows(scored.log_density, scored.posterior, scored.variance)
            yield FitResponse(scored=coordinator_pb2.ScoredRows(**codec.to_fields(rows)))
    yield FitResponse(choice=choice)


class AnswerReader:
    def __init__(self, data: Block, criterion: Criterion) -> None:
        self._data, self._criterion = data, criterion
        self._candidates: list[Candidate] = []
        self._scored: list[ScoredRows] = []

    def add(self, response: FitResponse) -> Answer | None:
        """The answer, once it is whole. Raises InputError for a response of the wrong form."""
        match response.WhichOneof("kind"):
            case "candidate":
                self._candidates.append(self._candidate(response.candidate))
            case "scored":
                self._scored.append(codec.from_proto(ScoredRows, response.scored))
            case "failure":
                lines = response.failure.message.split("\n")
                message = "\n".join(printable(line, _LONGEST_LINE) for line in lines)
                return Answer(error=_ERRORS.get(response.failure.kind, EmError)(message))
            case "choice":
                choice = response.choice
                if choice.interrupted and not choice.HasField("chosen"):
                    return Answer(interrupted=True)
                return Answer(self._selection(choice.chosen), choice.interrupted)
        return None

    def _candidate(self, message: coordinator_pb2.Candidate) -> Candidate:
        candidate = codec.from_proto(Candidate, message)
        # The name becomes part of a file's.
        if FAMILIES.get(candidate.family.name) != candidate.family:
            raise InputError("a candidate is of no known family")
        if candidate.fit is not None:
            mixture = candidate.fit.mixture
            check_mixture(mixture, (candidate.g, self._data.rows.shape[1], mixture.delta.shape[-1]))
        return candidate

    def _selection(self, chosen: int) -> Selection:
        candidates = self._candidates
        check_within("the chosen candidate", chosen, 0, len(candidates) - 1)
        if (fit := candidates[chosen].fit) is None:
            raise InputError("the chosen candidate has no fit")
        scored = tuple(self._with_blocks(fit.mixture.g)) if self._scored else None
        candidates[chosen] = replace(candidates[chosen], fit=replace(fit, scored=scored))
        return Selection(tuple(candidates), self._criterion, chosen)

    def _with_blocks(self, g: int) -> Iterator[Scored]:
        done = 0
        for each in self._scored:
            block = self._data.take(slice(done, done + len(each.log_density)))
            check_shape("log_density", each.log_density, (len(block),))
            check_shape("variance", each.variance, (len(block),))
            check_shape("posterior", each.posterior, (len(block), g))
            done += len(block)
            # The layout of a local fit, because it decides the order of NumPy's later sums.
            yield Scored(block, each.log_density, np.asfortranarray(each.posterior), each.variance)
        if done != len(self._data):
            raise InputError(f"{done} of {len(self._data)} rows are scored")
