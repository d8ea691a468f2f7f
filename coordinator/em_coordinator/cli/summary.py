"""The summary of a result, on standard output."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from rich.console import Console
from rich.table import Table

from em_coordinator.results.assignments import Tally
from em_coordinator.results.model_file import Model
from em_shared.terminal import SPELL

_WHY = {
    "aitken": "converged by Aitken's rule",
    "likelihood": "converged: the log-likelihood changed by less than --tol",
    "parameters": "converged: no parameter changed by as much as --tol",
    "max_iter": "reached --max-iter",
    "collapsed": "a component collapsed",
    "interrupted": "interrupted",
}
_LOST_IN_NOISE = "converged: the gain fell below the error of the integral"


def say(text: str = "") -> None:
    _console().print(inert(text), soft_wrap=True)


def inert(text: str) -> str:
    """Text in which nothing acts on a terminal, or is beyond its encoding."""
    printable = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    encoding = _console().encoding
    return printable.encode(encoding, SPELL).decode(encoding)


def show_table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=None, pad_edge=False)
    for number, head in enumerate(heads):
        table.add_column(inert(head), justify="right" if number else "left", overflow="fold")
    for row in rows:
        table.add_row(*(inert(str(cell)) for cell in row))
    say()
    _console().print(table)


def show_fit(model: Model) -> None:
    mixture, record = model.mixture, model.fit
    if "candidates" in record:
        _show_candidates(record["candidates"], record["criterion"])
    skew = f", q = {mixture.q}" if mixture.q else ""
    form = "" if record["covariance"] == "full" else f", {record['covariance']} sigma"
    sizes = f"g = {mixture.g}, n = {record['n_rows']:,}, p = {mixture.p}"
    say(f"{model.family.name} mixture: {sizes}{skew}{form}")
    say()
    lines = {
        "Stopped": f"after {record['iterations']} iterations; {_why(record)}",
        "Log-likelihood": f"{record['log_likelihood']:.3f}{_error(record['log_likelihood_error'])}",
        "BIC": f"{record['bic']:.2f} ({record['n_parameters']} parameters; "
        f"AIC {record['aic']:.2f}, ICL {record['icl']:.2f})",
        "Start": _start(record["race"]),
        "Time": f"{sum(record['seconds'].values()):.2f} s "
        f"({', '.join(f'{stage} {s:.2f}' for stage, s in record['seconds'].items())})",
    }
    if model.markers:
        lines = {"Columns": ", ".join(model.column_labels)} | lines
    for name, text in lines.items():
        say(f"{name:<16}{text}")


def show_clusters(model: Model, tally: Tally) -> None:
    mixture = model.mixture
    clusters = [str(k + 1) for k in range(mixture.g)]
    for k, name in enumerate(model.classes or ()):
        clusters[k] += f" ({name})"
    rows = zip(clusters, tally.sizes, mixture.weights, mixture.nu, strict=True)
    show_table(
        ["Cluster", "Rows", "Weight", "nu"],
        ([name, f"{size:,}", f"{weight:.3f}", _nu(nu)] for name, size, weight, nu in rows),
    )
    if (agreement := tally.agreement) is not None:
        show_table(
            ["Class \\ cluster", *(str(k + 1) for k in range(mixture.g))],
            (
                [name, *counts]
                for name, counts in zip(agreement.names, agreement.table, strict=True)
            ),
        )
        say(
            f"{agreement.misclassified:,} of {agreement.table.sum():,} misclassified; "
            f"adjusted Rand index {agreement.adjusted_rand_index:.3f}"
        )


def _show_candidates(candidates: list[dict[str, Any]], criterion: str) -> None:
    def row(each: dict[str, Any]) -> list[object]:
        figures = [each[name] for name in ("log_likelihood", "n_parameters", "bic", "icl", "aic")]
        cells = [
            "-" if each["failure"] else f"{x:.1f}" if isinstance(x, float) else x for x in figures
        ]
        return [each["name"] + " *" * each["chosen"], *cells]

    say(f"Candidates; * has the best {criterion.upper()}")
    show_table(["Model", "Log-lik.", "Params", "BIC", "ICL", "AIC"], map(row, candidates))
    for each in candidates:
        if each["failure"]:
            say(f"{each['name']} cannot win. {each['failure']}")
        elif not each["converged"]:
            say(f"{each['name']} has not converged.")
    say()


def _why(record: dict[str, Any]) -> str:
    if record["stop_reason"] == "aitken" and record["trace_error"] > 0:
        return _LOST_IN_NOISE
    return _WHY[record["stop_reason"]]


def _error(error: float) -> str:
    return f" +/- {error:.1g}" if error else " (exact)"


def _start(race: list[dict[str, Any]]) -> str:
    if not race:
        return "given"
    failed = sum(bool(lap["failure"]) for lap in race)
    return f"best of {len(race)}" + (f", of which {failed} dropped out" if failed else "")


def _nu(nu: float) -> str:
    return "inf" if math.isinf(nu) else f"{nu:.2f}" if nu < 100 else f"{nu:.0f}"


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False)
