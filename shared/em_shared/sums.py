"""What a pass over rows returns: sums, which add and do not grow with the rows, or scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

from em_shared.arrays import Array


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums over rows for each component, where τ is a row's weight times its posterior.

    The moments are of x = (1, U, z), with z = mixture.whitening (y - mu). Taken about each
    component's own location and scale, they do not cancel and do not depend on units.

    Where sigma is compact, z is y - mu over the root of omega's diagonal, and the moments have
    2 + q columns: those for (1, U), and then the diagonal.
    """

    log_likelihood: float  # nats
    variance: float  # of log_likelihood, from integrating by sampling; 0 otherwise
    counts: Array  # (g,) Σ τ
    tails: Array  # (g,) Σ τ nu E[W - log W - 1], near counts at the best nu; 0 for nu = inf
    moments: Array  # (g, 1 + q + p, 1 + q + p) Σ τ E[W x x']

    @property
    def total_count(self) -> float:
        return float(reduce(add, self.counts.tolist()))  # in the kernels' order

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.log_likelihood + other.log_likelihood,
            self.variance + other.variance,
            self.counts + other.counts,
            self.tails + other.tails,
            self.moments + other.moments,
        )

    def select(self, components: slice) -> "Sums":
        parts = self.counts[components], self.tails[components], self.moments[components]
        return Sums(self.log_likelihood, self.variance, *parts)


@dataclass(frozen=True, eq=False)
class Scores:
    log_joint: Array  # (n, g), or (n, 1) for one component: log(weight × density); finite
    variance: Array  # (n,) of the row's mixture log-density, from integrating by sampling


def merge(parts: Sequence[Sums]) -> Sums:
    """Add in a fixed binary tree over block numbers, whoever computed the parts.

    Any aligned run of 2^k blocks is a subtree, so it may be merged where it was computed.
    """
    if len(parts) == 1:
        return parts[0]
    half = 1 << (len(parts) - 1).bit_length() - 1
    return merge(parts[:half]) + merge(parts[half:])
