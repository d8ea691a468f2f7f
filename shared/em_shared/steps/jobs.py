"""The four jobs that an executor runs.

A job holds what its items share, and calling it on an item is a pure function. Threads and workers
make the same call, so the answer does not depend on who computed it. A call raises
`DegenerateError` when the mathematics fails. The kernels are imported on first use, so a
coordinator that only talks to workers never loads Numba.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, TypeVar

from em_shared.arrays import Array
from em_shared.block import Block
from em_shared.families import Constraints
from em_shared.mixture import Mixture
from em_shared.sums import Sums

if TYPE_CHECKING:
    from em_shared.steps.e_step import Expectation

MIN_POINTS = 16
MAX_POINTS = 8192
MAX_SKEW_RANK = 256
MAX_EXACT_SKEW_RANK = 3  # above it, the orthant probability is integrated by sampling

Item_contra = TypeVar("Item_contra", contravariant=True)
Result_co = TypeVar("Result_co", covariant=True)


class Job(Protocol[Item_contra, Result_co]):
    def __call__(self, item: Item_contra, /) -> Result_co: ...


@dataclass(frozen=True)
class Lattice:
    """How to integrate when q > MAX_EXACT_SKEW_RANK."""

    points: int = 128  # a power of two from MIN_POINTS to MAX_POINTS
    seed: int = 0  # of the rows' shifts; from 0 to 2^63 - 1


@dataclass(frozen=True, eq=False)
class Piece:
    """A block with all components, or with one of them (the paper's multi-EM)."""

    block: Block
    component: int | None = None
    # (n, g) the Scores of all components: the E-step of one component needs them for its τ.
    log_joint: Array | None = None


@dataclass(frozen=True, eq=False)
class Scores:
    log_joint: Array  # (n, g), or (n, 1) for one component: log(weight × density); finite
    variance: Array  # (n,) of the row's mixture log-density, from integrating by sampling


@dataclass(frozen=True, eq=False)
class _OverRows:
    mixture: Mixture
    lattice: Lattice

    @cached_property
    def expectation(self) -> "Expectation":
        """The mixture as the kernels want it, prepared once for all pieces."""
        from em_shared.steps.e_step import Expectation

        return Expectation(self.mixture)


@dataclass(frozen=True, eq=False)
class EStep(_OverRows):
    """Piece → Sums for all g components (zero for those outside the piece)."""

    total_weight: float  # of the whole data, positive; it sets the grid that sums are rounded to

    def __call__(self, piece: Piece, /) -> Sums:
        return self.expectation.sums(piece, self.lattice, self.total_weight)


@dataclass(frozen=True, eq=False)
class Score(_OverRows):
    """Piece → Scores."""

    # With a value, each row gets fresh points until its log-density has this standard error.
    # With None it gets the E-step's own points.
    standard_error: float | None = None

    def __call__(self, piece: Piece, /) -> Scores:
        return self.expectation.scores(piece, self.lattice, self.standard_error)


@dataclass(frozen=True, eq=False)
class Part:
    """Some components of a mixture, with their sums."""

    mixture: Mixture
    sums: Sums


@dataclass(frozen=True, eq=False)
class MStep:
    """Part → the same components, updated."""

    constraints: Constraints
    total_count: float  # the sum of Sums.counts over all components, positive

    def __call__(self, part: Part, /) -> Mixture:
        from em_shared.steps.m_step import m_step

        return m_step(part.mixture, part.sums, self.constraints, self.total_count)


@dataclass(frozen=True, eq=False)
class Entrant:
    """One start of the race: the partition of this number, or the given parameters."""

    number: int
    initial: Mixture | None = None


@dataclass(frozen=True, eq=False)
class Finish:
    """Where a start stands after its burn-in."""

    mixture: Mixture | None  # the last sound parameters; None if there never were any
    sums: Sums | None  # the E-step of `mixture` on the sample; None exactly when that is
    failure: str  # why the start dropped out; empty if it did not
    e_steps: int


@dataclass(frozen=True, eq=False)
class Start:
    """Entrant → Finish. A failure is reported in the Finish, never raised."""

    sample: Block
    constraints: Constraints
    g: int
    q: int
    nu: float | None  # the value that nu is held at (may be inf); None when it is estimated
    resolution: Array  # (p,) positive: a component narrower than this in a column has collapsed
    burn_in: int
    accelerate: bool
    lattice: Lattice  # its seed also seeds the partitions

    @cached_property
    def finishes(self) -> dict[object, Finish]:
        """The burn-ins already run, by their first parameters."""
        return {}

    def __call__(self, entrant: Entrant, /) -> Finish:
        from em_shared.steps.burn_in import run_start

        return run_start(self, entrant)
