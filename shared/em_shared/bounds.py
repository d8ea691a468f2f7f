"""The bounds on nu and on skewness, beyond which the likelihood has no maximum to find.

The likelihood often rises towards a singular sigma although omega stays sound. The fit holds
sigma ⪰ ε omega, which is the same as: no eigenvalue of delta' sigma⁻¹ delta, the strength of the
skewness, is above 1/ε - 1.
"""

import numpy as np

from em_shared.arrays import Array, Flags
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


def strengths(mixture: Mixture) -> Array:
    """(g,) the largest eigenvalue of delta' sigma⁻¹ delta."""
    if mixture.is_compact:
        whitened = mixture.delta / np.sqrt(mixture.sigma)[:, :, None]
    else:
        whitened = mixture.sigma_whitening @ mixture.delta
    return np.asarray(np.linalg.eigvalsh(whitened.mT @ whitened)[:, -1])


def strength_limit(q: int, sigma_share: float = 0.0) -> float:
    return 1 / max(least_sigma_share(q), sigma_share) - 1


def on_skew_bound(mixture: Mixture, sigma_share: float = 0.0) -> Flags:
    """(g,) whether sigma is within a factor of two of its bound."""
    if mixture.q == 0:
        return np.zeros(mixture.g, dtype=bool)
    return strengths(mixture) > strength_limit(mixture.q, sigma_share) / 2


def loosest_share(mixture: Mixture, below: float = 1.0) -> float:
    """The first of SIGMA_SHARES under `below` that the mixture obeys; 0 for the final bound."""
    if mixture.q:
        strength = strengths(mixture).max()
        for share in SIGMA_SHARES:
            if least_sigma_share(mixture.q) < share < below and strength * share < 1:
                return share
    return 0.0
