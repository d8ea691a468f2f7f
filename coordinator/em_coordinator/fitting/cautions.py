"""What a user should know about a finished fit before trusting it."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from em_coordinator.fitting.loop import State
from em_coordinator.fitting.options import FitOptions
from em_coordinator.fitting.result import Lap
from em_coordinator.fitting.stopping import StopReason
from em_shared.arrays import Flags
from em_shared.families import Parameter
from em_shared.mixture import Mixture
from em_shared.steps import bounds

_NEARLY_NORMAL_NU = 200.0
# Below this strength, skewness moves the density by less than a part in a thousand.
_FAINT_SKEW = 0.05


def cautions(
    mixture: Mixture, state: State, options: FitOptions, rows: float, race: Sequence[Lap]
) -> Iterator[str]:
    """Components are numbered from 1, as in `mixture`."""
    if state.reason is StopReason.COLLAPSED:
        yield (
            f"No start gave a sound fit: {_renumbered(state, mixture)}. "
            "The likelihood has no maximum there, "
            "and this is the last iterate before it. Try fewer components or a simpler family, "
            "or leave out the tied column or the stray rows."
        )
    elif state.reason is StopReason.MAX_ITER and options.max_iter and options.tol:
        yield f"The fit had not converged after {options.max_iter} iterations. Raise --max-iter."
    elif state.reason is StopReason.INTERRUPTED:
        yield "The fit was interrupted. This is the best model so far."
    failures = [lap.failure for lap in race if lap.failure]
    if state.reason is not StopReason.COLLAPSED and 2 * len(failures) > len(race):
        yield (
            f"{len(failures)} of {len(race)} starts dropped out; in the first, {failures[0]}. "
            "This fit avoids that, and may miss the real clusters. Try fewer components, or leave "
            "out the tied column or the rows at its limit."
        )
    constraints = options.constraints
    parameters = constraints.count_parameters(mixture.g, mixture.p, mixture.q)
    if parameters > rows:
        yield (
            f"There are {parameters} parameters for {rows:g} rows, so the estimates are uncertain. "
            "Compare BIC with a smaller -q or -g, or a simpler --family."
        )
    if rows < 2:
        yield "Weights count as repeats, so these stand for under two rows. Scale them up."
    if options.max_iter == 0:
        return
    if constraints.frees(Parameter.DELTA):
        if names := _named(bounds.on_skew_bound(mixture)):
            yield (
                f"The skewness of {names} lies on its bound, sigma >= "
                f"{bounds.least_sigma_share(mixture.q):g} omega: the density has a sharp edge. "
                "This is a valid fit, not a collapse."
            )
        if names := _named(bounds.strengths(mixture.sigma_whitening, mixture.delta) < _FAINT_SKEW):
            yield f"There is next to no skewness in {names}. A symmetric family would serve."
    if constraints.frees(Parameter.NU):
        if names := _named(mixture.nu > _NEARLY_NORMAL_NU):
            yield (
                f"The tails of {names} are as light as normal ones: nu is at or near its upper "
                "bound, and its exact value means little."
            )
        if names := _named(mixture.nu < 1):
            yield (
                f"The tails of {names} are heavier than Cauchy's: nu is below 1, and its lower "
                f"bound is {bounds.NU_MIN}. Look for wild values, or transform the data."
            )


def _renumbered(state: State, mixture: Mixture) -> str:
    """The failure numbers the components as the loop did, before they were put in order."""

    def place(found: re.Match[str]) -> str:
        return str(1 + np.argmax((mixture.mu == state.best.mu[int(found[0]) - 1]).all(axis=1)))

    return re.sub(r"(?<=component )\d+", place, state.failure)


def _named(flags: Flags) -> str:
    numbers = [str(k + 1) for k in np.flatnonzero(flags)]
    if len(numbers) < 2:
        return "".join(f"component {number}" for number in numbers)
    return f"components {', '.join(numbers[:-1])} and {numbers[-1]}"
