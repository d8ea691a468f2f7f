"""The record of how a model was fitted."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from em_coordinator.executors.base import WorkerUsage
from em_coordinator.fitting.result import Candidate, Fit, SearchResult
from em_coordinator.fitting.settings import Criterion
from em_shared.families import Parameter
from em_shared.forms import Form
from em_shared.steps.iterates import StopReason

_MOST_LISTED, _SHORTLIST = 40, 10


@dataclass(frozen=True)
class StartRecord:
    log_likelihood: float | None  # on the race's rows, after the burn-in
    failure: str
    won: bool


@dataclass(frozen=True)
class CandidateRecord:
    """The figures are None if it has no fit, and the ICL also if the fit was interrupted."""

    name: str
    g: int
    family: str
    form: Form
    chosen: bool
    failure: str  # why it cannot win; empty if it can
    log_likelihood: float | None = None
    n_parameters: int | None = None
    bic: float | None = None
    icl: float | None = None
    aic: float | None = None
    converged: bool | None = None
    searched_q: int | None = None  # its q, if the search tried several

    @property
    def kind(self) -> str:
        """Its family, with q if the search tried several."""
        return self.family + (f", q = {self.searched_q}" if self.searched_q else "")

    @property
    def figures(self) -> tuple[float | None, ...]:
        """ℓ, BIC, ICL and AIC. Those of a collapsed fit look good and mean nothing."""
        return (None,) * 4 if self.failure else (self.log_likelihood, self.bic, self.icl, self.aic)

    def criterion(self, which: Criterion) -> float | None:
        """The BIC stands in for a missing ICL, as it did in the choice."""
        return {Criterion.ICL: self.icl, Criterion.AIC: self.aic}.get(which) or self.bic


@dataclass(frozen=True, eq=False)
class Record:
    """Another program may write a model, so anything may be None: not recorded."""

    log_likelihood: float | None = None
    log_likelihood_error: float | None = None
    n_rows: int | None = None
    total_weight: float | None = None
    n_parameters: int | None = None
    aic: float | None = None
    bic: float | None = None
    icl: float | None = None
    form: Form | None = None
    fixed: tuple[Parameter, ...] | None = None
    prior: float | None = None  # its imaginary rows
    ridge: tuple[float, ...] | None = None  # variances, by column
    floor: tuple[float, ...] | None = None
    converged: bool | None = None
    stop_reason: StopReason | None = None
    iterations: int | None = None
    e_steps: int | None = None
    trace: tuple[float, ...] | None = None
    trace_error: float | None = None
    race: tuple[StartRecord, ...] | None = None
    seconds: Mapping[str, float] | None = None  # by stage
    workers: tuple[WorkerUsage, ...] | None = None
    warnings: tuple[str, ...] | None = None
    criterion: Criterion | None = None  # with `candidates`, after a search
    candidates: tuple[CandidateRecord, ...] | None = None
    unread: Mapping[str, Any] = field(default_factory=dict)  # a file's other entries, to write back

    @staticmethod
    def of(fit: Fit, read_seconds: float | None = None) -> "Record":
        read = {} if read_seconds is None else {"read": read_seconds}
        extra = fit.constraints.regularisation
        return Record(
            **_figures(fit),
            log_likelihood_error=fit.evaluation.error,
            n_rows=fit.n_rows,
            total_weight=fit.total_weight,
            form=fit.constraints.form,
            fixed=tuple(sorted(fit.constraints.fixed)),
            prior=extra.prior_rows or None,
            ridge=None if extra.ridge is None else tuple(extra.ridge.tolist()),
            floor=None if extra.floor is None else tuple(extra.floor.tolist()),
            stop_reason=fit.reason,
            iterations=fit.iterations,
            e_steps=fit.e_steps,
            trace=fit.trace,
            trace_error=fit.trace_error,
            race=tuple(
                StartRecord(start.log_likelihood, start.failure, number == fit.winner)
                for number, start in enumerate(fit.race)
            ),
            seconds=read | fit.seconds,
            workers=fit.workers,
            warnings=fit.warnings,
        )

    @property
    def criteria(self) -> dict[str, float | None]:
        return {"BIC": self.bic, "ICL": self.icl, "AIC": self.aic}

    @property
    def shortlist(self) -> tuple[CandidateRecord, ...]:
        """The candidates to print: all of them, or of very many the best few."""
        candidates, criterion = self.candidates or (), self.criterion or Criterion.BIC
        sound = [each for each in candidates if not each.failure]
        if len(candidates) <= _MOST_LISTED or not sound:
            return candidates
        return tuple(sorted(sound, key=lambda each: each.criterion(criterion) or 0)[:_SHORTLIST])

    def among(self, search: SearchResult) -> "Record":
        """With the other candidates, if there were any."""

        def record_of(index: int, each: Candidate) -> CandidateRecord:
            identity = each.name, each.g, each.family.name, each.form, index == search.chosen
            figures = _figures(each.fit) if each.fit else {}
            return CandidateRecord(*identity, each.failure, **figures, searched_q=each.searched_q)

        if len(search.candidates) == 1:
            return self
        candidates = tuple(record_of(*pair) for pair in enumerate(search.candidates))
        return replace(self, criterion=search.criterion, candidates=candidates)

    def worded(self, wording: Callable[[str], str]) -> "Record":
        """With its warnings and its candidates' failures in a front end's own words."""
        return replace(
            self,
            warnings=self.warnings and tuple(map(wording, self.warnings)),
            candidates=self.candidates
            and tuple(replace(each, failure=wording(each.failure)) for each in self.candidates),
        )


def _figures(fit: Fit) -> dict[str, Any]:
    return {
        "log_likelihood": fit.log_likelihood,
        "n_parameters": fit.n_parameters,
        "aic": fit.aic,
        "bic": fit.bic,
        "icl": None if math.isnan(fit.icl) else fit.icl,
        "converged": fit.reason.converged,
    }
