"""From the result of a search to a model, with the "fit" entry of model.json."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from em_coordinator.data.markers import Markers
from em_coordinator.fitting.result import Fit
from em_coordinator.fitting.search import Selection
from em_coordinator.results.model_file import Model


def model_of(
    selection: Selection,
    columns: Sequence[str],
    preprocessing: dict[str, Any] | None = None,
    classes: Sequence[str] | None = None,
    seconds: Mapping[str, float] | None = None,
    markers: Markers | None = None,
) -> Model:
    """The chosen model with its record. `seconds` adds stages that the fit did not time."""
    fit, record = selection.best, fit_record(selection.best)
    record["seconds"] = {**(seconds or {}), **fit.seconds}
    if len(selection.candidates) > 1:
        record |= {
            "criterion": str(selection.criterion),
            "candidates": candidate_records(selection),
        }
    names = None if classes is None else tuple(classes)
    family = fit.constraints.family
    return Model(family, tuple(columns), fit.mixture, preprocessing, names, record, markers or {})


def candidate_records(selection: Selection) -> list[dict[str, Any]]:
    figures = "log_likelihood", "n_parameters", "bic", "icl", "aic", "converged"
    return [
        {
            "name": each.name,
            "g": each.g,
            "family": each.family.name,
            "covariance": str(each.covariance),
        }
        | {name: fit_record(each.fit)[name] if each.fit else None for name in figures}
        | {"chosen": index == selection.chosen, "failure": each.failure}
        for index, each in enumerate(selection.candidates)
    ]


def fit_record(fit: Fit) -> dict[str, Any]:
    return {
        "log_likelihood": fit.log_likelihood,
        "log_likelihood_error": fit.evaluation.error,
        "n_rows": fit.n_rows,
        "total_weight": fit.total_weight,
        "n_parameters": fit.n_parameters,
        "aic": fit.aic,
        "bic": fit.bic,
        "icl": _number(fit.icl),
        "covariance": str(fit.constraints.covariance),
        "fixed": sorted(map(str, fit.constraints.fixed)),
        "converged": fit.reason.converged,
        "stop_reason": str(fit.reason),
        "iterations": fit.iterations,
        "e_steps": fit.e_steps,
        "trace": list(fit.trace),
        "trace_error": fit.trace_error,
        "race": [
            {
                "log_likelihood": lap.log_likelihood,
                "failure": lap.failure,
                "won": number == fit.winner,
            }
            for number, lap in enumerate(fit.race)
        ],
        "seconds": dict(fit.seconds),
        "workers": fit.workers,
        "warnings": list(fit.warnings),
    }


def _number(value: float) -> float | None:
    return None if math.isnan(value) else value
