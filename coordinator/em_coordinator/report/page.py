"""report.html: one page that needs no script and no other file."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

from em_coordinator.fitting.uncertainty.result import Intervals
from em_coordinator.report import cluster_sections, data_sections, model_sections, sample_sections
from em_coordinator.report.findings import far_rows, findings
from em_coordinator.report.interval_sections import intervals_section
from em_coordinator.report.markup import Child, number, table, tag
from em_coordinator.report.view import ModelView
from em_coordinator.results.atomic import atomic_file
from em_coordinator.results.counts import ClusterCounts
from em_shared.messages import counted

# Whatever the names in the data hold, the browser runs nothing and fetches nothing.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def write_page(
    path: Path,
    view: ModelView,
    counts: ClusterCounts,
    *,
    name: str,
    command: str,
    notes: Sequence[str] = (),
    pair_columns: Sequence[int] | None = None,
    intervals: Intervals | None = None,
) -> None:
    """`counts` counts all rows, of which the view may hold only a sample. `name` is the data's."""
    record, n_rows = view.model.record, int(counts.sizes.sum())
    title = f"{counted(len(counts.sizes), 'cluster')} in {name}"
    confusion = None
    if counts.agreement is not None:
        confusion = data_sections.confusion_section(view, counts.agreement)
    sure = None if intervals is None else intervals_section(view, intervals)
    if (profiles := counts.profiles) is None:
        leading = [
            data_sections.pairs_section(view, n_rows, pair_columns),
            data_sections.marginals_section(view, n_rows),
            data_sections.goodness_section(view),
            model_sections.parameters_section(view),
            sure,
            confusion,
            model_sections.candidates_section(record),
            model_sections.search_section(record),
        ]
    else:
        view = view.showing(profiles.shown)
        leading = [
            cluster_sections.heat_section(view, profiles),
            cluster_sections.traits_section(view, profiles),
            cluster_sections.map_section(view, profiles, pair_columns),
            sure,
            confusion,
            model_sections.candidates_section(record, "component"),
        ]
    if counts.samples is not None:
        after = 2 if profiles else 0  # the clusters are named first, where there are words for them
        leading[after:after] = sample_sections.sections(view, counts.samples)
    sections = [
        _lead(view, counts, title, notes),
        *leading,
        model_sections.timing_section(record),
        model_sections.reproduction_section(command),
    ]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("link", rel="icon", href="data:,"),  # or the browser asks for one
        tag("style", Path(__file__).with_name("page.css").read_text(encoding="utf-8")),
    )
    body = tag("body", tag("main", *(each for each in sections if each is not None)))
    html = tostring(tag("html", head, body, lang="en"), encoding="unicode", method="html")
    with atomic_file(path) as staged:
        # A file's name may hold bytes that are no text.
        staged.write_text(f"<!doctype html>\n{html}\n", encoding="utf-8", errors="replace")


def _lead(view: ModelView, counts: ClusterCounts, title: str, notes: Sequence[str]) -> Element:
    record, sentences = view.model.record, findings(view.model)
    if (agreement := counts.agreement) is not None:
        known = int(agreement.table.sum())
        sentences.append(
            f"The clusters agree with the known classes in {known - agreement.misclassified:,} "
            f"of {counted(known, 'row')} ({agreement.misclassified:,} misclassified)."
        )
    if counts.profiles is not None and counts.profiles.far:
        sentences.append(far_rows(counts.profiles.far))
    parts = [tag("h1", title), tag("p", " ".join(sentences), class_="lead")]
    of_samples = counts.samples and counts.samples.warning
    if warnings := [*(record.warnings or ()), *[view.worded(of_samples or "")] * bool(of_samples)]:
        items = tag("ul", *(tag("li", each) for each in warnings))
        gloss = " (a component is a cluster)" * any("component" in each for each in warnings)
        parts.append(tag("aside", tag("b", "Before you rely on it"), gloss, items, id="warnings"))
    if counts.profiles is None:
        parts += _sizes_and_figures(view, counts)
    parts += [tag("p", note, class_="note") for note in notes]
    return tag("header", *parts, id="findings")


def _sizes_and_figures(view: ModelView, counts: ClusterCounts) -> list[Element]:
    record = view.model.record
    keys = (data_sections.cluster_key(view, k) for k in range(len(counts.sizes)))
    heads: list[Child] = ["Cluster", *keys]
    sizes = ["Rows", *(f"{size:,}" for size in counts.sizes)]
    shares = ["Share of the model", *(f"{w:.1%}" for w in view.model.mixture.weights)]
    parts = [table(heads, [sizes, shares])]
    if record.log_likelihood is not None:
        error = record.log_likelihood_error or 0
        figures = [f"Log-likelihood {number(record.log_likelihood, ',.2f')}"]
        figures[0] += f" ± {error:.2f}" if error >= 0.005 else ""
        figures += [f"{name} {number(value, ',.1f')}" for name, value in record.criteria.items()]
        figures.append(f"{number(record.n_parameters, ',')} parameters")
        parts.append(tag("p", " · ".join(figures)))
    return parts
