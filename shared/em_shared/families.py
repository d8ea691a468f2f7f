"""The nine families, each a constraint on the one model, and the other constraints of a fit."""

import math
from dataclasses import dataclass
from enum import StrEnum

from em_shared.arrays import Array
from em_shared.errors import InputError
from em_shared.forms import FULL, Form


class Skew(StrEnum):
    """The form of delta."""

    NONE = "none"
    COLUMN = "column"
    DIAGONAL = "diagonal"
    FREE = "free"


class Parameter(StrEnum):
    WEIGHT = "weight"
    MU = "mu"
    SIGMA = "sigma"
    DELTA = "delta"
    NU = "nu"


@dataclass(frozen=True)
class Family:
    name: str
    skew: Skew
    nu: float | None  # the value that the family holds nu at; None when it is estimated

    def skew_rank(self, p: int, q: int | None = None) -> int:
        """The columns of delta. Only a free delta takes its width from `q`."""
        if self.skew is Skew.FREE and q is not None:
            return q
        return {Skew.NONE: 0, Skew.COLUMN: 1}.get(self.skew, p)


FAMILIES = {
    family.name: family
    for family in (
        Family("normal", Skew.NONE, math.inf),
        Family("t", Skew.NONE, None),
        Family("cauchy", Skew.NONE, 1.0),
        Family("skew-normal", Skew.COLUMN, math.inf),
        Family("skew-t", Skew.COLUMN, None),
        Family("unrestricted-skew-normal", Skew.DIAGONAL, math.inf),
        Family("unrestricted-skew-t", Skew.DIAGONAL, None),
        Family("cfusn", Skew.FREE, math.inf),
        Family("cfust", Skew.FREE, None),
    )
}


def family_named(name: str) -> Family:
    try:
        return FAMILIES[name.strip().lower()]
    except KeyError:
        raise InputError(
            f"There is no family {name!r}. Choose one of: {', '.join(FAMILIES)}."
        ) from None


@dataclass(frozen=True, eq=False)
class Regularisation:
    """What keeps a sigma from collapsing."""

    ridge: Array | None = None  # (p,) variances that are added to the diagonal
    prior_rows: float = 0.0  # so many imaginary rows of each component have the pooled scatter
    pooled: Array | None = None  # that scatter, shaped as one sigma; each iteration sets it
    floor: Array | None = None  # (p,) variances: sigma stays above their diagonal matrix

    @property
    def penalises(self) -> bool:
        return self.ridge is not None or self.prior_rows > 0

    @property
    def is_plain(self) -> bool:
        return not self.penalises and self.floor is None


UNREGULARISED = Regularisation()


@dataclass(frozen=True)
class Constraints:
    """All that an M-step must respect."""

    family: Family
    form: Form = FULL
    fixed: frozenset[Parameter] = frozenset()
    sigma_share: float = 0.0  # hold sigma above this share of omega, if the usual bound is lower
    regularisation: Regularisation = UNREGULARISED

    def frees(self, parameter: Parameter) -> bool:
        """Whether the fit estimates this parameter."""
        if parameter is Parameter.NU and self.family.nu is not None:
            return False
        if parameter is Parameter.DELTA and self.family.skew is Skew.NONE:
            return False
        return parameter not in self.fixed

    def count_parameters(self, g: int, p: int, q: int) -> int:
        counts = {
            Parameter.WEIGHT: g - 1,
            Parameter.MU: g * p,
            Parameter.SIGMA: self.form.count_parameters(g, p),
            Parameter.DELTA: g * (p if self.family.skew is Skew.DIAGONAL else p * q),
            Parameter.NU: g,
        }
        return sum(count for parameter, count in counts.items() if self.frees(parameter))
