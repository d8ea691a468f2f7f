"""The jobs that an executor runs on rows and on sums. The fourth job is in `burn_in`.

A job holds what its items share, and calling it on an item is a pure function. Threads and workers
make the same call, so the answer does not depend on who computed it. A call raises
`DegenerateError` when the mathematics fails. The kernels are imported on first use, so a
command that computes nothing never loads Numba.
"""

from dataclasses import dataclass
from typing import Protocol, TypeVar

from em_shared.block import Piece
from em_shared.families import Constraints
from em_shared.integral import Lattice
from em_shared.mixture import Mixture
from em_shared.sums import Scores, Sums

Item_contra = TypeVar("Item_contra", contravariant=True)
Result_co = TypeVar("Result_co", covariant=True)


class Job(Protocol[Item_contra, Result_co]):
    def __call__(self, item: Item_contra, /) -> Result_co: ...


@dataclass(frozen=True, eq=False)
class _OverRows:
    mixture: Mixture
    lattice: Lattice


@dataclass(frozen=True, eq=False)
class EStep(_OverRows):
    """Piece → Sums for all g components (zero for those outside the piece)."""

    total_weight: float  # of the whole data, positive; it sets the grid that sums are rounded to

    def __call__(self, piece: Piece, /) -> Sums:
        from em_shared.steps.e_step import e_step

        return e_step(self.mixture, piece, self.lattice, self.total_weight)


@dataclass(frozen=True, eq=False)
class Score(_OverRows):
    """Piece → Scores."""

    # With a value, each row gets fresh points until its log-density has this standard error.
    # With None it gets the E-step's own points.
    standard_error: float | None = None

    def __call__(self, piece: Piece, /) -> Scores:
        from em_shared.steps.e_step import score

        return score(self.mixture, piece, self.lattice, self.standard_error)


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
