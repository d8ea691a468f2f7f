"""How many rows each cluster has, and how the clusters agree with known classes."""

from dataclasses import dataclass

import numpy as np

from em_coordinator.data.excerpt import Excerpt
from em_coordinator.fitting.scoring import Scored
from em_coordinator.results.profiles import Profiles
from em_coordinator.results.samples import SampleProfiles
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


@dataclass(frozen=True, eq=False)
class ClusterCounts:
    sizes: Integers  # (g,) rows assigned to each cluster
    agreement: Agreement | None  # when the classes are known
    profiles: Profiles | None = None  # when the clusters are groups of components
    samples: SampleProfiles | None = None  # when there are several, or they make a study

    @staticmethod
    def of(
        counts: Integers,
        truth: tuple[str, ...] | None,
        profiles: Profiles | None = None,
        samples: SampleProfiles | None = None,
    ) -> "ClusterCounts":
        """From the total of `counts_by_class`."""
        agreement = Agreement(truth, counts[1:]) if truth else None
        return ClusterCounts(counts.sum(axis=0), agreement, profiles, samples)


def counts_by_class(classes: int, excerpt: Excerpt, scored: Scored) -> Integers:
    """(1 + classes, g): the rows of no known class come first."""
    g, clusters = scored.posterior.shape[1], scored.posterior.argmax(axis=1)
    codes = excerpt.codes["truth"] + 1 if classes else 0
    return np.bincount(codes * g + clusters, minlength=(1 + classes) * g).reshape(-1, g)


def _pairs(counts: Array | np.float64) -> float:
    return float(np.sum(counts * (counts - 1) / 2))
