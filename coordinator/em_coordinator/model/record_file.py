"""The "fit" entry of model.json: the typed record, under its stored names."""

from collections.abc import Callable, Mapping
from types import NoneType
from typing import Any, NamedTuple

from em_coordinator.fitting.settings import Criterion
from em_coordinator.model.record import CandidateRecord, Record, StartRecord
from em_shared.families import Parameter
from em_shared.forms import FORMS
from em_shared.messages import recovered
from em_shared.steps.em import StopReason


class _Entry(NamedTuple):
    """How one value of the record is stored. `read` raises if the file holds something else."""

    attribute: str
    read: Callable[[Any], Any]
    write: Callable[[Any], Any] = lambda value: value


def _of_type(*kinds: type) -> Callable[[Any], Any]:
    def read(value: Any) -> Any:
        if type(value) not in kinds:
            raise TypeError(value)
        return value

    return read


_WHOLE, _TEXT, _FLAG = _of_type(int), _of_type(str), _of_type(bool)
_NUMBER, _FIGURE = _of_type(int, float), _of_type(int, float, NoneType)


def _each(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda values: tuple(map(read, _of_type(list)(values)))


def _message(value: Any) -> str:
    return recovered(_TEXT(value))


def _seconds(value: Any) -> dict[str, float]:
    return {stage: _NUMBER(each) for stage, each in _of_type(dict)(value).items()}


def _worker(value: Any) -> Any:
    _TEXT(value["address"]), _NUMBER(value["seconds"])
    return value


def _entries(value: object, table: Mapping[str, _Entry]) -> dict[str, Any]:
    return {
        key: None if (part := getattr(value, entry.attribute)) is None else entry.write(part)
        for key, entry in table.items()
    }


def _listed(attribute: str, kind: type, table: Mapping[str, _Entry]) -> _Entry:
    def read(item: Any) -> object:
        if set(item) != set(table):
            raise KeyError(item)
        return kind(**{entry.attribute: entry.read(item[key]) for key, entry in table.items()})

    return _Entry(attribute, _each(read), lambda items: [_entries(item, table) for item in items])


# The keys of "fit", in their order in the file. They never change.
_START = {
    "log_likelihood": _Entry("log_likelihood", _FIGURE),
    "failure": _Entry("failure", _TEXT),
    "won": _Entry("won", _FLAG),
}
_CANDIDATE = {
    "name": _Entry("name", _TEXT),
    "g": _Entry("g", _WHOLE),
    "family": _Entry("family", _TEXT),
    "covariance": _Entry("form", FORMS.__getitem__, str),
    "log_likelihood": _Entry("log_likelihood", _FIGURE),
    "n_parameters": _Entry("n_parameters", _FIGURE),
    "bic": _Entry("bic", _FIGURE),
    "icl": _Entry("icl", _FIGURE),
    "aic": _Entry("aic", _FIGURE),
    "converged": _Entry("converged", _of_type(bool, NoneType)),
    "chosen": _Entry("chosen", _FLAG),
    "failure": _Entry("failure", _message),
}
_RECORD = {
    "log_likelihood": _Entry("log_likelihood", _NUMBER),
    "log_likelihood_error": _Entry("log_likelihood_error", _NUMBER),
    "n_rows": _Entry("n_rows", _NUMBER),
    "total_weight": _Entry("total_weight", _NUMBER),
    "n_parameters": _Entry("n_parameters", _NUMBER),
    "aic": _Entry("aic", _NUMBER),
    "bic": _Entry("bic", _NUMBER),
    "icl": _Entry("icl", _NUMBER),
    "covariance": _Entry("form", FORMS.__getitem__, str),
    "fixed": _Entry("fixed", _each(Parameter)),
    "converged": _Entry("converged", _FLAG),
    "stop_reason": _Entry("stop_reason", StopReason),
    "iterations": _Entry("iterations", _WHOLE),
    "e_steps": _Entry("e_steps", _WHOLE),
    "trace": _Entry("trace", _each(_NUMBER)),
    "trace_error": _Entry("trace_error", _NUMBER),
    "race": _listed("race", StartRecord, _START),
    "seconds": _Entry("seconds", _seconds, dict),
    "workers": _Entry("workers", _each(_worker)),
    "warnings": _Entry("warnings", _each(_message)),
    "criterion": _Entry("criterion", Criterion),
    "candidates": _listed("candidates", CandidateRecord, _CANDIDATE),
}


def candidate_entries(candidate: CandidateRecord) -> dict[str, Any]:
    """As model.json, candidates.csv and the estimator name them."""
    return _entries(candidate, _CANDIDATE)


def record_entries(record: Record) -> dict[str, Any]:
    # An interrupted fit has no ICL, and says so.
    nulls = set() if record.stop_reason is not StopReason.INTERRUPTED else {"icl"}
    known = _entries(record, _RECORD)
    wanted = nulls | record.unread.keys()
    return {k: v for k, v in known.items() if v is not None or k in wanted} | dict(record.unread)


def record_from(entries: Mapping[str, Any]) -> Record:
    """Nothing is refused or lost: an entry that is not understood is only not used."""
    values, unread = {}, {}
    for key, value in entries.items():
        try:
            values[_RECORD[key].attribute] = _RECORD[key].read(value)
        except (KeyError, TypeError, ValueError):
            unread[key] = value
    return Record(**values, unread=unread)
