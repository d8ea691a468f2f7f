"""The "fit" entry of model.json."""

from typing import Any

from em_coordinator.fitting.result import Fit


def fit_record(fit: Fit) -> dict[str, Any]:
    return {
        "log_likelihood": fit.log_likelihood,
        "log_likelihood_error": fit.evaluation.error,
        "n_rows": fit.n_rows,
        "total_weight": fit.total_weight,
        "n_parameters": fit.n_parameters,
        "aic": fit.aic,
        "bic": fit.bic,
        "icl": fit.icl,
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
