"""The jobs that an executor runs on rows and on sums. The fourth job is in `burn_in`.

A job holds what its items share, and calling it on an item is a pure function. Threads and workers
make the same call, so the answer does not depend on who computed it. A call raises
`DegenerateError` when the mathematics fails. The kernels are imported on first use, so a
coordinator that only talks to workers never loads Numba.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from em_shared.block import Block, Piece
from em_shared.families import Constraints
from em_shared.integral import MAX_EXACT_SKEW_RANK, Lattice
from em_shared.mixture import Mixture
from em_shared.steps.m_step import m_step
from em_shared.sums import Scores, Sums

if TYPE_CHECKING:
    from em_shared.steps.e_step import Expectation

Item_contra = TypeVar("Item_contra", contravariant=True)
Result_co = TypeVar("Result_co", covariant=True)


class Job(Protocol[Item_contra, Result_co]):
    def __call__(self, item: Item_contra, /) -> Result_co: ...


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
        return m_step(part.mixture, part.sums, self.constraints, self.total_count)


def tiny_e_step(q: int, copies: int = 1) -> tuple[EStep, list[Piece]]:
    """A job that takes no time but needs the kernel for this q, and distinct pieces for it."""
    one, delta = np.ones(1), np.ones((1, 1, min(q, MAX_EXACT_SKEW_RANK + 1)))
    mixture = Mixture(one, np.zeros((1, 1)), np.ones((1, 1, 1)), delta, one)
    pieces = [Piece(Block(np.zeros((1, 1)), first_row)) for first_row in range(copies)]
    return EStep(mixture, Lattice(), 1.0), pieces


def warm_up() -> None:
    """Compile every kernel, or load it from the cache, before it is needed."""
    for q in range(MAX_EXACT_SKEW_RANK + 2):
        job, (piece,) = tiny_e_step(q)
        job(piece)
