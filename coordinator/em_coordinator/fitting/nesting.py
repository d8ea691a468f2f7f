"""Which models contain which, and how a simpler fit becomes a start for a richer one."""

from dataclasses import dataclass

import numpy as np

from em_shared.arrays import diagonal_matrices, diagonals
from em_shared.families import Constraints, Covariance, Skew
from em_shared.mixture import Mixture
from em_shared.steps import bounds

_WIDER = {
    Covariance.SPHERICAL: {Covariance.SPHERICAL, Covariance.DIAG, Covariance.FULL},
    Covariance.DIAG: {Covariance.DIAG, Covariance.FULL},
    Covariance.TIED: {Covariance.TIED, Covariance.FULL},
    Covariance.FULL: {Covariance.FULL},
}
_NUDGE = 0.4  # the length of a new column of delta, in units of sigma


@dataclass(frozen=True, eq=False)
class Contained:
    """A simpler model's fit, in the richer model's form."""

    log_likelihood: float
    exact: Mixture  # the same law, but for the bound on nu; EM cannot move its zero columns
    nudged: Mixture  # with those columns made short, to run in the race


def contains(rich: Constraints, rich_q: int, simple: Constraints, simple_q: int) -> bool:
    """Whether every law of the simple model is one of the rich model, which is another."""
    skew, other = rich.family.skew, simple.family.skew
    return (
        rich != simple
        and (other in (Skew.NONE, skew) or (skew is Skew.FREE and simple_q <= rich_q))
        and rich.family.nu in (None, simple.family.nu)
        and rich.covariance in _WIDER[simple.covariance]
    )


def embed(
    simple: Mixture, log_likelihood: float, rich: Constraints, q: int, nu: float | None
) -> Contained:
    """`nu` is the value that the rich model holds it at, if any."""
    g, p, old = simple.delta.shape
    nus = np.minimum(simple.nu, bounds.NU_MAX) if nu is None else np.full(g, nu)
    if rich.family.skew is Skew.DIAGONAL and not old:
        precision = diagonals(simple.sigma_whitening.mT @ simple.sigma_whitening)
        columns = diagonal_matrices(1 / np.sqrt(precision))
    else:
        columns = simple.sigma_root[:, :, np.arange(old, q) % p]
    exact, nudged = (
        Mixture(
            simple.weights,
            simple.mu - np.sqrt(2 / np.pi) * length * columns.sum(axis=2),
            simple.sigma,
            np.concatenate([simple.delta, length * columns], axis=2),
            nus,
        )
        for length in (0.0, _NUDGE)
    )
    return Contained(log_likelihood, exact, nudged)
