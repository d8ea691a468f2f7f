"""A mixture with all that it takes to use it on new rows."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from em_coordinator.data.dataset import Markers, are_own_names
from em_coordinator.fitting.study import Study
from em_coordinator.grouping.tree import Tree
from em_coordinator.model.record import Record
from em_coordinator.reading.markers import labelled
from em_shared.arrays import Array, Integers
from em_shared.errors import InputError
from em_shared.families import Constraints, Family, Regularisation
from em_shared.forms import FULL
from em_shared.messages import Message, Term
from em_shared.mixture import Mixture


@dataclass(frozen=True, eq=False)
class Model:
    family: Family
    columns: tuple[str, ...]
    mixture: Mixture
    preprocessing: dict[str, Any] | None = None  # the steps that `predict` repeats
    classes: tuple[str, ...] | None = None  # the names of the first components, from known labels
    record: Record = field(default_factory=Record)
    markers: Markers = field(default_factory=dict)
    tree: Tree | None = None  # without one, each component is a cluster
    study: Study | None = None  # how the samples that it last met differ from it

    @cached_property
    def component_clusters(self) -> Integers:
        """(g,) the cluster of each component, from 0."""
        weights = self.mixture.weights
        return np.arange(len(weights)) if self.tree is None else self.tree.clusters(weights)

    @property
    def cluster_weights(self) -> Array:
        return np.bincount(self.component_clusters, self.mixture.weights).astype(np.float64)

    def mixture_of(self, sample: int) -> Mixture:
        return self.mixture if self.study is None else self.study.mixture(sample, self.mixture)

    def recut(self, count: int) -> "Model":
        if self.tree is None:
            text = "This model has no tree to cut. Leave out {clusters}, or make one with {}."
            raise InputError(Message(text, Term("`em-coordinator cluster`", "MixtureClustering")))
        return replace(self, tree=self.tree.recut(count))

    @cached_property
    def column_labels(self) -> list[str]:
        """For people: each column's name, with its marker."""
        return [labelled(column, self.markers) for column in self.columns]

    @property
    def constraints(self) -> Constraints:
        return Constraints(
            self.family, self.record.form or FULL, frozenset(self.record.fixed or ())
        )

    @property
    def fitted_constraints(self) -> Constraints:
        """With the prior, the ridge and the floor of its fit."""
        record, p = self.record, self.mixture.p

        def variances(values: tuple[float, ...] | None) -> Array | None:
            if values is not None and not (
                len(values) == p and 0 < min(values) <= max(values) < np.inf
            ):
                raise InputError(f"The model's ridge or floor is not {p} variances. Fit it again.")
            return None if values is None else np.array(values, np.float64)

        if not (record.ridge or record.prior or record.floor):
            return self.constraints
        extra = Regularisation(
            variances(record.ridge), record.prior or 0, None, variances(record.floor)
        )
        return replace(self.constraints, regularisation=extra)

    def over(self, columns: tuple[str, ...]) -> "Model":
        """As a start for data with these columns, matched by name if both sides have names."""
        if sorted(columns) == sorted(self.columns):
            order = np.array([self.columns.index(name) for name in columns])
            return replace(self, columns=columns, mixture=self.mixture.marginal(order), study=None)
        if are_own_names(columns) and are_own_names(self.columns):
            raise InputError(
                f"The data has the columns {list(columns)}, but the start has "
                f"{list(self.columns)}. Give the same columns, or start afresh."
            )
        return self

    def arranged_for(self, labels: tuple[str, ...] | None) -> "Model":
        """As a start for a fit in which class k of these labels is component k."""
        if labels is None or self.classes is None:
            return self if labels is None else replace(self, classes=labels)
        unnamed = iter(range(len(self.classes), self.mixture.g))
        order = [self.classes.index(n) if n in self.classes else next(unnamed, -1) for n in labels]
        if -1 in order:
            raise InputError(
                f"The class {labels[order.index(-1)]!r} is not in the start, which has "
                f"{list(self.classes)}. Correct the labels, or fit without a start."
            )
        order += [k for k in range(self.mixture.g) if k not in order]
        others = (name for name in self.classes if name not in labels)
        return replace(
            self, mixture=self.mixture.select(np.array(order)), classes=(*labels, *others)
        )
