"""A start of which only some parts are given, as GaussianMixture takes them."""

from dataclasses import dataclass, replace

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.fittable import check_enough
from em_coordinator.data.rows import HeldRows, gather
from em_coordinator.data.subsets import RandomRows
from em_coordinator.fitting.settings import ModelSpec, Settings
from em_coordinator.fitting.starts import START_ROWS
from em_shared.arrays import Array, positive_definite, shaped, symmetrised
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.families import Constraints
from em_shared.mixture import Mixture, Shape


@dataclass(frozen=True, eq=False)
class Guess:
    """Finite arrays of any shape: the right ones are known only with the data."""

    weights: Array | None = None
    means: Array | None = None
    precisions: Array | None = None  # compact, for the form of sigma

    def completed(self, dataset: Dataset, settings: Settings) -> Mixture:
        """What is left open comes from the rows nearest each mean, or else from k-means."""
        if not settings.is_single:
            raise InputError(
                "weights_init, means_init and precisions_init give the start of one model. "
                "Give one n_components, family and covariance_type."
            )
        rows = dataset.rows
        (spec,) = settings.specs(settings.least_g, rows.facts.p)
        check_enough(rows.facts.n - rows.facts.n_weightless, spec.shape.g)
        chosen = RandomRows(rows.facts, START_ROWS, settings.seed)
        block = rows.block if isinstance(rows, HeldRows) else gather(rows, chosen)
        start, (g, p, _) = self._from_rows(block, spec, settings.seed), spec.shape
        if self.weights is not None:
            weights = shaped("weights_init", self.weights, (g,))
            if weights.min() <= 0 or abs(weights.sum() - 1) > 1e-6:
                raise InputError(f"weights_init is {weights}. Make them positive, with a sum of 1.")
            start = replace(start, weights=weights / weights.sum())
        if self.precisions is not None:
            form = spec.constraints.form
            given = shaped("precisions_init", self.precisions, form.reduced(start.sigma).shape)
            if start.is_compact and given.min() > 0:
                return replace(start, sigma=np.ones((g, p)) / given.reshape(g, -1))
            matrices = positive_definite("precisions_init", form.expanded(given, g, p))
            start = replace(start, sigma=symmetrised(np.linalg.inv(matrices).astype(np.float64)))
        return start

    def _from_rows(self, block: Block, spec: ModelSpec, seed: int) -> Mixture:
        from em_shared.steps.initial import from_partition
        from em_shared.steps.partitions import Partitions, agreeing_with_labels

        rows, (g, p, q) = block.rows, spec.shape
        if (holes := np.isnan(rows)).any():
            # An empty column is refused later, by name.
            rows = np.where(holes, np.nanmedian(np.where(holes.all(axis=0), 0, rows), axis=0), rows)
        centres = None if self.means is None else shaped("means_init", self.means, (g, p))
        if centres is None:
            clusters = Partitions(Block(rows)).numbered(g, seed, 0, may_sphere=False)[0]
            clusters = agreeing_with_labels(clusters, block, g)
        else:
            scale = np.where((spread := rows.std(axis=0)) > 0, spread, 1)
            clusters = np.argmin([(((rows - c) / scale) ** 2).sum(axis=1) for c in centres], axis=0)
        weights = np.ones(len(rows)) if block.weights is None else block.weights
        counts, parts = np.bincount(clusters, weights, g), []
        constraints = Constraints(spec.constraints.family)
        for k in range(g):
            # A mean that no row is nearest to takes the spread of them all.
            members = (clusters == k) | (counts[k] == 0)
            part = from_partition(
                rows,
                weights,
                members - 1,
                Shape(1, p, q),
                constraints,
                spec.nu,
                None,
                spec.is_compact,
            )
            if centres is not None:
                shift = centres[k] - np.average(rows, 0, weights * members)
                part = replace(part, mu=part.mu + shift if q else centres[k : k + 1])
            parts.append(part)
        shares = np.maximum(counts, weights.mean())
        return replace(Mixture.join(parts), weights=shares / shares.sum())
