"""A model with the sample of rows that its pictures show."""

from functools import cached_property

import numpy as np

from em_coordinator.executors.base import Executor
from em_coordinator.fitting.outliers import OutlierScorer
from em_coordinator.fitting.scoring import Scored, normalised
from em_coordinator.model.model import Model
from em_coordinator.report.chart import Axis, shortened
from em_coordinator.report.densities import log_joint
from em_shared.arrays import Array, Integers
from em_shared.block import Block
from em_shared.messages import in_python
from em_shared.sums import Scores

_COUNTED_CELLS = 1_000_000  # for histograms, which need no scores
_SHOWN_ROWS = 5_000  # more dots than this only cover each other
_POINTS = 128


class ModelView:
    def __init__(
        self, model: Model, data: Block, executor: Executor, first_cluster: int = 1
    ) -> None:
        """The commands count clusters from 1, and Python from 0."""
        self.model, self.executor, self.first_cluster = model, executor, first_cluster
        if data.weights is not None and not data.weights.all():
            data = data.take(np.flatnonzero(data.weights))
        self.counted = _sample(data, max(_COUNTED_CELLS // model.mixture.p, _SHOWN_ROWS))
        self.shown = _sample(self.counted, _SHOWN_ROWS)

    def showing(self, rows: Block) -> "ModelView":
        return ModelView(self.model, rows, self.executor, self.first_cluster)

    def worded(self, text: str) -> str:
        return text if self.first_cluster else in_python(text)

    def cluster_name(self, k: int) -> str:
        classes = self.model.classes or ()
        return f"{k + self.first_cluster}" + (f" ({classes[k]})" if k < len(classes) else "")

    @cached_property
    def _scored(self) -> Scored:
        rows = self.shown.rows
        joint = log_joint(self.executor, self.model.mixture, rows, _POINTS)
        return normalised(Block(rows), Scores(joint, np.zeros(len(rows))))

    @cached_property
    def clusters(self) -> Integers:
        """Of the rows that are shown. A row of known class stays in it."""
        likeliest, labels = self._scored.posterior.argmax(axis=1), self.shown.labels
        return np.asarray(likeliest if labels is None else np.where(labels < 0, likeliest, labels))

    @cached_property
    def outlier_scores(self) -> Array:
        return OutlierScorer(self.executor, self.model.mixture)(self._scored)

    @cached_property
    def axes(self) -> list[Axis]:
        return [self._axis(column) for column in range(self.model.mixture.p)]

    def _axis(self, column: int) -> Axis:
        """The column's range, less any wild values that would squeeze the rest into a corner."""
        name, mixture = shortened(self.model.column_labels[column]), self.model.mixture
        values = self.counted.rows[:, column]
        values = values[~np.isnan(values)]
        if not len(values) or values.min() == values.max():
            mu, width = mixture.mu[:, column], 3 * np.sqrt(mixture.omega_diagonal[:, column])
            return Axis.around(name, np.concatenate([mu - width, mu + width, values[:1]]))
        low, high = np.quantile(values, [0.02, 0.98])
        # However small and far a cluster is, it is no wild value.
        low, high = min(low, *mixture.mu[:, column]), max(high, *mixture.mu[:, column])
        reach = 1.5 * (high - low) or np.inf
        return Axis.around(name, values[(low - reach <= values) & (values <= high + reach)])

    def separating_columns(self, count: int) -> list[int]:
        """The columns that tell the clusters apart, best first.

        This is forward selection by Wilks' lambda, so a column that repeats an earlier one adds
        nothing. Values are clipped to the axes, and a hole counts as the column's mean.
        """
        p = self.model.mixture.p
        low, high = np.array([(axis.low, axis.high) for axis in self.axes]).T
        rows = np.clip((self.shown.rows - low) / (high - low), 0, 1)
        means = np.nansum(rows, axis=0) / np.maximum((~np.isnan(rows)).sum(axis=0), 1)
        total = np.nan_to_num(rows - means)
        within = total.copy()
        for k in np.unique(self.clusters):
            within[self.clusters == k] -= total[self.clusters == k].mean(axis=0)
        chosen: list[int] = []
        for _ in range(min(count, p)):
            ratios = ((within**2).sum(axis=0) + 1e-9) / ((total**2).sum(axis=0) + 1e-9)
            ratios[chosen] = np.inf
            chosen.append(best := int(ratios.round(9).argmin()))
            for left in total, within:
                column = left[:, best].copy()
                left -= np.outer(column, column @ left / (column @ column + 1e-300))
        return chosen


def _sample(data: Block, size: int) -> Block:
    if len(data) <= size:
        return data
    return data.take(np.sort(np.random.default_rng(0).choice(len(data), size, replace=False)))
