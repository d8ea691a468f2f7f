"""What each cluster is like: its size, its medians, and the columns that set it apart."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from em_coordinator.data.rows import concatenated
from em_coordinator.data.subsets import uniform
from em_coordinator.fitting.outliers import FAR
from em_coordinator.model.model import Model
from em_shared.arrays import Array, Integers
from em_shared.block import Block

# Medians are exact up to so many cells. Beyond, a large cluster's come from a random part of it.
_KEPT_CELLS = 40_000_000
_SHOWN_ROWS, _LEAST_SHOWN_ROWS = 5000, 40  # in all, and of each cluster
_MOST_TRAITS = 4
# The chance that a row of the cluster is above, or below, one of another cluster.
_TELLING = 0.75


class Members(NamedTuple):
    """What a block adds to the profiles."""

    weights: Array  # (clusters,)
    far: int
    kept: list[Block]  # of each cluster

    @staticmethod
    def of(block: Block, clusters: Integers, outlier_scores: Array, chances: Array) -> "Members":
        return Members(
            np.bincount(clusters, block.weights, len(chances)).astype(np.float64),
            int((outlier_scores > FAR).sum()),
            kept_rows(block, clusters, chances),
        )


def kept_rows(block: Block, clusters: Integers, chances: Array) -> list[Block]:
    """Of each cluster, and labelled by it."""
    is_kept = uniform(block.first_row + np.arange(len(block)), 0) < chances[clusters]
    if block.weights is not None:
        is_kept &= block.weights > 0
    labelled = Block(block.rows, 0, block.weights, clusters)
    return [labelled.take(np.flatnonzero(is_kept & (clusters == k))) for k in range(len(chances))]


def keeping_chances(weights: Array, cells: int) -> Array:
    """(clusters,) that a row is kept for the medians, from the clusters' weights."""
    if cells <= _KEPT_CELLS:
        return np.ones(len(weights))
    return np.asarray(_KEPT_CELLS / 4 / len(weights) / (cells * weights))


@dataclass(frozen=True, eq=False)
class Profiles:
    sizes: Array  # (clusters,) the weight of the rows that each was assigned
    far: int  # rows that lie far from every cluster
    medians: Array  # (clusters, p); NaN where a cluster has no value
    shown: Block  # about equally many rows of each cluster, labelled by it

    @staticmethod
    def of(parts: Sequence[Members]) -> "Profiles":
        sizes, kept = sum(each.weights for each in parts), [each.kept for each in parts]
        assert isinstance(sizes, np.ndarray)
        most = max(_SHOWN_ROWS // len(sizes), _LEAST_SHOWN_ROWS)
        shown = concatenated(row for own in zip(*kept, strict=True) for row in _some(own, most))
        shown = shown.take(np.argsort(uniform(np.arange(len(shown)), 1)))  # No cluster is on top.
        return Profiles(sizes, sum(each.far for each in parts), medians_of(kept), shown)

    @property
    def shares(self) -> Array:
        return np.asarray(self.sizes / (self.sizes.sum() or 1))

    @cached_property
    def _standings(self) -> Array:
        """(clusters, p) the chance that a row of each lies above one of a random other cluster."""
        rows, labels, count = self.shown.rows, self.shown.labels, len(self.sizes)
        assert labels is not None
        standings = np.full((count, rows.shape[1]), 0.5)
        for j, column in enumerate(rows.T):
            values, own = column[seen := ~np.isnan(column)], labels[seen]
            sizes = np.bincount(own, minlength=count)
            if (present := np.count_nonzero(sizes)) > 1:
                levels = np.unique(values, return_inverse=True)[1]
                masses = np.bincount(levels, weights := 1 / sizes[own])
                below = np.bincount(own, weights * (masses.cumsum() - masses / 2)[levels], count)
                standings[sizes > 0, j] = (below[sizes > 0] - 0.5) / (present - 1)
        return standings

    def traits(self, model: Model) -> list[str]:
        """For each cluster, words such as "CD3 high, CD19 low", the most telling first."""
        names, words = short_names(model), []
        for standing in self._standings:
            strength = np.abs(standing - 0.5)
            order = np.argsort(-strength, kind="stable")[:_MOST_TRAITS]
            telling = [j for j in order if strength[j] > _TELLING - 0.5]
            found = [f"{names[j]} {'high' if standing[j] > 0.5 else 'low'}" for j in telling]
            words.append(", ".join(found) or "nothing stands out")
        return words

    def table(self, model: Model) -> dict[str, NDArray[Any]]:
        numbers, counts = np.arange(len(self.sizes)) + 1, whole_if_they_are(self.sizes)
        lines = {"cluster": numbers, "count": counts, "share": self.shares}
        return lines | median_columns(model, self.medians, [*lines])


def whole_if_they_are(counts: Array) -> NDArray[Any]:
    return counts if (counts % 1).any() else counts.astype(np.int64)


def median_columns(model: Model, values: Array, taken: Sequence[str]) -> dict[str, NDArray[Any]]:
    """(lines, p) values under the names of the model's columns."""
    columns: dict[str, NDArray[Any]] = {}
    for name, column in zip(short_names(model), values.T, strict=True):
        while name in taken or name in columns:
            name += "_median"
        columns[name] = column
    return columns


def short_names(model: Model) -> list[str]:
    """Each column's marker, if it has one that no other has."""
    markers = [marker.name if (marker := model.markers.get(c)) else "" for c in model.columns]
    return [
        marker if marker and markers.count(marker) == 1 else column
        for column, marker in zip(model.columns, markers, strict=True)
    ]


def _some(blocks: Sequence[Block], most: int) -> Iterator[Block]:
    """A random part of each, which does not depend on how the rows were cut."""
    edges = np.cumsum([0, *map(len, blocks)])
    chosen = np.sort(np.argsort(uniform(np.arange(edges[-1]), 1), kind="stable")[:most])
    for block, first, own in zip(
        blocks, edges, np.split(chosen, np.searchsorted(chosen, edges[1:-1])), strict=False
    ):
        yield block.take(own - first)


def medians_of(kept: Sequence[Sequence[Block]]) -> Array:
    """(clusters, p) of what `kept_rows` gave for each block."""
    return np.array([_medians(own) for own in zip(*kept, strict=True)])


def _medians(blocks: Sequence[Block]) -> Array:
    """Weights act as repeat counts. The blocks are joined one column at a time, to spare memory."""
    medians = np.full(blocks[0].rows.shape[1], np.nan)
    parts = [each.weights for each in blocks if each.weights is not None]
    weights = np.concatenate(parts) if parts else None
    for j in range(len(medians)):
        column = np.concatenate([each.rows[:, j] for each in blocks])
        if not len(values := column[seen := ~np.isnan(column)]):
            continue
        if weights is None:
            medians[j] = np.median(values)
            continue
        order = np.argsort(values, kind="stable")
        ends = np.cumsum(weights[seen][order])
        places = np.searchsorted(ends, ends[-1] / 2), np.searchsorted(ends, ends[-1] / 2, "right")
        medians[j] = values[order[list(places)]].mean()
    return medians
