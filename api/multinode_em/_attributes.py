"""The fitted attributes of `FiniteMixture`. Each is a copy, read from the one model."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import NotFittedError

from em_coordinator.model.model import Model
from em_shared import distribution
from em_shared.arrays import Array, cholesky, lower_inverse
from em_shared.forms import FULL, Form
from em_shared.messages import in_python
from multinode_em._distribution import cfust
from multinode_em._parameters import Parameters

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class FittedState:
    model: Model
    named: bool  # whether X had names of its own
    classes: NDArray[Any] | None = None  # as the caller wrote them; the model has them as text
    candidates: tuple[Model | None, ...] = ()  # one for each of the record's candidates


class FittedAttributes(Parameters):
    n_features_in_: int
    feature_names_in_: NDArray[np.object_]
    _state: FittedState

    def _adopt(self, state: FittedState) -> None:
        self._state, self.n_features_in_ = state, len(state.model.columns)
        if state.named:
            self.feature_names_in_ = np.array(state.model.columns, dtype=object)
        else:
            vars(self).pop("feature_names_in_", None)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_state")

    @property
    def _fitted(self) -> FittedState:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                "This FiniteMixture is not fitted yet. Call `fit` or `load` first."
            )
        return self._state

    @property
    def _model(self) -> Model:
        return self._fitted.model

    @property
    def n_components_(self) -> int:
        return self._model.mixture.g

    @property
    def family_(self) -> str:
        return self._model.family.name

    @property
    def covariance_type_(self) -> str:
        return self._model.constraints.form.name

    @property
    def weights_(self) -> Array:
        """(g,)"""
        return self._model.mixture.weights.copy()

    @property
    def locations_(self) -> Array:
        """(g, p) mu."""
        return self._model.mixture.mu.copy()

    @property
    def scales_(self) -> Array:
        """(g, p, p) sigma."""
        return self._model.mixture.full_sigma.copy()

    @property
    def skews_(self) -> Array:
        """(g, p, q) delta."""
        return self._model.mixture.delta.copy()

    @property
    def dofs_(self) -> Array:
        """(g,) nu; inf for normal tails."""
        return self._model.mixture.nu.copy()

    @property
    def distributions_(self) -> list[cfust]:
        """Each component by itself."""
        return [
            cfust(*each) for each in zip(*self._model.mixture.expanded().arrays[1:], strict=True)
        ]

    @property
    def means_(self) -> Array:
        """(g, p) the true means; NaN for a component with nu <= 1."""
        return distribution.means(self._model.mixture)

    @property
    def covariances_(self) -> Array:
        """(g, p, p) the true covariances; NaN for a component with nu <= 2.

        For the normal family the shape follows `covariance_type`, as in GaussianMixture.
        """
        return self._reduced(self._covariances())

    @property
    def precisions_(self) -> Array:
        """The inverses of `covariances_`."""
        roots = self._precision_roots()
        return self._reduced(roots**2 if roots.ndim == 2 else roots @ roots.mT)

    @property
    def precisions_cholesky_(self) -> Array:
        """The upper triangular U with UU' = `precisions_`."""
        return self._reduced(self._precision_roots())

    @property
    def classes_(self) -> NDArray[Any]:
        """The known class of each of the first components, after a fit with `labels`."""
        if self._model.classes is None:
            raise AttributeError("The model has no classes. Fit it with `labels`.")
        given = self._fitted.classes
        return np.array(self._model.classes, dtype=object) if given is None else given.copy()

    @property
    def n_parameters_(self) -> int:
        """Those that were estimated."""
        model, study = self._model, self._model.study
        more = 0 if study is None else study.n_parameters
        return model.constraints.count_parameters(*model.mixture.shape) + more

    @property
    def log_likelihood_(self) -> float:
        """The total over the rows of the fit."""
        return float(_recorded("log_likelihood", self._model.record.log_likelihood))

    @property
    def log_likelihood_error_(self) -> float:
        return float(_recorded("log_likelihood_error", self._model.record.log_likelihood_error))

    @property
    def trace_(self) -> Array:
        """The log-likelihood at the start and after each iteration."""
        return np.array(_recorded("trace", self._model.record.trace))

    @property
    def lower_bound_(self) -> float:
        """The log-likelihood for each row, which is what GaussianMixture gives."""
        return self.log_likelihood_ / self._total_weight

    @property
    def lower_bounds_(self) -> Array:
        """The same after each iteration."""
        return self.trace_[1:] / self._total_weight

    @property
    def converged_(self) -> bool:
        return bool(_recorded("converged", self._model.record.converged))

    @property
    def stop_reason_(self) -> str:
        return str(_recorded("stop_reason", self._model.record.stop_reason))

    @property
    def n_iter_(self) -> int:
        """Iterations after the race of starts."""
        return int(_recorded("iterations", self._model.record.iterations))

    @property
    def warnings_(self) -> list[str]:
        """What to know before trusting the fit."""
        return [*map(in_python, self._model.record.warnings or ())]

    @property
    def _total_weight(self) -> float:
        return float(
            self._model.record.total_weight or _recorded("n_rows", self._model.record.n_rows)
        )

    @property
    def _covariance_form(self) -> Form:
        """Only in the normal family do the covariances share the form of sigma."""
        return self._model.constraints.form if self.family_ == "normal" else FULL

    def _covariances(self) -> Array:
        """Their diagonals alone, if the form needs no more."""
        if self._covariance_form.is_diagonal:
            return self._model.mixture.sigma_diagonal
        return distribution.covariances(self._model.mixture)

    def _precision_roots(self) -> Array:
        if (roots := self._covariances()).ndim == 2:
            return 1 / np.sqrt(roots)
        exist = np.isfinite(roots).all(axis=(1, 2))
        roots[exist] = lower_inverse(cholesky(roots[exist])).mT
        return roots

    def _reduced(self, matrices: Array) -> Array:
        return self._covariance_form.reduced(matrices)


def _recorded(key: str, value: Value | None) -> Value:
    if value is None:
        raise AttributeError(f"The model's file does not record its {key}. Fit it to get one.")
    return value
