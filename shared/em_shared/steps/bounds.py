"""The bounds on nu and on skewness, beyond which the likelihood has no maximum to find.

The likelihood often rises towards a singular sigma although omega stays sound. The fit holds
sigma ⪰ ε omega, which is the same as: no eigenvalue of delta' sigma⁻¹ delta, the strength of the
skewness, is above 1/ε - 1.
"""

import numpy as np

from em_shared.arrays import (
    Array,
    Flags,
    cholesky,
    lower_inverse,
    symmetrised,
)
from em_shared.families import Constraints
from em_shared.integral import MAX_EXACT_SKEW_RANK
from em_shared.mixture import Mixture

NU_MIN = 0.2
NU_MAX = 1e5  # ℓ is then within about n p / 1e5 of its value for normal tails
# A fit that rushes to a very sharp edge stalls there, like a barrier method that leaves its central
# path. So an accelerated fit settles on each of these shares before it is allowed the next.
SIGMA_SHARES = 1e-3, 1e-5, 1e-7


def least_sigma_share(q: int) -> float:
    """ε: as low as the integral for this q stays accurate."""
    return 1e-9 if q == 1 else 1e-6 if q <= MAX_EXACT_SKEW_RANK else 1e-3


def strengths(sigma_whitening: Array, delta: Array) -> Array:
    """(g,) the largest eigenvalue of delta' sigma⁻¹ delta."""
    whitened = sigma_whitening @ delta
    return np.asarray(np.linalg.eigvalsh(whitened.mT @ whitened)[:, -1])


def strength_limit(q: int, sigma_share: float = 0.0) -> float:
    return 1 / max(least_sigma_share(q), sigma_share) - 1


def on_skew_bound(mixture: Mixture, sigma_share: float = 0.0) -> Flags:
    """(g,) whether sigma is within a factor of two of its bound."""
    if mixture.q == 0:
        return np.zeros(mixture.g, dtype=bool)
    return (
        strengths(mixture.sigma_whitening, mixture.delta)
        > strength_limit(mixture.q, sigma_share) / 2
    )


def loosest_share(mixture: Mixture, below: float = 1.0) -> float:
    """The first of SIGMA_SHARES under `below` that the mixture obeys; 0 for the final bound."""
    if mixture.q:
        strength = strengths(mixture.sigma_whitening, mixture.delta).max()
        for share in SIGMA_SHARES:
            if least_sigma_share(mixture.q) < share < below and strength * share < 1:
                return share
    return 0.0


def lift(sigma: Array, delta: Array, constraints: Constraints) -> Array:
    """What to add to sigma to bring it within the bound; exactly 0 where it is within.

    For a full sigma this is the constrained maximum given delta: eigenvalues are clipped.
    """
    limit, form = strength_limit(delta.shape[2], constraints.sigma_share), constraints.form
    whitened = lower_inverse(cholesky(sigma)) @ delta
    if (whitened * whitened).sum() <= limit:  # the usual case, which needs no eigenvalues
        return np.zeros_like(sigma)
    values, vectors = np.linalg.eigh(whitened.mT @ whitened)
    directions = delta @ vectors
    weights = 1 / limit - 1 / np.maximum(values, limit)
    extra = symmetrised(directions * weights[:, None, :] @ directions.mT)
    extra = form.addable(extra)
    if not form.is_diagonal:
        return extra
    # A diagonal may fall short, and scaling keeps any form.
    excess = strengths(lower_inverse(cholesky(sigma + extra)), delta) / limit - 1
    return np.asarray(extra + (sigma + extra) * np.maximum(excess, 0)[:, None, None])
