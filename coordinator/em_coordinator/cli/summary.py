"""The summary of a result, on standard output."""

import math
import textwrap
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table

from em_coordinator.model.model import Model
from em_coordinator.model.record import CandidateRecord, Record, StartRecord
from em_coordinator.report.findings import far_rows, findings, of_study
from em_coordinator.results.counts import ClusterCounts
from em_shared.messages import counted
from em_shared.terminal import SPELL

_WIDTH, _WIDEST_AGREEMENT = 88, 12  # characters; clusters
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


def show_table(heads: Sequence[str], rows: Iterable[Sequence[object]], wordy: bool = False) -> None:
    """If `wordy`, the last column holds words."""
    table = Table(box=None, pad_edge=False)
    for number, head in enumerate(heads):
        is_text = not number or (wordy and number == len(heads) - 1)
        table.add_column(inert(head), justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        table.add_row(*(inert(str(cell)) for cell in row))
    say()
    _console().print(table)


def show_fit(model: Model) -> None:
    """Of a model that was just fitted, so its record is whole."""
    mixture, record, form = model.mixture, model.record, model.constraints.form
    if model.tree is not None:
        for line in textwrap.wrap(" ".join(findings(model)), _WIDTH):
            say(line)
        return
    if record.candidates and record.criterion:
        _show_candidates(record.shortlist, len(record.candidates), record.criterion)
    skew = f", q = {mixture.q}" if mixture.q else ""
    sizes = f"g = {mixture.g}, n = {record.n_rows:,}, p = {mixture.p}"
    say(f"{model.family.name} mixture: {sizes}{skew}{'' if form.is_free else f', {form} sigma'}")
    say()
    seconds = record.seconds or {}
    lines = {
        "Stopped": f"after {record.iterations} iterations; {_why(record)}",
        "Log-likelihood": f"{record.log_likelihood:.3f}{_error(record.log_likelihood_error)}",
        "BIC": f"{record.bic:.2f} ({counted(record.n_parameters or 0, 'parameter')}; "
        f"AIC {record.aic:.2f}, ICL {record.icl:.2f})",
        "Start": _start(record.race or ()),
        "Time": f"{sum(seconds.values()):.2f} s "
        f"({', '.join(f'{stage} {s:.2f}' for stage, s in seconds.items())})",
    }
    if model.study is not None:
        lines = {"Samples": " ".join(of_study(model))} | lines
    if model.markers:
        lines = {"Columns": ", ".join(model.column_labels)} | lines
    for name, text in lines.items():
        say(f"{name:<16}{text}")


def show_clusters(model: Model, counts: ClusterCounts) -> None:
    clusters = [str(k + 1) for k in range(len(counts.sizes))]
    for k, name in enumerate(model.classes or ()):
        clusters[k] += f" ({name})"
    profiles = counts.profiles
    sizes = [f"{size:,.0f}" for size in (counts.sizes if profiles is None else profiles.sizes)]
    if profiles is None:
        weights, nu = (f"{each:.3f}" for each in model.mixture.weights), map(_nu, model.mixture.nu)
        show_table(
            ["Cluster", "Rows", "Weight", "nu"], zip(clusters, sizes, weights, nu, strict=True)
        )
    else:
        shares = (f"{share:.2%}" for share in profiles.shares)
        rows = zip(clusters, sizes, shares, profiles.traits(model), strict=True)
        show_table(["Cluster", "Rows", "Share", "Set apart by"], rows, wordy=True)
        if profiles.far:
            say(far_rows(profiles.far))
    if (agreement := counts.agreement) is None:
        return
    if model.tree is not None and len(clusters) > _WIDEST_AGREEMENT:
        say()  # The report has room for the table.
    else:
        show_table(
            ["Class \\ cluster", *(str(k + 1) for k in range(len(clusters)))],
            ([name, *line] for name, line in zip(agreement.names, agreement.table, strict=True)),
        )
    say(
        f"{agreement.misclassified:,} of {agreement.table.sum():,} misclassified; "
        f"adjusted Rand index {agreement.adjusted_rand_index:.3f}"
    )


def _show_candidates(candidates: Sequence[CandidateRecord], count: int, criterion: str) -> None:
    def row(each: CandidateRecord) -> list[object]:
        cells: list[object] = ["-" if x is None else f"{x:.1f}" for x in each.figures]
        cells.insert(1, "-" if each.failure else each.n_parameters)
        return [each.name + " *" * each.chosen, *cells]

    which = "Candidates" if count == len(candidates) else f"The best of {count} candidates"
    say(f"{which}; * has the best {criterion.upper()}")
    show_table(["Model", "Log-lik.", "Params", "BIC", "ICL", "AIC"], map(row, candidates))
    for each in candidates:
        if each.failure:
            say(f"{each.name} cannot win. {each.failure}")
        elif not each.converged:
            say(f"{each.name} has not converged.")
    say()


def _why(record: Record) -> str:
    if record.stop_reason == "aitken" and record.trace_error:
        return _LOST_IN_NOISE
    return _WHY[str(record.stop_reason)]


def _error(error: float | None) -> str:
    return f" +/- {error:.1g}" if error else " (exact)"


def _start(race: Sequence[StartRecord]) -> str:
    if not race:
        return "given"
    failed = sum(bool(start.failure) for start in race)
    return f"best of {len(race)}" + (f", of which {failed} dropped out" if failed else "")


def _nu(nu: float) -> str:
    return "inf" if math.isinf(nu) else f"{nu:.2f}" if nu < 100 else f"{nu:.0f}"


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False)
