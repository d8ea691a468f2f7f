"""The responses of a fit: how the service writes them, and how the client reads them."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from em_coordinator.fitting.fit import Progress
from em_coordinator.fitting.result import Candidate, Fit, SearchResult, StartResult
from em_coordinator.fitting.scoring import Evaluation, Scored
from em_coordinator.fitting.settings import Criterion
from em_shared.arrays import Array
from em_shared.block import Block
from em_shared.errors import DegenerateError, EmError, InputError, NoFitError, UnavailableError
from em_shared.families import FAMILIES
from em_shared.messages import Message, from_spellings, recovered, spellings
from em_shared.steps.iterates import StopReason
from em_shared.wire import codec
from em_shared.wire.channels import printable
from em_shared.wire.v1 import coordinator_pb2
from em_shared.wire.v1.coordinator_pb2 import Failure, FitResponse, MessagePart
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
    """How a fit ended: with an error, with a result, or interrupted and perhaps with one."""

    result: SearchResult | None = None
    interrupted: bool = False
    error: EmError | None = None


@dataclass(frozen=True, eq=False)
class ScoredRows:
    """A Scored without its block, which the client has."""

    log_density: Array
    posterior: Array
    variance: Array


_EVALUATION = codec.record(
    Evaluation,
    ("log_likelihood", "log_likelihood", codec.FLOAT),
    ("error", "error", codec.FLOAT),
    ("classification_loss", "classification_loss", codec.FLOAT),
)
_START = codec.record(
    StartResult,
    ("log_likelihood", "log_likelihood", codec.FLOAT.optional),
    ("failure", "failure", codec.TEXT),
)
_FIT = codec.record(
    Fit,
    ("mixture", "mixture", codec.MIXTURE),
    ("constraints", "constraints", codec.CONSTRAINTS),
    ("evaluation", "evaluation", _EVALUATION),
    ("n_rows", "n_rows", codec.INT),
    ("total_weight", "total_weight", codec.FLOAT),
    ("reason", "reason", codec.choice(StopReason)),
    ("trace", "trace", codec.repeated(codec.FLOAT)),
    ("trace_error", "trace_error", codec.FLOAT),
    ("e_steps", "e_steps", codec.INT),
    ("race", "race", codec.repeated(_START)),
    ("winner", "winner", codec.INT.optional),
    ("seconds", "seconds", codec.Codec(dict, lambda seconds, _: dict(seconds))),
    ("warnings", "warnings", codec.repeated(codec.Codec(str, lambda text, _: recovered(text)))),
    # Protobuf's own Struct would turn whole numbers into floats.
    ("workers", "workers", codec.repeated(codec.Codec(json.dumps, lambda t, _: json.loads(t)))),
)
codec.record(
    Candidate,
    ("g", "g", codec.INT),
    ("family", "family", codec.FAMILY),
    ("covariance", "form", codec.FORM),
    ("fit", "fit", _FIT.optional),
    ("failure", "failure", codec.TEXT),
    ("q", "searched_q", codec.INT.optional),
)
codec.record(
    ScoredRows,
    ("log_density", "log_density", codec.DOUBLES),
    ("posterior", "posterior", codec.DOUBLES),
    ("variance", "variance", codec.DOUBLES),
)
codec.record(
    Progress,
    ("stage", "stage", codec.TEXT),
    ("iteration", "iteration", codec.INT),
    ("log_likelihood", "log_likelihood", codec.FLOAT.optional),
    ("candidate", "candidate", codec.TEXT),
)


def _parts(text: str) -> list[MessagePart]:
    return [MessagePart(command=command, python=python) for command, python in spellings(text)]


def _message(text: str, parts: Sequence[MessagePart]) -> Message:
    """In which nothing acts on a terminal. A released service sends no parts."""
    pairs = [(part.command, part.python) for part in parts] or spellings(recovered(text))
    return from_spellings((_inert(command), _inert(python)) for command, python in pairs)


def _inert(text: str) -> str:
    return "\n".join(printable(line, _LONGEST_LINE) for line in text.split("\n"))


def answer_responses(answer: Answer, compact: bool) -> Iterator[FitResponse]:
    if answer.error is not None:
        kinds = (kind for kind, error in _ERRORS.items() if isinstance(answer.error, error))
        kind = next(kinds, Failure.KIND_UNSPECIFIED)
        text = answer.error.message
        yield FitResponse(failure=Failure(kind=kind, message=text, parts=_parts(text)))
        return
    choice = coordinator_pb2.Choice(interrupted=answer.interrupted)
    if (result := answer.result) is not None:
        choice.chosen = result.chosen
        for each in result.candidates:
            if each.fit is not None and not compact:
                each = replace(each, fit=replace(each.fit, mixture=each.fit.mixture.expanded()))
            fields, parts = codec.to_fields(each), _parts(each.failure)
            yield FitResponse(candidate=coordinator_pb2.Candidate(**fields, failure_parts=parts))
        for scored in result.best.scored or ():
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
                message = _message(response.failure.message, response.failure.parts)
                return Answer(error=_ERRORS.get(response.failure.kind, EmError)(message))
            case "choice":
                choice = response.choice
                if choice.interrupted and not choice.HasField("chosen"):
                    return Answer(interrupted=True)
                return Answer(self._result(choice.chosen), choice.interrupted)
        return None

    def _candidate(self, message: coordinator_pb2.Candidate) -> Candidate:
        candidate = codec.from_proto(Candidate, message)
        # The name becomes part of a file's.
        if FAMILIES.get(candidate.family.name) != candidate.family:
            raise InputError("a candidate is of no known family")
        if candidate.fit is not None:
            mixture = candidate.fit.mixture
            check_mixture(mixture, (candidate.g, self._data.rows.shape[1], mixture.delta.shape[-1]))
            candidate = replace(candidate, fit=replace(candidate.fit, mixture=mixture.compacted()))
        return replace(candidate, failure=_message(message.failure, message.failure_parts))

    def _result(self, chosen: int) -> SearchResult:
        candidates = self._candidates
        check_within("the chosen candidate", chosen, 0, len(candidates) - 1)
        if (fit := candidates[chosen].fit) is None:
            raise InputError("the chosen candidate has no fit")
        scored = tuple(self._with_blocks(fit.mixture.g)) if self._scored else None
        candidates[chosen] = replace(candidates[chosen], fit=replace(fit, scored=scored))
        return SearchResult(tuple(candidates), self._criterion, chosen)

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
