"""What each sample holds of each cluster, and how well the model fits it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from em_coordinator.data.samples import Samples
from em_coordinator.model.model import Model
from em_coordinator.results.profiles import (
    keeping_chances,
    kept_rows,
    median_columns,
    medians_of,
    whole_if_they_are,
)
from em_shared.arrays import Array, Integers
from em_shared.block import Block
from em_shared.messages import Message, Setting, joined, listed

Columns = dict[str, NDArray[Any]]  # a table

STRAY = 0.99  # an outlier score; the model expects one row in a hundred above it
_MANY_STRAYS, _LEAST_STRAYS, _TIMES_USUAL = 0.04, 5, 3  # of its rows; rows; of the other samples
_DENSITY_GAP, _COLUMN_GAP = 1.5, 0.25  # in the mean log-density: at least, and for each column
_OWN_SHARE, _OWN_RATIO = 0.5, 20  # of its rows, in clusters that it has so many times more of
_LEAST_FOR_USUAL = 3  # samples
_LEAST_OVERLAP = 0.25  # of two samples' shares


class SampleMembers(NamedTuple):
    """What one sample's rows in a block add."""

    sample: int
    sizes: Array  # (clusters,)
    totals: Array  # rows; and, by weight, the log-density and the stray rows
    kept: list[Block]  # of each cluster

    @staticmethod
    def of(
        sample: int, block: Block, clusters: Integers, figures: Array, chances: Array
    ) -> "SampleMembers":
        """`figures` has each row's log-density and outlier score."""
        weights = np.ones(len(block)) if block.weights is None else block.weights
        sizes = np.bincount(clusters, weights, len(chances)).astype(np.float64)
        totals = np.array([len(block), weights @ figures[0], weights @ (figures[1] > STRAY)])
        return SampleMembers(sample, sizes, totals, kept_rows(block, clusters, chances))


def sample_chances(model: Model, samples: Samples) -> Array:
    """(samples, clusters) that a row is kept for its sample's medians.

    Samples that lie together are held one at a time. Others share the room.
    """
    at_once, chances = 1 if samples.are_sorted else len(samples.names), []
    for sample, size in enumerate(samples.sizes.tolist()):
        own = model.mixture_of(sample)
        weights = np.bincount(model.component_clusters, own.weights).astype(np.float64)
        chances.append(keeping_chances(weights, at_once * size * own.p))
    return np.array(chances)


class SampleTotals:
    """A sample's rows are let go as soon as its last one has come."""

    def __init__(self, model: Model, samples: Samples) -> None:
        self._model, self._samples, count = model, samples, len(samples.names)
        self._sizes = np.zeros((count, len(model.cluster_weights)))
        self._totals = np.zeros((count, 3))
        self._medians = np.full((*self._sizes.shape, model.mixture.p), np.nan)
        self._kept: dict[int, list[list[Block]]] = {}

    def add(self, members: SampleMembers) -> None:
        sample = members.sample
        self._sizes[sample] += members.sizes
        self._totals[sample] += members.totals
        self._kept.setdefault(sample, []).append(members.kept)
        if self._totals[sample, 0] == self._samples.sizes[sample]:
            self._medians[sample] = medians_of(self._kept.pop(sample))

    def profiles(self) -> "SampleProfiles":
        means = _shares(self._totals[:, 1:], self._sizes.sum(axis=1))
        return SampleProfiles(self._model, self._samples, self._sizes, self._medians, *means.T)


@dataclass(frozen=True, eq=False)
class SampleProfiles:
    """What a sample without rows cannot have is NaN."""

    model: Model
    samples: Samples
    sizes: Array  # (samples, clusters) the weight of the rows
    medians: Array  # (samples, clusters, p) before any shift is taken away
    log_densities: Array  # (samples,) the mean
    strays: Array  # (samples,) the share of the rows

    @cached_property
    def shares(self) -> Array:
        return _shares(self.sizes, self.sizes.sum(axis=1))

    @property
    def shifts(self) -> Array | None:
        """A sample has none in a column in which it has no values."""
        if (study := self.model.study) is None or not study.is_shifted:
            return None
        is_unseen = np.isnan(self.medians).all(axis=1)
        return np.where(is_unseen, np.nan, study.shifts(self.model.mixture.p))

    @cached_property
    def remarks(self) -> list[str]:
        """For each sample, why it needs a look; or nothing."""
        weights = self.sizes.sum(axis=1)
        faults = {"no rows": weights == 0}
        has_usual = np.count_nonzero(weights) >= _LEAST_FOR_USUAL
        usual = _TIMES_USUAL * np.nanmedian(self.strays) if has_usual else 0.0
        is_stray = (self.strays > max(_MANY_STRAYS, usual)) & (
            self.strays * self.samples.sizes >= _LEAST_STRAYS
        )
        faults["fits badly: many stray rows"] = is_stray
        if has_usual:
            gap = max(_DENSITY_GAP, _COLUMN_GAP * self.model.mixture.p)
            is_low = self.log_densities < np.nanmedian(self.log_densities) - gap
            faults["fits badly: low density"] = is_low & ~is_stray
            is_own = self.shares > _OWN_RATIO * np.nanmedian(self.shares, axis=0)
            faults["mostly in clusters that others lack"] = (self.shares * is_own).sum(
                axis=1
            ) > _OWN_SHARE
        return ["; ".join(k for k, has in faults.items() if has[i]) for i in range(len(weights))]

    @property
    def warning(self) -> str:
        """On the samples that have rows. The others were named as they were read."""
        present, names = np.flatnonzero(self.sizes.sum(axis=1)), self.samples.names
        if odd := [i for i in present if self.remarks[i]]:
            which = listed([names[i] for i in odd], [self.remarks[i] for i in odd])
            text = f"Look at {which} before you compare."
        elif self.shifts is None and (pair := _unlike(self.shares[present])):
            which = listed([names[i] for i in present[pair]])
            text = f"Some samples, such as {which}, have hardly any cluster in common."
        else:
            return ""
        advice = Message("If the samples are shifted against each other, use {}.", Setting.ALIGN)
        return joined(" ", [text, *[advice] * (self.shifts is None)])

    def tables(self, first_cluster: int = 1) -> dict[str, Columns]:
        """By their names, in the long form."""
        (count, k), samples = self.sizes.shape, self.samples
        names = np.array(samples.names, object)
        lines = {"sample": names.repeat(k), "cluster": np.tile(np.arange(k) + first_cluster, count)}
        counts = {"count": whole_if_they_are(self.sizes.ravel())}
        medians = median_columns(self.model, self.medians.reshape(count * k, -1), [*lines, *counts])
        quality = {
            "read": samples.source_sizes,
            "kept": samples.sizes,
            "log_density": self.log_densities,
            "stray": self.strays,
            "remark": np.array(self.remarks, object),
        }
        tables = {
            "frequencies": lines | counts | {"share": self.shares.ravel()},
            "medians": lines | counts | medians,
            "quality": {"sample": names} | quality,
        }
        if (shifts := self.shifts) is not None:
            tables["shifts"] = {"sample": names} | median_columns(self.model, shifts, ["sample"])
        return {name: self._with_traits(table) for name, table in tables.items()}

    def _with_traits(self, table: Columns) -> Columns:
        repeats = len(table["sample"]) // len(self.samples.names)
        for head, cells in self.samples.traits.items():
            table[free_name(head, [*table])] = np.array(cells, object).repeat(repeats)
        return table


def free_name(name: str, taken: Sequence[str]) -> str:
    """For a column of the user's, beside ours."""
    while name in taken:
        name += "_data"
    return name


def _shares(parts: Array, wholes: Array) -> Array:
    return np.asarray(parts / np.where(wholes > 0, wholes, np.nan)[:, None])


def _unlike(shares: Array) -> list[int]:
    """Two samples whose shares hardly overlap, if there are such among the least alike."""
    if not len(shares):
        return []
    one = int(np.minimum(shares, shares.mean(axis=0)).sum(axis=1).argmin())
    overlaps = np.minimum(shares, shares[one]).sum(axis=1)
    return sorted([one, int(overlaps.argmin())]) if overlaps.min() < _LEAST_OVERLAP else []
