"""The scikit-learn estimator."""

import math
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import ConvergenceWarning

from em_coordinator.data.dataset import are_own_names
from em_coordinator.engine import fit as engine
from em_coordinator.engine import predict
from em_coordinator.engine.predict import Question
from em_coordinator.fitting.uncertainty.result import USUAL_LEVEL
from em_coordinator.model.file import candidate_entries, read_model, to_json
from em_coordinator.model.model import Model
from em_coordinator.reading.arrays import checked_weights, vector_of
from em_coordinator.reading.markers import position_among
from em_coordinator.results.atomic import atomic_file
from em_shared import quantiles
from em_shared.arrays import Array, Integers
from em_shared.distribution import draw
from em_shared.errors import InputError
from em_shared.families import Skew
from em_shared.messages import in_python, listed
from em_shared.mixture import Mixture
from em_shared.steps.iterates import StopReason
from multinode_em._attributes import FittedAttributes, FittedState
from multinode_em._errors import FitWarning, in_python_words, warn, warn_of_ridge
from multinode_em._inputs import given_data, is_dask, lazily, rows_for
from multinode_em._parameters import (
    place_of,
    settings_of,
    start_of,
    threads_of,
    watcher_of,
)
from multinode_em._samples import Assignments, assignments_of, by_sample, is_by_sample
from multinode_em._summary import summary_of
from multinode_em._table import Table, as_table, columns_for, for_every_row, is_anndata, read_table
from multinode_em._values import FileName, Seed, seed_of, whole


class FiniteMixture(FittedAttributes, DensityMixin, BaseEstimator):  # type: ignore[misc]
    """A mixture of skewed, heavy-tailed distributions, fitted by EM.

    It is the fit of `em-coordinator fit`, with the same result for the same seed. Clusters count
    from 0. A list for `n_components`, `family`, `skew_rank` or `covariance_type` fits every
    combination and keeps the best by `criterion`.

    Parameters
    ----------
    n_components : int, several, or None
        None takes the number from the start or the labels, or else searches upward.
    family : str or several
        normal, t, cauchy, skew-normal, skew-t, unrestricted-skew-normal, unrestricted-skew-t,
        cfusn or cfust.
    covariance_type : str or several
        The form of sigma: full, tied, diag, spherical, any of mclust's 14 names, or all.
    skew_rank : int, several, or "auto"
        The columns of delta for cfust and cfusn. The default is the number of columns. "auto"
        searches upward from 1.
    criterion : bic, icl or aic
    nu : float
        Hold the degrees of freedom at this value.
    fixed : some of weight, mu, sigma, delta and nu
        Hold these at their starting values.
    missing : use, drop or error
        What becomes of a row with NaN in it.
    reg_covar : float
        Variance added to every column. The default adds none, unless the rows are flat in some
        direction: it then adds 1e-6 and warns. 0 refuses such rows.
    prior : bool or float
        Shrink each sigma towards the pooled one, by this many imaginary rows. True is p + 2.
    init : a fitted FiniteMixture, or the path of a model.json
        Start there, with no race. Give its family too.
    weights_init, means_init, precisions_init : arrays
        Start from these, shaped as for GaussianMixture.
    warm_start : bool
        Start from the last fit.
    n_init, burn_in : int
        The starts in the race, and the iterations of each.
    init_params : str
        Accepted from GaussianMixture's callers. The race always mixes its kinds of start.
    random_state : int, Generator or RandomState
        Without one, fits use the seed 0 and `sample` gives new rows each time.
    max_iter : int
        0 only evaluates the start.
    tol : float
        In units of the total log-likelihood; 0 runs every iteration.
    stop : aitken, likelihood or parameters
    accelerate : bool
        False gives plain EM.
    n_points : int
        Points a row in the sampled integral, when skew_rank is 4 or more.
    n_blocks, split : int; rows or components
        How the work is cut up.
    n_jobs : int
        Threads. The default is the physical cores.
    workers, coordinator : addresses; an address
        Fit on these workers, or on this coordinator service.
    wait_seconds, token_file, tls_cert, tls_key, tls_ca
        How long to wait for them, and the credentials.
    verbose, verbose_interval : int
        Print each stage, and every so many iterations.
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "error"
        return tags

    def fit(
        self,
        X: Any,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
        init_labels: ArrayLike | None = None,
    ) -> Self:
        """Fit to an array, a pandas, polars or Arrow table, a `Table`, an AnnData or Dask's.

        `y` is ignored. `sample_weight` acts as repeat counts. `labels` are known classes, with
        None, NaN or -1 where there is none. `init_labels` is a partition to start from.
        After an interrupt, the estimator holds the best model so far.
        """
        with in_python_words():
            flatness = self._fit(as_table(X), sample_weight, labels, init_labels)
        warn_of_ridge(flatness)
        is_unfinished = not self.converged_ and self.max_iter
        texts = list(self._model.record.warnings or ())
        if is_unfinished and not self.tol and self.stop_reason_ == StopReason.MAX_ITER:
            texts.insert(0, f"With tol=0, the fit ran all of its {self.n_iter_} iterations.")
        for number, each in enumerate(texts):  # If the fit is unfinished, the first says so.
            warn(each, ConvergenceWarning if is_unfinished and not number else FitWarning)
        return self

    def fit_predict(
        self,
        X: Any,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
        init_labels: ArrayLike | None = None,
    ) -> Any:
        """`fit`, and then `predict`."""
        return self.fit(X, y, sample_weight, labels=labels, init_labels=init_labels).predict(X)

    def predict(self, X: Any) -> Any:
        """(n,) the likeliest cluster of each row. Here and below, Dask's X gives a lazy result."""
        return self._answer(predict.clusters, X)

    def predict_proba(self, X: Any) -> Any:
        """(n, g) the posterior probabilities."""
        return self._answer(predict.posteriors, X)

    def predict_class(self, X: Any) -> Any:
        """(n,) the one of `classes_` that `predict` stands for; None for a cluster of no class."""
        classes, unnamed = self.classes_, self.n_components_ - len(self.classes_)
        names = np.array([*classes, *[None] * unnamed], dtype=object) if unnamed else classes
        return self._answer(lambda *task: names[predict.clusters(*task)], X)

    def score_samples(self, X: Any) -> Any:
        """(n,) the log-density of each row, in the columns that it has."""
        return self._answer(predict.log_densities, X)

    def outlier_score(self, X: Any) -> Any:
        """(n,) the chance that a row drawn from the model has a higher density than this one."""
        return self._answer(partial(predict.outlier_scores, self._model.mixture, {}), X)

    def impute(self, X: Any) -> Any:
        """(n, p) the rows, with each NaN replaced by its conditional mean."""
        return self._answer(predict.imputations, X)

    def assign(self, X: Any, write_fcs: FileName | None = None) -> Assignments:
        """Every row's cluster, and the tables by sample, of a `Table` or what `read_table` takes.

        `write_fcs` is a folder for copies of its FCS files, with the cluster as a new channel.
        """
        return assignments_of(
            self, X if isinstance(X, Table) else read_table(X, like=self), write_fcs
        )

    def score(self, X: Any, y: object = None, sample_weight: ArrayLike | None = None) -> float:
        """The mean log-density of the rows."""
        total, count = self._totals(predict.log_densities, X, sample_weight)
        return total / count

    def aic(self, X: Any, sample_weight: ArrayLike | None = None) -> float:
        """Akaike's criterion on these rows. For all three criteria, lower is better."""
        total, _ = self._totals(predict.log_densities, X, sample_weight)
        return 2 * self.n_parameters_ - 2 * total

    def bic(self, X: Any, sample_weight: ArrayLike | None = None) -> float:
        total, count = self._totals(predict.log_densities, X, sample_weight)
        return self.n_parameters_ * math.log(count) - 2 * total

    def icl(self, X: Any, sample_weight: ArrayLike | None = None) -> float:
        """BIC with a penalty for rows whose cluster is uncertain."""
        total, count = self._totals(predict.classified_log_densities, X, sample_weight)
        return self.n_parameters_ * math.log(count) - 2 * total

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> tuple[Array, Integers]:
        """(n, p) random rows and the cluster of each. The seed is by default the estimator's."""
        seed = seed_of(self.random_state if random_state is None else random_state)
        size = whole("n_samples", n_samples, 1)
        return draw(self._model.mixture, size, np.random.default_rng(seed))

    def cdf(self, x: ArrayLike, column: int | str | None = None) -> Any:
        """The mixture's P(Y ≤ x) in one column, which need be named only if it has several.

        Like the parameters, x is on the scale of the fitted rows: after any transform.
        """
        return quantiles.cdf(self._law_of(column), x)

    def sf(self, x: ArrayLike, column: int | str | None = None) -> Any:
        """P(Y > x), which keeps its digits in the upper tail."""
        return quantiles.sf(self._law_of(column), x)

    def ppf(self, q: ArrayLike, column: int | str | None = None) -> Any:
        """The inverse of `cdf`, so its values are after any transform too."""
        return quantiles.ppf(self._law_of(column), q)

    def isf(self, q: ArrayLike, column: int | str | None = None) -> Any:
        """The inverse of `sf`."""
        return quantiles.isf(self._law_of(column), q)

    @property
    def candidates_(self) -> list[dict[str, Any]]:
        """After a search, a record of each candidate. Its "model" is a FiniteMixture, or None."""
        records = self._model.record.worded(in_python).candidates or ()
        models = self._fitted.candidates or [None] * len(records)
        return [
            candidate_entries(record)
            | {"model": model and self._holding(replace(self._fitted, model=model, candidates=()))}
            for record, model in zip(records, models, strict=True)
        ]

    def intervals(
        self,
        X: Any,
        level: float = USUAL_LEVEL,
        bootstrap: int | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        labels: ArrayLike | None = None,
    ) -> list[dict[str, Any]]:
        """Each parameter's standard error and interval. The rows are those of the fit.

        They come from the observed information, or from so many `bootstrap` replicates.
        """
        from multinode_em._uncertainty import intervals_of

        return intervals_of(self, X, level, bootstrap, sample_weight, labels).entries(True)

    def summary(
        self,
        X: Any = None,
        level: float | None = None,
        bootstrap: int | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        labels: ArrayLike | None = None,
    ) -> str:
        """What was found, the main parameters, the candidates and any warnings, for printing.

        Given the rows of the fit, it also shows what `intervals` finds for the same arguments.
        """
        if X is None and (bootstrap is not None or level is not None):
            raise InputError("Intervals need the rows of the fit. Give X.")
        if X is None:
            return summary_of(self._model)
        from multinode_em._uncertainty import intervals_of

        found = intervals_of(self, X, level, bootstrap, sample_weight, labels)
        return summary_of(self._model, found)

    def report(
        self,
        path: FileName,
        X: Any,
        *,
        truth: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        intervals: bool = False,
        level: float | None = None,
        bootstrap: int | None = None,
        labels: ArrayLike | None = None,
    ) -> None:
        """Write the HTML report of these rows. `truth` are known classes to compare with.

        With `intervals`, or a `level` or `bootstrap`, it shows what the method `intervals` finds.
        """
        from multinode_em._pictures import write_report
        from multinode_em._uncertainty import intervals_of

        found = None
        if intervals or bootstrap is not None or level is not None:
            found = intervals_of(self, X, level, bootstrap, sample_weight, labels)
        write_report(self, Path(path), X, truth, sample_weight, repr(self), found)

    def save(self, path: FileName) -> None:
        """Write the model.json that the commands read and write."""
        save_model(self._model, path)

    @classmethod
    def load(cls, path: FileName) -> Self:
        """The fitted estimator of a model.json."""
        model = replace(read_model(Path(path)), tree=None)
        return cls._holding(FittedState(model, are_own_names(model.columns)))

    @classmethod
    def _holding(cls, state: FittedState) -> Self:
        model = state.model
        estimator = cls(
            model.mixture.g,
            family=model.family.name,
            covariance_type=model.constraints.form.name,
            skew_rank=model.mixture.q if model.family.skew is Skew.FREE else None,
        )
        estimator._adopt(state)
        return estimator

    def _fit(self, X: Any, sample_weight: Any, labels: Any, init_labels: Any) -> str:
        """Gives a warning, if the rows needed a ridge. A failure leaves the earlier fit whole."""
        last = self._model if self.warm_start and self.__sklearn_is_fitted__() else None
        start, settings, mends = start_of(self, last), settings_of(self), self.reg_covar is None
        dataset, named, values = given_data(X, self._missing, sample_weight, labels, init_labels)
        if last is not None:
            dataset = replace(dataset, partition=None)  # it started the first fit only
        if isinstance(start, Model) and isinstance(X, Table) and (at := columns_for(start, X)):
            start = replace(start, columns=tuple(X.columns[j] for j in at))

        def adopt(fitted: engine.Fitted) -> None:
            classes = values if fitted.model.classes == dataset.classes else None
            self._adopt(FittedState(fitted.model, named, classes, fitted.candidates))
            if isinstance(X, Table):
                X._study = fitted.model.study

        try:
            with place_of(self, dataset.rows) as place:
                fitted = engine.fit(
                    dataset,
                    settings,
                    place,
                    start,
                    mends_flatness=mends,
                    threads=threads_of(self.n_jobs),
                    watch=watcher_of(self),
                )
        except engine.FitInterrupted as stop:
            if stop.fitted is not None:
                adopt(stop.fitted)
            raise KeyboardInterrupt from None
        adopt(fitted)
        return fitted.flatness

    def _law_of(self, column: int | str | None) -> Mixture:
        model, p = self._model, self.n_features_in_
        at = 0 if column is None and p == 1 else column
        if isinstance(column, str):
            at = position_among(column, model.columns, model.markers)
        if not isinstance(at, Integral) or not -p <= int(at) < p:
            raise InputError(
                f"column is {column!r}. Give the position or the name of one of the model's "
                f"columns: {listed(model.column_labels)}."
            )
        return model.mixture.marginal(np.array([at]))

    def _answer(self, question: Question, X: Any) -> Any:
        mixture = self._model.mixture
        if is_anndata(X):
            table = read_table(X, like=self)
            return for_every_row(self._answer(question, table), table.source_rows, len(X.obs))
        if is_by_sample(self._model, X):
            return by_sample(self, question, X)
        if is_dask(X):
            return lazily(self, question, X, self._missing)
        return question(mixture, rows_for(self, X, self._missing), threads_of(self.n_jobs))

    def _totals(
        self, question: Question, X: Any, sample_weight: ArrayLike | None
    ) -> tuple[float, float]:
        """The weighted sum of the answers, and the weight of the rows that hold any value."""

        def counted(mixture: Mixture, rows: Array, threads: int | None) -> Array:
            return np.column_stack([question(mixture, rows, threads), ~np.isnan(rows).all(axis=1)])

        pairs = self._answer(counted, X := as_table(X, self))
        if is_dask(X) and sample_weight is None:
            total, count = pairs.sum(axis=0).compute()
        else:
            pairs = np.asarray(pairs)
            weights = X.weights if isinstance(X, Table) else None
            if sample_weight is not None:
                weights = checked_weights(vector_of("sample_weight", sample_weight, len(pairs)))
            total, count = pairs.sum(axis=0) if weights is None else weights @ pairs
        if not count:
            raise InputError("Every row of X is empty, or has a weight of zero. Give others.")
        return float(total), float(count)


def save_model(model: Model, path: FileName) -> None:
    with in_python_words(), atomic_file(Path(path)) as staged:
        staged.write_text(to_json(model), encoding="utf-8")
