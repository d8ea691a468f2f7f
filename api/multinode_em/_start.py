"""The starting parameters that an estimator's settings give."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from em_coordinator.fitting.options import FitOptions
from em_coordinator.results.model_file import Model, read_model
from em_shared.arrays import Array, diagonal_matrices, symmetrised
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.families import Constraints, Covariance
from em_shared.mixture import Mixture
from multinode_em._inputs import are_own
from multinode_em._values import listed, numbers, positive_definite

if TYPE_CHECKING:
    from multinode_em._estimator import FiniteMixture


def earlier_model(estimator: "FiniteMixture") -> Model | None:
    """The model of `warm_start` or of `init`."""
    init = estimator.init
    if estimator.warm_start and estimator.__sklearn_is_fitted__():
        lists = estimator.n_components, estimator.family, estimator.covariance_type
        if any(len(listed(each)) > 1 for each in lists):
            raise InputError(
                "warm_start goes on with one model. Give one n_components, family and "
                "covariance_type, such as those that were chosen."
            )
        return estimator._model
    if init is None:
        return None
    if isinstance(init, str) or hasattr(init, "__fspath__"):
        return read_model(init)
    try:
        model: Model = init._model
    except (NotFittedError, AttributeError):
        raise InputError(
            "init is neither a fitted FiniteMixture nor the path of a model.json. `clone` undoes "
            "a fit, so in a search or a pipeline give the path, or FrozenEstimator(model)."
        ) from None
    return model


def in_order(model: Model, columns: Sequence[str]) -> Mixture:
    """The model's mixture over these columns, matched by name if both sides have names."""
    if not (are_own(columns) and are_own(model.columns)):
        return model.mixture
    if sorted(columns) != sorted(model.columns):
        raise InputError(
            f"X has the columns {list(columns)}, but the start has {list(model.columns)}. "
            "Give the same columns, or start afresh."
        )
    return model.mixture.marginal(np.array([model.columns.index(name) for name in columns]))


def has_parts(estimator: "FiniteMixture") -> bool:
    parts = estimator.weights_init, estimator.means_init, estimator.precisions_init
    return any(part is not None for part in parts)


def from_parts(estimator: "FiniteMixture", data: Block, options: FitOptions) -> Mixture:
    """GaussianMixture's weights_init, means_init and precisions_init.

    What they leave open comes from the rows nearest each mean, or else from k-means.
    """
    from em_shared.steps.initial import from_partition
    from em_shared.steps.partitions import agreeing_with_labels, partition

    rows, g, p = data.rows, options.g, data.rows.shape[1]
    if (holes := np.isnan(rows)).any():
        # An empty column is refused later, by name.
        rows = np.where(holes, np.nanmedian(np.where(holes.all(axis=0), 0, rows), axis=0), rows)
    centres = None
    if estimator.means_init is None:
        clusters = partition(rows, g, 0, np.random.default_rng(options.seed))
        clusters = agreeing_with_labels(clusters, data, g)
    else:
        centres = numbers("means_init", estimator.means_init, (g, p))
        scale = np.where((spread := rows.std(axis=0)) > 0, spread, 1)
        clusters = np.argmin([(((rows - c) / scale) ** 2).sum(axis=1) for c in centres], axis=0)
    weights = np.ones(len(rows)) if data.weights is None else data.weights
    counts, parts = np.bincount(clusters, weights, g), []
    shape, constraints = (1, options.skew_rank(p)), Constraints(options.family)
    for k in range(g):
        # A mean that no row is nearest to takes the spread of them all.
        members = (clusters == k) | (counts[k] == 0)
        part = from_partition(rows, weights, members - 1, shape, constraints, options.held_nu)
        if centres is not None:
            shift = centres[k] - np.average(rows, 0, weights * members)
            part = replace(part, mu=part.mu + shift if part.q else centres[k : k + 1])
        parts.append(part)
    shares = np.maximum(counts, weights.mean())
    if estimator.weights_init is not None:
        shares = numbers("weights_init", estimator.weights_init, (g,))
        if shares.min() <= 0 or abs(shares.sum() - 1) > 1e-6:
            raise InputError(f"weights_init is {shares}. Make them positive, with a sum of 1.")
    start = replace(Mixture.join(parts), weights=shares / shares.sum())
    if estimator.precisions_init is None:
        return start
    return replace(start, sigma=_scales(estimator.precisions_init, options.covariance, g, p))


def _scales(precisions: ArrayLike, form: Covariance, g: int, p: int) -> Array:
    shape = {"full": (g, p, p), "tied": (p, p), "diag": (g, p), "spherical": (g,)}[form]
    given = numbers("precisions_init", precisions, shape)
    if form in (Covariance.DIAG, Covariance.SPHERICAL):
        given = diagonal_matrices(given.reshape(g, -1) * np.ones(p))
    matrices = positive_definite("precisions_init", given * np.ones((g, 1, 1)))
    return symmetrised(np.asarray(np.linalg.inv(matrices), dtype=np.float64))
