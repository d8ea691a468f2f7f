"""What a fit is asked to do, and the models that this stands for."""

from dataclasses import dataclass
from enum import StrEnum

from em_shared.errors import InputError
from em_shared.families import FAMILIES, Constraints, Family, Parameter, Skew
from em_shared.forms import FULL, Form
from em_shared.integral import MAX_POINTS, MAX_SKEW_RANK, MIN_POINTS
from em_shared.messages import Message, Setting, Term
from em_shared.mixture import Mixture, Shape


class Criterion(StrEnum):
    BIC = "bic"
    ICL = "icl"
    AIC = "aic"


class Stop(StrEnum):
    AITKEN = "aitken"
    LIKELIHOOD = "likelihood"
    PARAMETERS = "parameters"


class Split(StrEnum):
    ROWS = "rows"
    COMPONENTS = "components"


@dataclass(frozen=True)
class ModelSpec:
    """One model, all but the values of its parameters."""

    shape: Shape
    constraints: Constraints
    nu: float | None  # the value that nu is held at; None when it is estimated or comes from init

    @property
    def name(self) -> str:
        return candidate_name(self.shape.g, self.constraints.family, self.constraints.form)


def candidate_name(g: int, family: Family, form: Form) -> str:
    """It names files, and the journals of a checkpoint."""
    return f"g{g}-{family.name}-{form.name}"


@dataclass(frozen=True, eq=False)
class Settings:
    """Every combination of the three lists is a candidate.

    None means: chosen from the data and the other settings, never from the machine.
    """

    components: tuple[int, ...] = ()  # empty: upward while the criterion improves
    families: tuple[Family, ...] = (FAMILIES["cfust"],)
    forms: tuple[Form, ...] = (FULL,)
    criterion: Criterion = Criterion.BIC
    upward_from: int = 1
    q: int | None = None
    nu: float | None = None  # hold nu at this value
    fixed: frozenset[Parameter] = frozenset()
    init: Mixture | None = None  # start here, with no race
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

    def __post_init__(self) -> None:
        for setting, value, least in (
            (Setting.COMPONENTS, self.least_g, 1),
            (Setting.SKEW_RANK, self.q, int(any(f.skew is Skew.FREE for f in self.families))),
            (Setting.STARTS, self.starts, 1),
            (Setting.BURN_IN, self.burn_in, 0),
            (Setting.SEED, self.seed, 0),
            (Setting.MAX_ITER, self.max_iter, 0),
            (Setting.TOL, self.tol, 0),
            (Setting.BLOCKS, self.blocks, 1),
        ):
            if value is not None and not least <= value < 2**63:
                text = "{} is {}. Give a finite number of at least {}."
                raise InputError(Message(text, setting, value, least))
        if self.points is not None and (
            not MIN_POINTS <= self.points <= MAX_POINTS or self.points.bit_count() != 1
        ):
            text = "{points} is {}. Give a power of two from {} to {}."
            raise InputError(Message(text, self.points, MIN_POINTS, MAX_POINTS))
        if self.nu is not None and not self.nu >= 1e-3:
            raise InputError(
                Message("{nu} is {}. Give a number of at least 0.001, or inf.", self.nu)
            )
        if not self.families or not self.forms:
            raise InputError(Message("{family} or {covariance} is empty. Name one of each."))

    @property
    def least_g(self) -> int:
        return min(self.components, default=self.upward_from)

    @property
    def is_single(self) -> bool:
        return len(self.components) == len(self.families) == len(self.forms) == 1

    def check_start(self) -> None:
        """For when `init` is known, which may be only once the data is."""
        if self.init is not None and not self.is_single:
            text = (
                "{init} gives the start of one model. "
                "Give one {components}, {family} and {covariance}."
            )
            raise InputError(Message(text))
        if self.fixed and self.init is None and (self.fixed != {Parameter.NU} or self.nu is None):
            remedy = Term("Add --init MODEL.json", "Give init")
            raise InputError(Message("{fix} holds parameters at the values of {init}. {}.", remedy))

    def specs(self, g: int, p: int) -> list[ModelSpec]:
        """The candidates with g components. q and nu apply to the families that take them."""
        some_take_q = any(family.skew is Skew.FREE for family in self.families)
        some_take_nu = any(family.nu is None for family in self.families)
        specs = []
        for family in self.families:
            q = self.q if family.skew is Skew.FREE or not some_take_q else None
            nu = self.nu if family.nu is None or not some_take_nu else None
            shape = Shape(g, p, self._skew_rank(family, p, q))
            fixed = self.fixed if nu is None else self.fixed | {Parameter.NU}
            held = _held_nu(family, nu)
            specs += [ModelSpec(shape, Constraints(family, f, fixed), held) for f in self.forms]
        return specs

    def _skew_rank(self, family: Family, p: int, asked: int | None) -> int:
        q = family.skew_rank(p, asked or (self.init and self.init.q) or None)
        if asked not in (None, q):
            text = (
                "The family {} has q = {} here, so {skew_rank} {} cannot apply. "
                "Leave out {skew_rank}, or choose cfust or cfusn."
            )
            raise InputError(Message(text, family.name, q, asked))
        if q > MAX_SKEW_RANK:
            text = (
                "q = {} is above the limit of {} skew directions. "
                "Choose cfust with a smaller {skew_rank}, or skew-t."
            )
            raise InputError(Message(text, q, MAX_SKEW_RANK))
        return q


def _held_nu(family: Family, asked: float | None) -> float | None:
    if asked is not None and family.nu not in (None, asked):
        text = (
            "The family {} holds nu at {:g}, so {nu} cannot set it. "
            "Leave out {nu}, or choose a t family."
        )
        raise InputError(Message(text, family.name, family.nu))
    return family.nu if asked is None else asked
