"""What a fit is asked to do, and the models that this stands for."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np

from em_shared.errors import InputError
from em_shared.families import (
    FAMILIES,
    UNREGULARISED,
    Constraints,
    Family,
    Parameter,
    Regularisation,
    Skew,
)
from em_shared.forms import FULL, Form
from em_shared.integral import MAX_POINTS, MAX_SKEW_RANK, MIN_POINTS
from em_shared.messages import Message, Setting, Term
from em_shared.mixture import MAX_COLUMNS, MAX_COMPACT_COLUMNS, Mixture, Shape

USUAL_PRIOR = math.inf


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
    searched_q: int | None = None  # its q, if the search tries several

    @property
    def is_compact(self) -> bool:
        return self.constraints.form.is_compact(self.shape.p, self.shape.q)

    @property
    def has_tails(self) -> bool:
        return self.nu != math.inf

    def check_width(self) -> None:
        if (p := self.shape.p) > (MAX_COMPACT_COLUMNS if self.is_compact else MAX_COLUMNS):
            text = (
                "The data has {:,} columns. The limit is {:,} for a diagonal Σ, as with {}, and "
                "{:,} for any other. Choose fewer, or fit their leading principal components."
            )
            diagonal = Setting.COVARIANCE.at("diag")
            raise InputError(Message(text, p, MAX_COMPACT_COLUMNS, diagonal, MAX_COLUMNS))

    def with_q(self, q: int) -> "ModelSpec":
        return replace(self, shape=self.shape._replace(q=q), searched_q=q)

    def regularised(self, **changes: Any) -> "ModelSpec":
        extra = replace(self.constraints.regularisation, **changes)
        return replace(self, constraints=replace(self.constraints, regularisation=extra))

    @property
    def name(self) -> str:
        family, form = self.constraints.family, self.constraints.form
        return candidate_name(self.shape.g, family, form, self.searched_q)


def candidate_name(g: int, family: Family, form: Form, searched_q: int | None) -> str:
    """It names files, and the journals of a checkpoint."""
    return "-".join([f"g{g}", family.name, form.name, *[f"q{searched_q}"] * bool(searched_q)])


@dataclass(frozen=True, eq=False)
class Settings:
    """Every combination of the four lists is a candidate.

    None means: chosen from the data and the other settings, never from the machine.
    """

    components: tuple[int, ...] = ()  # empty: upward while the criterion improves
    families: tuple[Family, ...] = (FAMILIES["cfust"],)
    forms: tuple[Form, ...] = (FULL,)
    skew_ranks: tuple[int, ...] = ()  # for the families that take one; empty for p
    criterion: Criterion = Criterion.BIC
    upward_from: int = 1
    q_rises: bool = False  # in place of skew_ranks: upward from 1 while the criterion improves
    nu: float | None = None  # hold nu at this value
    fixed: frozenset[Parameter] = frozenset()
    ridge: tuple[float, ...] = ()  # variances to add: one for all columns, or one for each
    prior: float = 0.0  # its imaginary rows; USUAL_PRIOR for p + 2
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
        # Equal candidates would contain each other, and each would wait for the other.
        for name in "components", "families", "forms", "skew_ranks":
            object.__setattr__(self, name, tuple(dict.fromkeys(getattr(self, name))))
        for setting, value, least in (
            (Setting.COMPONENTS, self.least_g, 1),
            (Setting.SKEW_RANK, min(self.skew_ranks, default=None), int(self.some_take_q)),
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
        if self.searches_q and not self.some_take_q:
            text = "Only cfust and cfusn can vary {skew_rank}. Leave it out, or choose one."
            raise InputError(Message(text))
        for variance in self.ridge:
            if not 0 < variance < math.inf:
                raise InputError(
                    Message("{ridge} is {}. Give a small variance, such as 1e-6.", variance)
                )
        if not self.prior >= 0:
            raise InputError(Message("{prior} is {}. Give a number of rows from 0.", self.prior))
        if not self.families or not self.forms:
            raise InputError(Message("{family} or {covariance} is empty. Name one of each."))

    @property
    def least_g(self) -> int:
        return min(self.components, default=self.upward_from)

    @property
    def some_take_q(self) -> bool:
        return any(family.skew is Skew.FREE for family in self.families)

    @property
    def searches_q(self) -> bool:
        return self.q_rises or len(self.skew_ranks) > 1

    @property
    def is_single(self) -> bool:
        is_one = len(self.components) == len(self.families) == len(self.forms) == 1
        return is_one and not self.searches_q

    def check_start(self) -> None:
        """For when `init` is known, which may be only once the data is."""
        if self.init is not None and not self.is_single:
            text = (
                "{init} gives the start of one model. "
                "Give one {components}, {family}, {skew_rank} and {covariance}."
            )
            raise InputError(Message(text))
        if self.fixed and self.init is None and (self.fixed != {Parameter.NU} or self.nu is None):
            remedy = Term("Add --init MODEL.json", "Give init")
            raise InputError(Message("{fix} holds parameters at the values of {init}. {}.", remedy))

    def specs(self, g: int, p: int) -> list[ModelSpec]:
        """The first candidates with g components. q and nu apply to the families that take them."""
        some_take_nu = any(family.nu is None for family in self.families)
        specs, extra = [], self._regularisation(p)
        for family in self.families:
            takes_q = family.skew is Skew.FREE or not self.some_take_q
            ranks = ((1,) if self.q_rises else self.skew_ranks) if takes_q else ()
            nu = self.nu if family.nu is None or not some_take_nu else None
            fixed = self.fixed if nu is None else self.fixed | {Parameter.NU}
            specs += [
                ModelSpec(
                    Shape(g, p, self._skew_rank(family, p, q)),
                    Constraints(family, form, fixed, 0.0, extra),
                    _held_nu(family, nu),
                    q if self.searches_q else None,
                )
                for q in ranks or (None,)
                for form in self.forms
            ]
        return specs

    def _regularisation(self, p: int) -> Regularisation:
        if (not self.ridge and not self.prior) or Parameter.SIGMA in self.fixed:
            return UNREGULARISED
        if len(self.ridge) not in (0, 1, p):
            raise InputError(Message("{ridge} has {} values. Give one, or {}.", len(self.ridge), p))
        ridge = np.full(p, self.ridge) if self.ridge else None
        return Regularisation(
            ridge, usual_prior_rows(p) if self.prior == USUAL_PRIOR else self.prior
        )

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


def usual_prior_rows(p: int) -> float:
    """The fewest whole degrees of freedom at which an inverse Wishart law has a mean."""
    return p + 2.0


def _held_nu(family: Family, asked: float | None) -> float | None:
    if asked is not None and family.nu not in (None, asked):
        text = (
            "The family {} holds nu at {:g}, so {nu} cannot set it. "
            "Leave out {nu}, or choose a t family."
        )
        raise InputError(Message(text, family.name, family.nu))
    return family.nu if asked is None else asked
