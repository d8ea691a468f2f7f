"""Ways to choose rows, and a digest of them. Each goes by a row's own position and values.

So the result does not depend on how the rows are cut, or on which process has them.
"""

import hashlib
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from em_coordinator.data.rows import Facts, Rows, scan_runs
from em_shared.arrays import Array, Integers
from em_shared.block import Block

Words = NDArray[np.uint64]


@dataclass(frozen=True)
class RandomRows:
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
        return uniform(numbers, self.seed, self.size, stream)


def uniform(numbers: Integers, *seed: int) -> Array:
    """A random number in [0, 1) for each of these, such as the positions of rows."""
    key = np.random.SeedSequence(seed).generate_state(1, np.uint64)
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


def digest_of(*datas: Rows) -> bytes:
    """For a checkpoint to know its data by. It guards against mistakes, not forgery."""
    totals = [(rows.facts.n, rows.facts.p, sum(rows.scan(_total)) % 2**64) for rows in datas]
    return hashlib.sha256(repr(totals).encode()).digest()


def _total(block: Block) -> int:
    return sum(_run_total(block.take(slice(*run))) for run in scan_runs(*block.rows.shape))


def _run_total(block: Block) -> int:
    """The sum of a hash of each row and its position."""
    hashes = scrambled(np.arange(len(block), dtype=np.uint64) + np.uint64(block.first_row))
    for values in block.rows, block.weights, block.labels:
        if values is not None and len(values):
            words = np.ascontiguousarray(values).view(np.uint64).reshape(len(block), -1)
            factors = scrambled(np.arange(1, 1 + words.shape[1], dtype=np.uint64)) | np.uint64(1)
            # A product carries a bit only upward, so the sign and exponent are folded down first.
            hashes += (words ^ (words >> np.uint64(32))) @ factors
        hashes = scrambled(hashes)
    return int(hashes.sum())
