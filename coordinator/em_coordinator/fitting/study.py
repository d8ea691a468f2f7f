"""How each sample of a study differs from the mixture that they have in common.

A sample has its own weights. If it is shifted, each population lies at mu + a + b, with one shift a
for the sample and a small departure b of its own (after Pyne et al. 2014).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from em_coordinator.data.rows import Rows
from em_coordinator.data.samples import Samples
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.blocks import cut, runs_of
from em_coordinator.fitting.scoring import Scored, normalised
from em_shared.arrays import Array, Integers
from em_shared.block import Block, Piece
from em_shared.mixture import Mixture
from em_shared.steps.jobs import Score


@dataclass(frozen=True, eq=False)
class SampleFit:
    weights: Array  # (g,)
    shift: Array | None = None  # (p,)
    departures: Array | None = None  # (populations, p); None exactly when the shift is

    def mixture(self, common: Mixture, populations: Integers) -> Mixture:
        if self.shift is None or self.departures is None:
            return replace(common, weights=self.weights)
        mu = common.mu + self.shift + self.departures[populations]
        return replace(common, weights=self.weights, mu=mu)


@dataclass(frozen=True, eq=False)
class Study:
    names: tuple[str, ...]  # of the samples
    fits: tuple[SampleFit | None, ...]  # None for a sample without rows
    populations: Integers  # (g,) components with one number depart together
    is_shifted: bool

    def mixture(self, sample: int, common: Mixture) -> Mixture:
        fit = self.fits[sample]
        return common if fit is None else fit.mixture(common, self.populations)

    def select(self, order: Integers) -> "Study":
        """For the same components in another order."""
        fits = (fit and replace(fit, weights=fit.weights[order]) for fit in self.fits)
        return replace(self, fits=tuple(fits), populations=self.populations[order])

    def centred(self, common: Mixture) -> tuple[Mixture, "Study"]:
        """The same law for each sample, with departures that add up to nothing.

        EM would take hundreds of steps to hand their mean over to the common locations.
        """
        mean = np.mean([fit.departures for fit in self.fits if fit is not None], axis=0)  # type: ignore[arg-type]
        fits = (fit and replace(fit, departures=fit.departures - mean) for fit in self.fits)
        return replace(common, mu=common.mu + mean[self.populations]), replace(
            self, fits=tuple(fits)
        )

    def shifts(self, p: int) -> Array:
        """(samples, p), and NaN for one that has none."""
        own = (None if fit is None else fit.shift for fit in self.fits)
        return np.array([np.full(p, np.nan) if shift is None else shift for shift in own])

    @property
    def n_parameters(self) -> int:
        """Beyond the common mixture's. The departures count in full, though they are shrunken."""
        fits = [fit for fit in self.fits if fit is not None]
        moves = 0 if fits[0].departures is None else fits[0].departures.size
        return (len(fits) - 1) * (len(fits[0].weights) - 1 + moves)


@dataclass(frozen=True, eq=False)
class StudyScore:
    """A Score in which each row meets the mixture of its own sample."""

    common: Score
    study: Study
    samples: Samples  # in the order of the study's

    def of_rows(self, executor: Executor, rows: Rows) -> Iterator[Scored]:
        mixture = self.common.mixture
        blocks = cut(rows, mixture.shape, mixture.is_compact)
        for run in runs_of(blocks, mixture.g, executor.slots):
            yield from self.of_blocks(executor, run)

    def of_blocks(self, executor: Executor, blocks: Sequence[Block]) -> list[Scored]:
        parts: dict[int, list[tuple[int, slice | Integers]]] = {}
        for i, block in enumerate(blocks):
            for sample, own in self.samples.within(block):
                parts.setdefault(sample, []).append((i, own))
        g = self.common.mixture.g
        whole = [
            Scored(b, np.empty(len(b)), np.empty((g, len(b))).T, np.empty(len(b))) for b in blocks
        ]
        for sample, places in parts.items():
            job = replace(self.common, mixture=self.study.mixture(sample, self.common.mixture))
            pieces = [Piece(blocks[i].take(own)) for i, own in places]
            for (i, own), piece, scores in zip(
                places, pieces, executor.map(job, pieces), strict=True
            ):
                part = normalised(piece.block, scores)
                if len(piece.block) == len(blocks[i]):
                    whole[i] = replace(part, block=blocks[i])
                    continue
                whole[i].log_density[own], whole[i].variance[own] = part.log_density, part.variance
                whole[i].posterior[own] = part.posterior
        return whole
