"""A fitted model in a few lines of text."""

import textwrap
from collections.abc import Sequence

from em_coordinator.report.findings import findings
from em_coordinator.results.model_file import Model
from multinode_em._wording import as_python

_WIDTH = 88


def summary_of(model: Model) -> str:
    mixture, record = model.mixture, model.fit
    parts = [textwrap.fill(" ".join(findings(model)), _WIDTH)]
    if "log_likelihood" in record:
        figures = [f"{c.upper()} {record[c]:.2f}" for c in ("bic", "icl", "aic") if record.get(c)]
        parts.append(", ".join([f"Log-likelihood {record['log_likelihood']:.3f}", *figures]))
    lines = {"weight": mixture.weights, "nu": mixture.nu}
    lines |= {f"mu of {c}": mu for c, mu in zip(model.column_labels, mixture.mu.T, strict=True)}
    rows = [["cluster", *map(str, range(mixture.g))]]
    if model.classes:
        rows.append(["class", *model.classes, *[""] * (mixture.g - len(model.classes))])
    rows += [[name, *(f"{value:.5g}" for value in values)] for name, values in lines.items()]
    parts.append(_aligned(rows))
    if candidates := record.get("candidates"):
        keys = "log_likelihood", "bic", "icl", "aic"
        rows = [["candidate", "log-likelihood", "BIC", "ICL", "AIC"]]
        for each in candidates:
            cells = ["-" if each["failure"] or not each[k] else f"{each[k]:.1f}" for k in keys]
            rows.append([each["name"] + " *" * each["chosen"], *cells])
        parts.append(_aligned(rows))
    parts += [textwrap.fill(f"Note: {as_python(w)}", _WIDTH) for w in record.get("warnings", ())]
    return "\n\n".join(parts)


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    cells = [["".join(filter(str.isprintable, cell)) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells
    )
