"""A fitted model in a few lines of text."""

import textwrap
from collections.abc import Sequence

from em_coordinator.fitting.uncertainty.result import Intervals
from em_coordinator.model.model import Model
from em_coordinator.report.findings import findings
from em_coordinator.report.interval_text import interval_text
from em_shared.messages import in_python

_WIDTH = 88


def summary_of(model: Model, intervals: Intervals | None = None) -> str:
    mixture, record = model.mixture, model.record.worded(in_python)
    parts = [textwrap.fill(" ".join(findings(model)), _WIDTH)]
    if record.log_likelihood is not None:
        figures = [f"{name} {value:.2f}" for name, value in record.criteria.items() if value]
        parts.append(", ".join([f"Log-likelihood {record.log_likelihood:.3f}", *figures]))
    lines = {"weight": mixture.weights, "nu": mixture.nu}
    lines |= {f"mu of {c}": mu for c, mu in zip(model.column_labels, mixture.mu.T, strict=True)}
    rows = [["cluster", *map(str, range(mixture.g))]]
    if model.classes:
        rows.append(["class", *model.classes, *[""] * (mixture.g - len(model.classes))])
    rows += [[name, *(f"{value:.5g}" for value in values)] for name, values in lines.items()]
    parts.append(_aligned(rows))
    if intervals is not None:
        text = interval_text(model, intervals, for_python=True)
        table = [_aligned([text.heads, *text.rows])] if text.rows else []
        notes = [*text.notes, *map(in_python, intervals.warnings)]
        parts.append("\n".join([text.caption, *table, *(textwrap.fill(n, _WIDTH) for n in notes)]))
    if candidates := record.shortlist:
        rows = [["candidate", "log-likelihood", "BIC", "ICL", "AIC"]]
        for each in candidates:
            cells = [f"{value:.1f}" if value else "-" for value in each.figures]
            rows.append([each.name + " *" * each.chosen, *cells])
        parts.append(_aligned(rows))
    parts += [textwrap.fill(f"Note: {w}", _WIDTH) for w in record.warnings or ()]
    return "\n\n".join(parts)


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    cells = [["".join(filter(str.isprintable, cell)) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]).rstrip()
        for name, *rest in cells
    )
