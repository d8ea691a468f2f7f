"""What a user should know about a finished fit before trusting it."""

import re
from collections.abc import Iterator

import numpy as np

from em_coordinator.fitting.result import Fit
from em_coordinator.fitting.settings import Settings
from em_shared import bounds
from em_shared.arrays import Array, Flags
from em_shared.families import Parameter
from em_shared.messages import Message, Setting, component, joined, recovered
from em_shared.mixture import Mixture
from em_shared.steps.iterates import State, Steps, StopReason

_HELD = 0.9  # of the variance in some direction
NORMAL_NU = 200.0  # Above it, the value of nu means little.
# Below this strength, skewness moves the density by less than a part in a thousand.
_FAINT_SKEW = 0.05


def warnings_of(fit: Fit, state: State, steps: Steps, settings: Settings) -> Iterator[Message]:
    """`state` is the end of the run that gave the fit."""
    yield from _of_the_end(fit, state, settings)
    if settings.max_iter and fit.reason is not StopReason.COLLAPSED:
        yield from _of_held(fit, state, steps, settings)
    if fit.n_parameters > fit.total_weight >= 2:
        yield Message(
            "There are {} parameters for {:g} rows, so the estimates are uncertain. "
            "Compare BIC with a smaller {skew_rank} or {components}, or a simpler {family}.",
            fit.n_parameters,
            fit.total_weight,
        )
    if fit.total_weight < 2:
        yield Message(
            "Weights count as repeats, so these stand for under two rows. The estimates hold, but "
            "BIC, ICL and AIC mean nothing. Multiply the weights by the number of observations."
        )
    if settings.max_iter and fit.constraints.frees(Parameter.DELTA):
        yield from _of_skewness(fit.mixture)
    if settings.max_iter and fit.constraints.frees(Parameter.NU):
        yield from _of_tails(fit.mixture)


def _of_the_end(fit: Fit, state: State, settings: Settings) -> Iterator[Message]:
    if fit.reason is StopReason.COLLAPSED:
        yield Message(
            "No start gave a sound fit: {}. The likelihood has no maximum there, and this is the "
            "last iterate before it. Try fewer components or a simpler family, or leave out the "
            "tied column or the stray rows, or add {ridge}.",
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
            "limit, or add {prior}.",
            len(failures),
            len(fit.race),
            recovered(failures[0]),
        )


def _of_held(fit: Fit, state: State, steps: Steps, settings: Settings) -> Iterator[Message]:
    """Of the components whose sigma rests on a floor, or on a prior that nobody asked for."""
    from em_shared.steps.m_step import with_pooled

    mixture, at = fit.mixture, state.latest
    extra = with_pooled(steps.constraints, at.mixture, at.sums).regularisation
    if extra.pooled is not None and not settings.prior:
        shares = extra.prior_rows / (extra.prior_rows + mixture.weights * fit.total_weight)
        names = _named(shares * _largest_share(mixture, extra.pooled) > _HELD)
        yield Message(
            "No start gave a sound maximum, so the fit used {}, which shrinks each Σ towards the "
            "pooled one.{} Compare it with fewer components, or leave out columns with many ties.",
            Setting.PRIOR.at(round(fit.constraints.regularisation.prior_rows)),
            Message(" It holds {}, which would collapse.", names) if names else "",
        )
    if extra.floor is not None and (names := _named(_largest_share(mixture, extra.floor) > _HELD)):
        yield Message(
            "The Σ of {} is held at a floor, the variance of the data's rounding: the rows there "
            "are equal in some direction, as in a pile of zeros. The groups are valid, but the "
            "log-likelihood depends on that floor.",
            names,
        )


def _largest_share(mixture: Mixture, part: Array) -> Array:
    """(g,) the most of sigma that this matrix, or these variances, make up in any direction."""
    if mixture.is_compact:
        return np.asarray(((part if part.ndim == 1 else np.diag(part)) / mixture.sigma).max(axis=1))
    whitening = mixture.sigma_whitening
    half = whitening * part if part.ndim == 1 else whitening @ part
    return np.asarray(np.linalg.eigvalsh(half @ whitening.mT)[:, -1])


def _of_skewness(mixture: Mixture) -> Iterator[Message]:
    if names := _named(bounds.on_skew_bound(mixture)):
        yield Message(
            "The skewness of {} lies on its bound, sigma >= {:g} omega: the density has a sharp "
            "edge. This is a valid fit, not a collapse.",
            names,
            bounds.least_sigma_share(mixture.q),
        )
    if names := _named(bounds.strengths(mixture) < _FAINT_SKEW):
        yield Message("There is next to no skewness in {}. A symmetric family would serve.", names)


def _of_tails(mixture: Mixture) -> Iterator[Message]:
    if names := _named(mixture.nu > NORMAL_NU):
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
