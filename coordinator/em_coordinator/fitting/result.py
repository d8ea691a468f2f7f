"""What a fit found, and what a search found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from em_coordinator.executors.base import WorkerUsage
from em_coordinator.fitting.scoring import Evaluation, Scored
from em_coordinator.fitting.settings import Criterion, candidate_name
from em_shared.families import Constraints, Family
from em_shared.forms import Form
from em_shared.mixture import Mixture
from em_shared.steps.iterates import StopReason


@dataclass(frozen=True)
class StartResult:
    """One start's standing in the race."""

    log_likelihood: float | None  # on the race's rows, after the burn-in
    failure: str  # why it dropped out, in the race or later; empty if it did not


@dataclass(frozen=True, eq=False)
class Fit:
    mixture: Mixture
    constraints: Constraints
    evaluation: Evaluation  # of `mixture`, on all rows
    n_rows: int
    total_weight: float
    reason: StopReason
    trace: tuple[float, ...]
    trace_error: float  # the standard error of its last value; 0 unless sampled
    e_steps: int
    race: tuple[StartResult, ...]  # empty when the start was given
    winner: int | None  # its index in `race`
    seconds: dict[str, float]
    workers: tuple[WorkerUsage, ...]
    warnings: tuple[str, ...] = ()
    scored: tuple[Scored, ...] | None = None  # the rows' scores, when they are few enough to keep
    more_parameters: int = 0  # beyond the mixture's: those of a study's samples

    @property
    def log_likelihood(self) -> float:
        return self.evaluation.log_likelihood

    @property
    def iterations(self) -> int:
        return len(self.trace) - 1

    @property
    def n_parameters(self) -> int:
        return self.constraints.count_parameters(*self.mixture.shape) + self.more_parameters

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return self.n_parameters * math.log(self.total_weight) - 2 * self.log_likelihood

    @property
    def icl(self) -> float:
        return self.bic + 2 * self.evaluation.classification_loss

    def criterion(self, which: Criterion) -> float:
        """Smaller is better. An interrupted fit has no ICL, and its BIC stands in."""
        value = {Criterion.BIC: self.bic, Criterion.ICL: self.icl, Criterion.AIC: self.aic}[which]
        return self.bic if math.isnan(value) else value


@dataclass(frozen=True, eq=False)
class Candidate:
    g: int
    family: Family
    form: Form
    fit: Fit | None
    failure: str  # why it cannot win; empty if it can
    searched_q: int | None = None  # its q, if the search tried several

    @property
    def name(self) -> str:
        return candidate_name(self.g, self.family, self.form, self.searched_q)


@dataclass(frozen=True, eq=False)
class SearchResult:
    candidates: tuple[Candidate, ...]
    criterion: Criterion
    chosen: int  # the index of a candidate that has a fit

    @staticmethod
    def of(candidates: Sequence[Candidate], criterion: Criterion) -> "SearchResult | None":
        """A collapsed fit is chosen, with its warning, only when nothing is sound."""
        ranks = [
            (True, 0.0, index)
            if each.failure
            else (False, round(fit.criterion(criterion), 6), index)
            for index, each in enumerate(candidates)
            if (fit := each.fit) is not None
        ]
        return SearchResult(tuple(candidates), criterion, min(ranks)[2]) if ranks else None

    @property
    def best(self) -> Fit:
        fit = self.candidates[self.chosen].fit
        assert fit is not None
        return fit


class Interrupted(KeyboardInterrupt):
    """A KeyboardInterrupt that carries the best fits so far, if there are any."""

    def __init__(self, result: SearchResult | None) -> None:
        super().__init__()
        self.result = result
