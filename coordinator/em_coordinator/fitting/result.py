"""What a fit found."""

import math
from dataclasses import dataclass

from em_coordinator.fitting.scoring import Evaluation, Scored
from em_coordinator.fitting.stopping import StopReason
from em_shared.families import Constraints
from em_shared.mixture import Mixture


@dataclass(frozen=True)
class Lap:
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
    race: tuple[Lap, ...]  # empty when the start was given
    winner: int | None  # its index in `race`
    seconds: dict[str, float]
    warnings: tuple[str, ...]
    workers: list[dict[str, object]]
    scored: tuple[Scored, ...] | None  # the rows' scores, when they are few enough to keep

    @property
    def log_likelihood(self) -> float:
        return self.evaluation.log_likelihood

    @property
    def iterations(self) -> int:
        return len(self.trace) - 1

    @property
    def n_parameters(self) -> int:
        return self.constraints.count_parameters(self.mixture.g, self.mixture.p, self.mixture.q)

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return self.n_parameters * math.log(self.total_weight) - 2 * self.log_likelihood

    @property
    def icl(self) -> float:
        return self.bic + 2 * self.evaluation.classification_loss
