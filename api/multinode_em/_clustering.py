"""The scikit-learn estimator that finds clusters."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.exceptions import NotFittedError

from em_coordinator.data.dataset import are_own_names
from em_coordinator.engine import predict
from em_coordinator.engine.cluster import cluster
from em_coordinator.engine.fit import FitInterrupted, Fitted
from em_coordinator.engine.plans import ClusterSettings
from em_coordinator.fitting.outliers import FAR
from em_coordinator.grouping.tree import Tree
from em_coordinator.model.file import read_model
from em_coordinator.model.model import Model
from em_coordinator.report.findings import findings
from em_shared.arrays import Array, Integers
from em_shared.errors import InputError
from em_shared.messages import in_python
from multinode_em._attributes import FittedState
from multinode_em._errors import in_python_words, warn, warn_of_ridge
from multinode_em._estimator import FiniteMixture, save_model
from multinode_em._inputs import given_data, is_dask
from multinode_em._parameters import place_of, settings_of, threads_of, watcher_of
from multinode_em._samples import Assignments
from multinode_em._table import Table, as_table
from multinode_em._values import FileName, Seed, optional_whole, whole

_COPIED_CELLS = 10_000_000  # A larger X is kept for `recut` as it is, and must not be changed.


class MixtureClustering(ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """Clusters that are groups of a mixture's components, as from `em-coordinator cluster`.

    With no parameter it chooses the mixture and the number of clusters. Clusters count from 0, by
    falling size.

    Parameters
    ----------
    n_clusters : int
        By default, the groups that clear valleys in the density keep apart.
    n_components, family, covariance_type, skew_rank, criterion, nu, prior, reg_covar, max_iter
        Override a choice, with the meanings that they have for FiniteMixture. But there is always
        a ridge, so a reg_covar of 0 leaves it to the data.
    missing, random_state, n_jobs, workers, coordinator, wait_seconds, token_file, tls_cert,
    tls_key, tls_ca, verbose
        As for FiniteMixture.
    """

    labels_: Any
    _rows: Any

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        n_components: int | Iterable[int] | None = None,
        family: str | Iterable[str] = "normal",
        covariance_type: str | Iterable[str] | None = None,
        skew_rank: int | Iterable[int] | str | None = None,
        criterion: str = "bic",
        nu: float | None = None,
        prior: bool | float = True,
        reg_covar: float | None = None,
        max_iter: int | None = None,
        missing: str = "use",
        random_state: Seed = 0,
        n_jobs: int | None = None,
        workers: str | Iterable[str] | None = None,
        coordinator: str | None = None,
        wait_seconds: float = 30.0,
        token_file: FileName | None = None,
        tls_cert: FileName | None = None,
        tls_key: FileName | None = None,
        tls_ca: FileName | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_components = n_components
        self.family = family
        self.covariance_type = covariance_type
        self.skew_rank = skew_rank
        self.criterion = criterion
        self.nu = nu
        self.prior = prior
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.missing = missing
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.workers = workers
        self.coordinator = coordinator
        self.wait_seconds = wait_seconds
        self.token_file = token_file
        self.tls_cert = tls_cert
        self.tls_key = tls_key
        self.tls_ca = tls_ca
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "error"
        return tags

    def fit(self, X: Any, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """X is as for FiniteMixture. After an interrupt, it holds the best clusters so far."""
        X = as_table(X)
        with in_python_words():
            unset = [k for k in ("covariance_type", "max_iter") if getattr(self, k) is None]
            given = {k: v for k, v in self.get_params().items() if k not in ("n_clusters", *unset)}
            like = FiniteMixture(None).set_params(**given)
            dataset, named, _ = given_data(X, like._missing, sample_weight, None, None)
            try:
                with place_of(like, dataset.rows) as place:
                    fitted = cluster(
                        dataset,
                        self._settings(like),
                        place,
                        threads=threads_of(self.n_jobs),
                        watch=watcher_of(like),
                    )
            except FitInterrupted as stop:
                if stop.fitted is not None:
                    self._adopt(stop.fitted, named)
                raise KeyboardInterrupt from None
        self._adopt(fitted, named)
        if isinstance(X, Table):
            X._study = fitted.model.study
        is_small = not is_dask(X) and dataset.rows.facts.n * len(dataset.columns) <= _COPIED_CELLS
        self._rows = copy.deepcopy(X) if is_small and not isinstance(X, Table) else X
        if fitted.scored is None or is_dask(X) or dataset.rows.facts.n != _num_rows(X):
            self.labels_ = self.predict(X)
        else:
            grouped = (each.grouped(self.component_clusters_) for each in fitted.scored)
            self.labels_ = np.concatenate([each.posterior.argmax(axis=1) for each in grouped])
        warn_of_ridge(fitted.flatness)
        for text in fitted.model.record.warnings or ():
            warn(text)
        return self

    def predict(self, X: Any) -> Any:
        """(n,) the likeliest cluster of each row."""
        return self._scorer._answer(partial(predict.grouped_clusters, self.component_clusters_), X)

    def predict_proba(self, X: Any) -> Any:
        """(n, clusters) the posterior probabilities."""
        question = partial(predict.grouped_posteriors, self.component_clusters_)
        return self._scorer._answer(question, X)

    def outlier_score(self, X: Any) -> Any:
        """(n,) the chance that a row drawn from the mixture has a higher density than this one."""
        return self._scorer.outlier_score(X)

    def is_far(self, X: Any) -> Any:
        """(n,) whether each row lies far from every cluster."""
        return self.outlier_score(X) > FAR

    def assign(self, X: Any, write_fcs: FileName | None = None) -> Assignments:
        """Every row's cluster, and the tables by sample, as for FiniteMixture."""
        return self._scorer.assign(X, write_fcs)

    def recut(self, n_clusters: int) -> Self:
        """A new estimator with so many clusters. Nothing is fitted again.

        Its `labels_` are of the X of `fit`. A pickle leaves that X out, and its recuts have none.
        """
        with in_python_words():
            model = self._model.recut(whole("n_clusters", n_clusters, 1))
        other = copy.copy(self)
        other.n_clusters, other._whole = n_clusters, model
        other.__dict__.pop("labels_", None)
        if hasattr(self, "_rows"):
            other._rows, other.labels_ = self._rows, other.predict(self._rows)
        return other

    def summary(self) -> str:
        """What was found and what was chosen, in sentences."""
        return in_python(" ".join(findings(self._model)))

    def report(
        self,
        path: FileName,
        X: Any,
        *,
        truth: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> None:
        """Write the HTML report of these rows. `truth` are known classes to compare with."""
        from multinode_em._pictures import write_report

        write_report(self._scorer, Path(path), X, truth, sample_weight, repr(self))

    def save(self, path: FileName) -> None:
        """Write the model.json that the commands read and write."""
        save_model(self._model, path)

    @classmethod
    def load(cls, path: FileName) -> Self:
        """The fitted estimator of a model.json. It has no `labels_`."""
        if (model := read_model(Path(path))).tree is None:
            raise InputError(f"{str(path)!r} has no tree of clusters. Use FiniteMixture.load.")
        found = cls(None if model.tree.count == model.tree.suggested else model.tree.count)
        found._adopt(Fitted(model, ()), are_own_names(model.columns))
        return found

    @property
    def n_clusters_(self) -> int:
        return self._tree.count

    @property
    def other_n_clusters_(self) -> list[int]:
        """Other numbers that the data supports."""
        return self._tree.alternatives

    @property
    def component_clusters_(self) -> Integers:
        """(g,) the cluster of each component of `mixture_`."""
        return self._model.component_clusters.copy()

    @property
    def linkage_(self) -> Array:
        """(g - 1, 4) the tree over the components, in SciPy's form."""
        return self._tree.linkage.copy()

    @property
    def n_iter_(self) -> int:
        return self.mixture_.n_iter_

    def _settings(self, like: FiniteMixture) -> ClusterSettings:
        count = optional_whole("n_clusters", self.n_clusters, 1)
        settings = settings_of(like)
        forms = () if self.covariance_type is None else settings.forms
        max_iter = None if self.max_iter is None else settings.max_iter
        return ClusterSettings(settings, count, forms, max_iter)

    def _adopt(self, fitted: Fitted, named: bool) -> None:
        self._whole = fitted.model
        state = FittedState(replace(fitted.model, tree=None), named, None, fitted.candidates)
        self.mixture_ = FiniteMixture._holding(state)
        self.mixture_.set_params(missing=self.missing, n_jobs=self.n_jobs)
        for name in "labels_", "_rows", "feature_names_in_":
            self.__dict__.pop(name, None)
        self.__dict__.update({k: v for k, v in vars(self.mixture_).items() if k.endswith("_in_")})

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k != "_rows"}

    @property
    def _model(self) -> Model:
        if not hasattr(self, "_whole"):
            raise NotFittedError("This MixtureClustering is not fitted yet. Call `fit` or `load`.")
        return self._whole

    @property
    def _tree(self) -> Tree:
        assert self._model.tree is not None
        return self._model.tree

    @property
    def _scorer(self) -> FiniteMixture:
        """The mixture with its tree, and with the parameters that this estimator has now."""
        model, scorer = self._model, copy.copy(self.mixture_)
        scorer._adopt(replace(scorer._fitted, model=model))
        scorer.missing, scorer.n_jobs = self.missing, self.n_jobs
        return scorer


def _num_rows(X: Any) -> int:
    return len(X if hasattr(X, "__len__") else np.asarray(X))
