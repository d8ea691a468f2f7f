"""The parts of the page that show the parameters, and how they were found."""

import math
import platform
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from xml.etree.ElementTree import Element

import numpy as np

from em_coordinator.model.record import CandidateRecord, Record
from em_coordinator.report.chart import Chart
from em_coordinator.report.data_sections import cluster_key
from em_coordinator.report.markup import Child, number, section, table, tag
from em_coordinator.report.record_charts import (
    candidates_chart,
    race_chart,
    trace_chart,
    workers_chart,
)
from em_coordinator.report.svg import legend, picture
from em_coordinator.report.view import ModelView
from em_shared.arrays import Array
from em_shared.distribution import means

_MATRIX_CELLS = 40_000  # of all components: about 1 MB of the page
_FLAT_TRACE = 0.002
_STAGES = {
    "read": "Reading",
    "compile": "Loading kernels",
    "start": "Race",
    "em": "EM",
    "samples": "Samples",
    "evaluate": "Final evaluation",
}


def parameters_section(view: ModelView) -> Element:
    mixture, columns = view.model.mixture, view.model.column_labels
    heads: list[Child] = ["Cluster", *(cluster_key(view, k) for k in range(mixture.g))]
    text = "The fewer the degrees of freedom ν, the heavier the tails; ∞ gives normal ones."
    sizes = [["Weight", *(number(weight, "#.3g") for weight in mixture.weights)]]
    sizes.append(["ν", *map(number, mixture.nu)])
    centres = {"Location μ": mixture.mu}
    if mixture.q:
        text += " The skewness Δ moves a cluster's mean away from its location μ."
        centres["Mean"] = means(mixture)
    forms = [_form_for(each) for each in np.sqrt(mixture.omega_diagonal.min(axis=0))]
    beside = (table(heads, _lines(columns, each.T, forms), name) for name, each in centres.items())
    tables = table(heads, sizes), tag("div", *beside, class_="flow spaced")

    def matrices(k: int) -> Element:
        parts = [table(["", *columns], _lines(columns, mixture.full_sigma[k]), "Scale Σ")]
        if directions := [str(j + 1) for j in range(mixture.q)]:
            lines = _lines(columns, mixture.delta[k])
            parts.append(table(["", *directions], lines, "Skewness Δ, by direction"))
        what = f"{'Σ and Δ' if mixture.q else 'Σ'} of cluster "
        summary = tag("summary", what, cluster_key(view, k))
        return tag("details", summary, tag("div", *parts, class_="flow spaced"))

    if mixture.g * mixture.p**2 + mixture.delta.size <= _MATRIX_CELLS:
        rest = [matrices(k) for k in range(mixture.g)]
    else:
        rest = [tag("p", "The matrices are too large for this page. They are in model.json.")]
    return section("parameters", "Parameters", tag("p", text), *tables, *rest)


def _lines(names: Sequence[str], values: Array, forms: Sequence[str] = ()) -> Iterator[list[str]]:
    for name, line, form in zip(names, values, forms or [".4g"] * len(names), strict=True):
        yield [name, *(number(value, form) for value in line)]


def _form_for(spread: float) -> str:
    """A column's places all get the decimals that show a hundredth of its narrowest cluster."""
    decimals = 2 - math.floor(math.log10(spread))
    return f"z,.{max(decimals, 0)}f" if -6 <= decimals <= 8 else ".6g"


def candidates_section(record: Record, term: str = "cluster") -> Element | None:
    """`term` is what the page calls a component."""
    if not record.candidates:
        return None

    def row(each: CandidateRecord) -> list[Child]:
        figures = [number(value, ",.1f") for value in each.figures]
        remarks = ["chosen"] * each.chosen + ["not converged"] * (not each.converged)
        note = f"Cannot win. {each.failure}" if each.failure else ", ".join(remarks)
        cells = [each.kind, each.form.name, str(each.g)]
        cells += [number(each.n_parameters, ","), *figures]
        return [*(tag("b" if each.chosen else "span", c) for c in cells), tag("i", note)]

    is_cut = len(record.shortlist) < len(record.candidates)
    heads = [
        "Family",
        "Σ",
        f"{term.title()}s",
        "Parameters",
        "Log-likelihood",
        "BIC",
        "ICL",
        "AIC",
        "",
    ]
    return section(
        "candidates",
        "The candidates",
        *_figure(
            candidates_chart(record, term), "The tick marks the model on this page.", 640, 320
        ),
        *[tag("p", f"These are the best of {len(record.candidates)}.")] * is_cut,
        table(heads, map(row, record.shortlist)),
    )


def search_section(record: Record) -> Element | None:
    race = "Each start ran for a few iterations, on a sample if the data is large."
    trace = "The best start then climbed on all rows." if record.race else "From the given start."
    if (values := record.trace) and max(values) - min(values) < _FLAT_TRACE:
        trace += " It began at the top, so the line is flat."
    elif record.trace_error:
        trace += " Small dips and steps are the noise of the sampled integral."
    figures = _figure(race_chart(record), race, 500, 280)
    figures += _figure(trace_chart(record), trace, 500, 280)
    if not figures:
        return None
    return section("search", "How the fit was found", tag("div", *figures, class_="flow spaced"))


def timing_section(record: Record) -> Element | None:
    if not (seconds := record.seconds):
        return None
    stages = [_STAGES.get(stage, stage) for stage in seconds]
    times = [f"{value:,.2f}" for value in (*seconds.values(), sum(seconds.values()))]
    parts = [table(["Stage", *stages, "Total"], [["Seconds", *times]])]
    if workers := record.workers:
        caption = "How the workers shared the work."
        parts += _figure(workers_chart(record), caption, 640, 60 + 26 * len(workers))
        rows = (
            [
                w["address"],
                number(w["seconds"], ",.2f"),
                *(number(n, ",") for n in (w.get("threads"), w.get("calls"), w.get("failures"))),
            ]
            for w in workers
        )
        parts.append(table(["Worker", "Seconds", "Threads", "Calls", "Failures"], rows))
    return section("time", "Time", *parts)


def reproduction_section(command: str) -> Element:
    packages = (f"{name} {version(name)}" for name in ("multinode-em", "numpy", "numba", "scipy"))
    machine = f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    return section(
        "reproduce",
        "To make this page again",
        tag("pre", command),
        tag("p", f"{', '.join(packages)}; {machine}."),
    )


def _figure(chart: Chart | None, caption: str, width: int, height: int) -> list[Element]:
    if chart is None:
        return []
    parts = tag("figcaption", caption), picture(chart, width, height), legend(chart)
    return [tag("figure", *parts, style=f"width:{width}px")]
