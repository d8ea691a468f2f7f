"""What a user should know about a finished fit before trusting it."""

import re
from collections.abc import Iterator

import numpy as np

from em_coordinator.fitting.result import Fit
from em_coordinator.fitting.settings import Settings
from em_shared.arrays import Flags
from em_shared.families import Parameter
from em_shared.messages import Message, component, joined, recovered
from em_shared.mixture import Mixture
from em_shared.steps import bounds
from em_shared.steps.em import State, StopReason

_NEARLY_NORMAL_NU = 200.0
# Below this strength, skewness moves the density by less than a part in a thousand.
_FAINT_SKEW = 0.05


def warnings_of(fit: Fit, state: State, settings: Settings) -> Iterator[Message]:
    """`state` is the end of the run that gave the fit."""
    yield from _of_the_end(fit, state, settings)
    if fit.n_parameters > fit.total_weight:
        yield Message(
            "There are {} parameters for {:g} rows, so the estimates are uncertain. "
            "Compare BIC with a smaller {skew_rank} or {components}, or a simpler {family}.",
            fit.n_parameters,
            fit.total_weight,
        )
    if fit.total_weight < 2:
        yield Message("Weights count as repeats, so these stand for under two rows. Scale them up.")
    if settings.max_iter and fit.constraints.frees(Parameter.DELTA):
        yield from _of_skewness(fit.mixture)
    if settings.max_iter and fit.constraints.frees(Parameter.NU):
        yield from _of_tails(fit.mixture)


def _of_the_end(fit: Fit, state: State, settings: Settings) -> Iterator[Message]:
    if fit.reason is StopReason.COLLAPSED:
        yield Message(
            "No start gave a sound fit: {}. The likelihood has no maximum there, and this is the "
            "last iterate before it. Try fewer components or a simpler family, or leave out the "
            "tied column or the stray rows.",
            recovered(_renumbered(state, fit.mixture)),
        )
        return
    if fit.reason is StopReason.MAX_ITER and settings.max_iter and settings.tol:
        text = "The fit had not converged after {} iterations. Raise {max_iter}."
        yield Message(text, settings.max_iter)
    elif fit.reason is StopReason.INTERRUPTED:
        yield Message("The fit was interrupted. This is the best model so far.")
    failures = [start.failure for start in fit.race if start.failure]
    if 2 * len(failures) > len(fit.race):
        yield Message(
            "{} of {} starts dropped out; in the first, {}. This fit avoids that, and may miss the "
            "real clusters. Try fewer components, or leave out the tied column or the rows at its "
            "limit.",
            len(failures),
            len(fit.race),
            recovered(failures[0]),
        )


def _of_skewness(mixture: Mixture) -> Iterator[Message]:
    if names := _named(bounds.on_skew_bound(mixture)):
        yield Message(
            "The skewness of {} lies on its bound, sigma >= {:g} omega: the density has a sharp "
            "edge. This is a valid fit, not a collapse.",
            names,
            bounds.least_sigma_share(mixture.q),
        )
    if names := _named(bounds.strengths(mixture.sigma_whitening, mixture.delta) < _FAINT_SKEW):
        yield Message("There is next to no skewness in {}. A symmetric family would serve.", names)


def _of_tails(mixture: Mixture) -> Iterator[Message]:
    if names := _named(mixture.nu > _NEARLY_NORMAL_NU):
        yield Message(
            "The tails of {} are as light as normal ones: nu is at or near its upper bound, and "
            "its exact value means little.",
            names,
        )
    if names := _named(mixture.nu < 1):
        yield Message(
            "The tails of {} are heavier than Cauchy's: nu is below 1, and its lower bound is {}. "
            "Look for wild values, or transform the data.",
            names,
            bounds.NU_MIN,
        )


def _renumbered(state: State, mixture: Mixture) -> str:
    """The failure numbers the components as the loop did, before they were put in order."""

    def place(found: re.Match[str]) -> str:
        return str(1 + np.argmax((mixture.mu == state.best.mu[int(found[0]) - 1]).all(axis=1)))

    return re.sub(r"(?<=component )\d+", place, state.failure)


def _named(flags: Flags) -> Message | None:
    numbers = [component(k) for k in np.flatnonzero(flags).tolist()]
    if len(numbers) < 2:
        return Message("component {}", *numbers) if numbers else None
    return Message("components {} and {}", joined(", ", numbers[:-1]), numbers[-1])
