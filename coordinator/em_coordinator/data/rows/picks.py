"""Ways to pick rows. Each decides by a row's own position and values, and so in any process."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from em_coordinator.data.rows.base import Facts
from em_shared.arrays import Array, Integers
from em_shared.block import Block

Words = NDArray[np.uint64]


@dataclass(frozen=True)
class Sample:
    """One random row from each of `size` equal stretches of the data.

    A sorted file is then covered at least as evenly as a shuffled one.
    """

    facts: Facts
    size: int
    seed: int
    # Also about this many rows of each known class, lest a few be lost among many unknown ones.
    known: int = 0

    def __call__(self, block: Block) -> Integers:
        first, n = block.first_row, self.facts.n
        if n <= self.size:
            return np.arange(len(block))
        width = n / self.size
        low = max(0, math.floor(first / width) - 1)
        stretches = np.arange(low, min(self.size, math.ceil((first + len(block)) / width) + 1) + 1)
        edges = np.where(stretches == self.size, n, (stretches * width).astype(np.int64))
        offsets = self._uniform(stretches[:-1], 0) * np.diff(edges)
        chosen = edges[:-1] + offsets.astype(np.int64) - first
        chosen = chosen[(chosen >= 0) & (chosen < len(block))]
        if not self.known or (labels := block.labels) is None:
            return np.asarray(chosen)
        rows = np.flatnonzero(labels >= 0)
        sizes = np.array(self.facts.class_sizes, np.int64)[labels[rows]]
        return np.union1d(chosen, rows[self._uniform(first + rows, 1) * sizes < self.known])

    def _uniform(self, numbers: Integers, stream: int) -> Array:
        key = np.random.SeedSequence([self.seed, self.size, stream]).generate_state(1, np.uint64)
        return (scrambled(numbers.astype(np.uint64) + key) >> np.uint64(11)) * 2.0**-53


def weighty(block: Block) -> Integers:
    """The rows that count."""
    return np.arange(len(block)) if block.weights is None else np.flatnonzero(block.weights)


def scrambled(words: Words) -> Words:
    """SplitMix64 (Steele, Lea and Flood 2014): random bits for a number, with no state to carry."""
    words = words * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    return words ^ (words >> np.uint64(31))
