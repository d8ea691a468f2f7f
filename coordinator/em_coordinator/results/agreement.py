"""How clusters agree with known classes."""

from dataclasses import dataclass

import numpy as np

from em_shared.arrays import Array, Integers


@dataclass(frozen=True, eq=False)
class Agreement:
    names: tuple[str, ...]
    table: Integers  # (classes, g) rows of each class in each cluster

    @property
    def misclassified(self) -> int:
        """Rows off the best one-to-one matching of classes and clusters."""
        from scipy.optimize import linear_sum_assignment

        matched = self.table[linear_sum_assignment(self.table, maximize=True)]
        return int(self.table.sum() - matched.sum())

    @property
    def adjusted_rand_index(self) -> float:
        """Hubert and Arabie (1985), equation 5."""
        table = self.table.astype(np.float64)
        classes, clusters = _pairs(table.sum(axis=1)), _pairs(table.sum(axis=0))
        expected = classes * clusters / max(_pairs(table.sum()), 1)
        room = (classes + clusters) / 2 - expected
        return (_pairs(table) - expected) / room if room else 1.0


def confusion(codes: Integers, clusters: Integers, classes: int, g: int) -> Integers:
    """(classes, g) counts. A row of unknown class (-1) is not counted."""
    known = codes >= 0
    return np.bincount(codes[known] * g + clusters[known], minlength=classes * g).reshape(-1, g)


def _pairs(counts: Array | np.float64) -> float:
    return float(np.sum(counts * (counts - 1) / 2))
