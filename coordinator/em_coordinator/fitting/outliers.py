"""An outlier score that is calibrated under the model.

A row's score is the chance that a row drawn from the model has a higher density (Hyndman 1996).
It is uniform from 0 to 1 if the model holds, so 0.999 is passed by one row in a thousand. A row
with holes is compared with draws that have the same holes.
"""

import numpy as np

from em_coordinator.data.rows import HeldRows
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.blocks import cut
from em_coordinator.fitting.scoring import Scored, normalised
from em_shared.arrays import Array, Integers
from em_shared.block import Block, Piece
from em_shared.distribution import draw
from em_shared.integral import Lattice
from em_shared.mixture import Mixture
from em_shared.steps.jobs import Score

# A row with a higher score is flagged. Many narrow components have lighter tails than their data,
# so ordinary rows pass any milder limit.
FAR = 1 - 1e-15

_DRAWS = 40_000
_COSTLY_DRAWS = 8_000  # where each needs a sampled integral
_PATTERN_DRAWS = 2_000  # for each pattern of holes
_MOST_CELLS = 20_000_000
_POINTS = 32  # its noise is far below the spread of the draws' log-densities
_TAIL_DRAWS = 30


class OutlierScorer:
    def __init__(
        self, executor: Executor, mixture: Mixture, references: dict[bytes, Array] | None = None
    ) -> None:
        """Scorers of one mixture may share their `references`, which begin empty."""
        self._executor, self._mixture = executor, mixture
        self._references = {} if references is None else references

    def __call__(self, scored: Scored) -> Array:
        if (patterns := scored.block.patterns) is None:
            return _score(scored.log_density, self._reference(np.arange(self._mixture.p)))
        scores = np.empty(len(scored.block))
        for group in patterns:
            for columns, rows in zip(group.columns, group.rows, strict=True):
                scores[rows] = _score(scored.log_density[rows], self._reference(columns))
        return scores

    def _reference(self, columns: Integers) -> Array:
        """The sorted log-densities of draws from the law of these columns."""
        if (name := columns.tobytes()) not in self._references:
            law = self._mixture.marginal(columns)
            whole = _COSTLY_DRAWS if law.shape.sampled else _DRAWS
            size = whole if law.p == self._mixture.p else _PATTERN_DRAWS
            size = min(size, _MOST_CELLS // law.p)
            rows = np.clip(draw(law, size, np.random.default_rng(0))[0], -1e150, 1e150)
            blocks = cut(HeldRows(Block(rows)), law.shape, law.is_compact)
            scores = self._executor.map(Score(law, Lattice(_POINTS)), [*map(Piece, blocks)])
            densities = [each.log_density for each in map(normalised, blocks, scores)]
            self._references[name] = np.sort(np.concatenate(densities))
        return self._references[name]


def _score(log_density: Array, reference: Array) -> Array:
    """Below the lowest few draws, the tail of the log-density is taken to be exponential."""
    count = len(reference)
    # Every draw in the tail, and ever fewer towards the bulk: a short table is quick to search.
    ranks = np.unique(np.geomspace(_TAIL_DRAWS, count - 1, 1000).astype(np.int64))
    below = np.interp(log_density, reference[ranks], (ranks + 1) / (count + 1))
    edge = reference[_TAIL_DRAWS]
    scale = max(edge - reference[:_TAIL_DRAWS].mean(), 1e-3)
    return np.asarray(1 - below * np.exp(np.minimum(log_density - edge, 0) / scale))
