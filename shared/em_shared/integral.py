"""How the orthant probability of a skewed component is integrated, and the limits of that."""

from dataclasses import dataclass

MAX_SKEW_RANK = 256
MAX_EXACT_SKEW_RANK = 3  # above it, the integral is sampled
MIN_POINTS = 16
MAX_POINTS = 8192


@dataclass(frozen=True)
class Lattice:
    """The points of a sampled integral."""

    points: int = 128  # for each row: a power of two from MIN_POINTS to MAX_POINTS
    seed: int = 0  # of the rows' shifts; from 0 to 2^63 - 1
