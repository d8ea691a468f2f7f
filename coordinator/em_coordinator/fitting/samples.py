"""The samples that a large fit begins on. The data and the seed decide them."""

import threading

from em_coordinator.data.rows import HeldRows, Rows, gather
from em_coordinator.data.rows.picks import Sample
from em_coordinator.fitting.blocks import Shape
from em_shared.block import Block

_RACE_ROWS = 10_000  # a cluster of 0.5% still has 50
_SAMPLED_RACE_ROWS = 2_000  # where each row needs a sampled integral
_ROWS_PER_COLUMN = 10
# All the samples together then cost a seventh of a pass for each iteration, and each ends within
# about 4 nats a parameter of the next one's maximum.
_GROWTH = 8
_LEAST_GROWTH = 2  # over the race's rows; a smaller sample would add nothing to them


class Samples:
    """Each is drawn once, and serves all the candidates of a search."""

    def __init__(self, data: Rows) -> None:
        self.data = data
        self._drawn: dict[Sample, Rows] = {}
        self._lock = threading.Lock()

    def for_race(self, shape: Shape, seed: int) -> Block:
        """The rows that the starts run on: all of them, or a draw from the whole."""
        data, size = self.data, _race_rows(shape)
        if isinstance(data, HeldRows) and data.facts.n <= size:
            return data.block
        return gather(data, Sample(data.facts, size, seed, known=size // shape.g))

    def growing_sizes(self, shape: Shape) -> list[int]:
        """Empty unless n is well above the race's rows."""
        sizes, size = [], self.data.facts.n
        while (size := size // _GROWTH) >= _LEAST_GROWTH * _race_rows(shape):
            sizes.append(size)
        return sizes[::-1]

    def of_size(self, size: int, seed: int) -> Rows:
        pick = Sample(self.data.facts, size, seed)
        with self._lock:
            if pick not in self._drawn:
                self._drawn[pick] = self.data.subset(pick)
            return self._drawn[pick]


def _race_rows(shape: Shape) -> int:
    usual = _SAMPLED_RACE_ROWS if shape.sampled else _RACE_ROWS
    return max(usual, _ROWS_PER_COLUMN * shape.g * shape.p)
