"""Why a number is withheld. These rules hold for the information and for the bootstrap alike."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from em_coordinator.fitting.uncertainty.estimates import Layout
from em_coordinator.fitting.uncertainty.maximum import ThinParts, least_variances
from em_coordinator.fitting.uncertainty.result import Quantity
from em_coordinator.fitting.warnings import NORMAL_NU
from em_shared.arrays import Array, Flags
from em_shared.bounds import NU_MIN
from em_shared.families import Constraints, Parameter, Skew
from em_shared.messages import Message, Setting
from em_shared.mixture import Mixture

_SHAPE = Quantity.MU, Quantity.SIGMA, Quantity.DELTA
# Neither follows the level, so that changes nothing in what is withheld. The second is the chance
# of taking noise for skewness. It is low, since Wald's test overstates a faint one severalfold.
_CLEAR_ERRORS, _SKEWNESS_CHANCE = 1.96, 0.01
_LIGHT_NU = 30.0  # from here, the information on a faint skewness is nearly that of normal tails
_FEWEST_ROWS = 10  # With so many, the 95% interval of a normal mean still covers 90%.
_SMALL_SHARE = 0.05  # of a variance, which moves the standard error of a mean by 2.5%


@dataclass(frozen=True, eq=False)
class Spread:
    """What either method finds."""

    errors: Array  # (g, m) standard errors
    ends: Array  # (2, g, m) of the intervals
    failed: int = 0  # replicates
    warnings: tuple[str, ...] = ()


class Reasons:
    """One for each number that is withheld. The first that applies is kept."""

    def __init__(self, mixture: Mixture, constraints: Constraints) -> None:
        self.mixture, self.constraints = mixture, constraints
        self.layout = Layout(mixture.shape, constraints)
        self.values = self.layout.values(mixture)
        self.texts: list[str] = [""]
        self.codes = np.zeros(self.values.shape, dtype=np.int64)  # of the texts

    def withhold(self, where: Flags | bool, text: str) -> None:
        """`where` is (g, m), or broadcasts to that."""
        self.codes[where & (self.codes == 0)] = len(self.texts)
        self.texts.append(text)

    def withhold_all(self, text: str) -> Spread:
        """Gives the spread that has no number."""
        self.withhold(True, text)
        nothing = np.full((2, *self.values.shape), np.nan)
        return Spread(nothing[0], nothing)

    def withhold_of(self, components: Flags, quantities: Iterable[Quantity], text: str) -> None:
        where = np.zeros(self.codes.shape, dtype=bool)
        for quantity in quantities:
            is_shared = quantity is Quantity.SIGMA and self.constraints.form.ties
            where[components | (is_shared and components.any()), self.layout[quantity]] = True
        self.withhold(where, text)

    def of_the_model(self) -> None:
        """What is not estimated, or does not exist."""
        mixture, frees = self.mixture, self.constraints.frees
        everywhere = np.ones(mixture.g, dtype=bool)
        if mixture.g == 1:
            self.withhold_of(everywhere, [Quantity.WEIGHT], "The weight of a lone component is 1.")
        self.withhold_of(mixture.nu <= 1, [Quantity.MEAN], "With nu of 1 or less there is no mean.")
        held = [Quantity(each) for each in Parameter if not frees(each)]
        moving = (Parameter.MU, Parameter.DELTA, Parameter.NU) if mixture.q else (Parameter.MU,)
        held += [Quantity.MEAN] * (not any(map(frees, moving)))
        self.withhold_of(everywhere, held, "It was held fixed.")

    def of_the_counts(self, counts: Array) -> None:
        """Both methods are for large samples. `counts` has each component's observations."""
        form = self.constraints.form
        least = max(_FEWEST_ROWS, 0 if form.is_diagonal else 2 * (self.mixture.p + 1))
        if self.constraints.frees(Parameter.SIGMA) and "V" in form.letters:
            text = (
                "The component has under {} rows, too few to show its own spread. "
                "Fit fewer components, or share sigma with {}."
            )
            reason = Message(text, least, Setting.COVARIANCE.at("tied"))
            self.withhold_of(counts.round() < least, [*_SHAPE, Quantity.NU, Quantity.MEAN], reason)

    def of_the_bounds(self, has_edge: Flags, holds_nu: Flags) -> None:
        mixture, constraints = self.mixture, self.constraints
        text = (
            "nu is at or near a bound, where it has no standard error. The other intervals take it "
            "as given. Hold it with {nu}, or for light tails choose a normal {family}."
        )
        self.withhold_of(holds_nu, [Quantity.NU], Message(text))
        text = (
            "The skewness is at or near its bound, so the density has an edge that a few rows "
            "decide. Report the mean, or fit a smaller {skew_rank} or a symmetric {family}."
        )
        self.withhold_of(has_edge, [*_SHAPE, Quantity.NU], Message(text))
        if (least := least_variances(constraints, mixture.p)).any():
            reason = Message(
                "The rows are equal in some direction, where a floor or {ridge} decides sigma. "
                "Leave out the tied column, or the rows that share a value."
            )
            is_held = ThinParts(mixture, constraints).components
            self.withhold_of(is_held, [Quantity.SIGMA, Quantity.DELTA, Quantity.NU], reason)
            self.withhold_of(is_held & (mixture.q > 0), [Quantity.MU], reason)
            where, is_thin = np.zeros(self.codes.shape, bool), least / mixture.omega_diagonal
            for quantity in Quantity.MU, Quantity.MEAN:
                where[:, self.layout[quantity]] = is_held[:, None] & (is_thin > _SMALL_SHARE)
            self.withhold(where, reason)

    def of_the_errors(self, errors: Array) -> None:
        """What only the standard errors show."""
        layout, mixture = self.layout, self.mixture
        inverse, reach = 1 / mixture.nu, _CLEAR_ERRORS * errors[:, layout.inverse_nu]
        text = "nu may be 1 or less, and there is then no mean. Report mu, or give more rows."
        self.withhold_of(inverse + reach >= 1, [Quantity.MEAN], text)
        if self.constraints.frees(Parameter.DELTA) and self.constraints.frees(Parameter.MU):
            # Near 0, normal tails show a column of length d only through the third cumulant
            # along it, which goes as d³ / (1 - 2d²/π)^1.5. A free column also chose its direction.
            lengths, length_errors = self.values[:, layout.lengths], errors[:, layout.lengths]
            choices = 1 if self.constraints.family.skew is Skew.DIAGONAL else mixture.p
            clear = math.sqrt(chdtri(choices, _SKEWNESS_CHANCE))
            is_faint = lengths * (1 - 2 / math.pi * lengths**2) <= 3 * clear * length_errors
            text = (
                "The rows cannot tell a column of delta from 0, where the information is singular. "
                "Report the mean, or fit a smaller {skew_rank} or a symmetric {family}."
            )
            is_light = inverse - reach < 1 / _LIGHT_NU
            self.withhold_of(is_faint.any(axis=1) & is_light, _SHAPE, Message(text))


def nu_on_bound(mixture: Mixture) -> Flags:
    """(g,)"""
    return (mixture.nu > NORMAL_NU) | (mixture.nu < 1.01 * NU_MIN)
