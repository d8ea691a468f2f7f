"""Telling a component that has collapsed, where ℓ is unbounded, from one that is merely tight."""

import numpy as np

from em_shared.arrays import Array, diagonals
from em_shared.errors import DegenerateError
from em_shared.families import Constraints, Parameter
from em_shared.mixture import Mixture

# A column that the others predict this closely leaves no digits for the Cholesky factor.
_FLATTEST = 1e-13
# A handful of rows that happen to lie near a plane give a high but meaningless maximum
# (McLachlan and Peel 2000, section 3.10).
_SPURIOUS_FLATNESS = 1e-3


def resolution(rows: Array) -> Array:
    """(p,) the narrowest spread that the recorded digits of each column can support."""
    widths = []
    for column in rows.T:
        values = np.unique(column[~np.isnan(column)])
        if len(values) < 2:
            widths.append(1e-12 * max(1e-100, *np.abs(values), 0.0))
            continue
        # Rounding alone spreads a column by 0.29 of its step. The second term spares a column
        # of rare events, whose whole spread is far below its step.
        rounding = min(0.05 * np.diff(values).min(), 0.01 * np.nanstd(column))
        widths.append(max(rounding, 4 * np.spacing(np.median(np.abs(values))), 1e-140))
    return np.array(widths)


def check_sound(mixture: Mixture, least_spread: Array, total_weight: float) -> None:
    """Raise DegenerateError, naming the component and the cause, if one has collapsed."""
    precision = (mixture.whitening**2).sum(axis=1)  # (g, p) of each column given the others
    counts = mixture.weights * total_weight
    narrow = (precision * least_spread**2 > 1) | (
        precision * diagonals(mixture.omega) > 1 / _FLATTEST
    )
    few = counts < 2 * (mixture.p + 1)
    if few.any():
        typical = mixture.weights @ (1 / precision)
        narrow |= few[:, None] & (precision * typical > 1 / _SPURIOUS_FLATNESS)
    if not narrow.any():
        return
    k, column = np.argwhere(narrow)[0]
    cause = (
        f"too few rows ({counts[k]:.3g} for {mixture.p} columns)"
        if few[k]
        else f"rows that are tied, or exactly related to other columns, in column {column + 1}"
    )
    raise DegenerateError(f"component {k + 1} collapsed onto {cause}")


def check_occupied(counts: Array, constraints: Constraints) -> None:
    """With its sigma fixed, a component may be absent."""
    if constraints.frees(Parameter.SIGMA) and not counts.min() > 0:
        raise DegenerateError(f"component {counts.argmin() + 1} lost all its rows")
