"""What a fit is asked to do."""

from dataclasses import dataclass
from enum import StrEnum

from em_coordinator.fitting.nesting import Contained
from em_shared.arrays import Integers
from em_shared.errors import InputError
from em_shared.families import FAMILIES, Constraints, Covariance, Family, Parameter, Skew
from em_shared.mixture import Mixture
from em_shared.steps.jobs import MAX_POINTS, MAX_SKEW_RANK, MIN_POINTS


class Stop(StrEnum):
    AITKEN = "aitken"
    LIKELIHOOD = "likelihood"
    PARAMETERS = "parameters"


class Split(StrEnum):
    ROWS = "rows"
    COMPONENTS = "components"


@dataclass(frozen=True, eq=False)
class FitOptions:
    """None means: chosen from the data and the other options, never from the machine."""

    g: int
    family: Family = FAMILIES["cfust"]
    q: int | None = None
    covariance: Covariance = Covariance.FULL
    fixed: frozenset[Parameter] = frozenset()
    nu: float | None = None  # hold nu at this value
    init: Mixture | None = None  # start here, with no race
    init_labels: Integers | None = None  # (n,) or from this partition; a negative one is unknown
    starts: int | None = None
    burn_in: int | None = None
    seed: int = 0
    max_iter: int = 5000
    tol: float = 1e-3
    stop: Stop = Stop.AITKEN
    accelerate: bool = True
    points: int | None = None  # hold the sampled integral at this many points a row
    blocks: int | None = None
    split: Split = Split.ROWS
    contained: tuple[Contained, ...] = ()  # simpler fits, which seed this one

    def __post_init__(self) -> None:
        for name, value, least in (
            ("-g", self.g, 1),
            ("-q", self.q, 1 if self.family.skew is Skew.FREE else 0),
            ("--starts", self.starts, 1),
            ("--burn-in", self.burn_in, 0),
            ("--seed", self.seed, 0),
            ("--max-iter", self.max_iter, 0),
            ("--tol", self.tol, 0),
            ("--blocks", self.blocks, 1),
        ):
            if value is not None and not least <= value < 2**63:
                raise InputError(f"{name} is {value}. Give a finite number of at least {least}.")
        if self.points is not None and (
            not MIN_POINTS <= self.points <= MAX_POINTS or self.points.bit_count() != 1
        ):
            raise InputError(
                f"--points is {self.points}. Give a power of two from {MIN_POINTS} to {MAX_POINTS}."
            )
        if self.init is not None and self.init_labels is not None:
            raise InputError("--init and --init-labels each give a start. Keep one of them.")
        if self.fixed and self.init is None and (self.fixed != {Parameter.NU} or self.nu is None):
            raise InputError(
                "--fix holds parameters at the values of --init. Add --init MODEL.json."
            )
        self._check_nu()

    def _check_nu(self) -> None:
        if self.nu is None:
            return
        if not self.nu >= 1e-3:
            raise InputError(f"--nu is {self.nu}. Give a number of at least 0.001, or inf.")
        if self.family.nu not in (None, self.nu):
            raise InputError(
                f"The family {self.family.name} holds nu at {self.family.nu:g}, so --nu cannot "
                "set it. Leave out --nu, or choose a t family."
            )

    @property
    def held_nu(self) -> float | None:
        return self.family.nu if self.nu is None else self.nu

    @property
    def constraints(self) -> Constraints:
        fixed = self.fixed if self.nu is None else self.fixed | {Parameter.NU}
        return Constraints(self.family, self.covariance, fixed)

    def skew_rank(self, p: int) -> int:
        asked = self.q or (self.init.q if self.init is not None and self.init.q else None)
        q = self.family.skew_rank(p, asked)
        if self.q not in (None, q):
            raise InputError(
                f"The family {self.family.name} has q = {q} here, so -q {self.q} cannot apply. "
                "Leave out -q, or choose cfust or cfusn."
            )
        if q > MAX_SKEW_RANK:
            raise InputError(
                f"q = {q} is above the limit of {MAX_SKEW_RANK} skew directions. "
                "Choose cfust with a smaller -q, or skew-t."
            )
        return q
