"""`check_fittable` for rows that need not be in memory."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from em_coordinator.data.checks import check_fittable
from em_coordinator.data.rows.base import Rows, gather, joined
from em_coordinator.data.rows.held import HeldRows
from em_coordinator.data.rows.picks import Sample
from em_shared.arrays import Integers
from em_shared.block import Block
from em_shared.errors import InputError

_SAMPLE_ROWS = 4096


class FittableCheck:
    """A sample clears nearly all data. It never condemns any: the rest gets its say first."""

    def __init__(self, data: Rows, columns: Sequence[str]) -> None:
        self._data, self._columns = data, columns

    def __call__(self, g: int, full_covariance: bool) -> None:
        def check(block: Block) -> None:
            check_fittable(block.rows, self._columns, g, block.weights, full_covariance)

        try:
            check(sample := self._sample)
        except InputError:
            if len(sample) == self._data.facts.n:
                raise
            check(joined([sample, gather(self._data, partial(_witnesses, g))]))

    @cached_property
    def _sample(self) -> Block:
        if isinstance(self._data, HeldRows):
            return self._data.block
        facts = self._data.facts
        return gather(self._data, Sample(facts, max(_SAMPLE_ROWS, 4 * facts.p), 0))


def _witnesses(g: int, block: Block) -> Integers:
    """A few rows that vary in each way that the block does: its extremes, g rows that differ,
    and rows that span its flat."""
    from scipy.linalg import qr

    rows = block.rows
    if not len(rows):
        return np.arange(0)
    holes = np.isnan(rows)
    raised, lowered = np.where(holes, np.inf, rows + 0.0), np.where(holes, -np.inf, rows)
    distinct = np.unique(raised.view(f"V{8 * rows.shape[1]}").ravel(), return_index=True)[1]
    found = [raised.argmin(axis=0), lowered.argmax(axis=0), distinct[:g]]
    if len(whole := np.flatnonzero(~holes[:, ~holes.all(axis=0)].any(axis=1))):
        centred = np.nan_to_num(rows[whole] - rows[whole[0]])
        spread = np.abs(centred).max(axis=0)
        pivots = qr((centred / np.where(spread > 0, spread, 1)).T, mode="r", pivoting=True)[1]
        found += [whole[:1], whole[pivots[: rows.shape[1]]]]
    return np.unique(np.concatenate(found))
