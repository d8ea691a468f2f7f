"""A set of models to choose from, and what came of them."""

import math
import re
from dataclasses import dataclass, replace
from enum import StrEnum

from em_coordinator.fitting.options import FitOptions
from em_coordinator.fitting.result import Fit
from em_shared.errors import InputError
from em_shared.families import Covariance, Family, Skew


class Criterion(StrEnum):
    BIC = "bic"
    ICL = "icl"
    AIC = "aic"

    def of(self, fit: Fit) -> float:
        """Smaller is better. An interrupted fit has no ICL, and its BIC stands in."""
        value = {Criterion.BIC: fit.bic, Criterion.ICL: fit.icl, Criterion.AIC: fit.aic}[self]
        return fit.bic if math.isnan(value) else value


@dataclass(frozen=True, eq=False)
class Search:
    """Every combination of the lists. One of each is a plain fit."""

    base: FitOptions  # all but g, the family and the form of sigma
    components: tuple[int, ...]  # empty: upward from base.g while the criterion improves
    families: tuple[Family, ...]
    covariances: tuple[Covariance, ...]
    criterion: Criterion = Criterion.BIC

    def __post_init__(self) -> None:
        if self.base.init is not None and not self.is_single:
            raise InputError(
                "--init gives the start of one model. Give one -g, --family and --covariance."
            )
        for g in self.components:
            self.at(g)

    @staticmethod
    def single(options: FitOptions) -> "Search":
        return Search(options, (options.g,), (options.family,), (options.covariance,))

    @property
    def is_single(self) -> bool:
        return len(self.components) == len(self.families) == len(self.covariances) == 1

    def at(self, g: int) -> list[FitOptions]:
        """The candidates with g components. -q and --nu apply to the families that take them."""
        takes_q = [family.skew is Skew.FREE for family in self.families]
        takes_nu = [family.nu is None for family in self.families]
        return [
            replace(
                self.base,
                g=g,
                family=family,
                covariance=covariance,
                q=self.base.q if has_q or not any(takes_q) else None,
                nu=self.base.nu if has_nu or not any(takes_nu) else None,
            )
            for family, has_q, has_nu in zip(self.families, takes_q, takes_nu, strict=True)
            for covariance in self.covariances
        ]


@dataclass(frozen=True, eq=False)
class Candidate:
    g: int
    family: Family
    covariance: Covariance
    fit: Fit | None
    failure: str  # why it cannot win; empty if it can

    @property
    def name(self) -> str:
        return candidate_name(self.g, self.family, self.covariance)


@dataclass(frozen=True, eq=False)
class Selection:
    candidates: tuple[Candidate, ...]
    criterion: Criterion
    chosen: int  # the index of a candidate that has a fit

    @property
    def best(self) -> Fit:
        fit = self.candidates[self.chosen].fit
        assert fit is not None
        return fit


class Interrupted(KeyboardInterrupt):
    """A KeyboardInterrupt that carries the best models so far, if there are any."""

    def __init__(self, selection: Selection | None) -> None:
        super().__init__()
        self.selection = selection


def candidate_name(g: int, family: Family, covariance: Covariance) -> str:
    return f"g{g}-{family.name}-{covariance}"


def parse_components(text: str) -> tuple[int, ...]:
    """A number, a range such as 1-6, or a list of them."""
    found: set[int] = set()
    for item in text.split(","):
        match = re.fullmatch(r"\s*([0-9]{1,4})\s*(?:[-–:]\s*([0-9]{1,4})\s*)?", item)
        if match is None or not 1 <= int(match[1]) <= int(match[2] or match[1]):
            raise InputError(
                f"-g is {text!r}. Give a number from 1 to 9999, a rising range such as 1-6, "
                "or a list such as 2,4."
            )
        found.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return tuple(sorted(found))
