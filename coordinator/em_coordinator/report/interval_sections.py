"""The part of the page that says how sure the parameters are."""

from xml.etree.ElementTree import Element

from em_coordinator.fitting.uncertainty.result import Intervals
from em_coordinator.report.data_sections import cluster_key
from em_coordinator.report.interval_text import interval_text
from em_coordinator.report.markup import section, table, tag
from em_coordinator.report.view import ModelView
from em_shared.messages import in_python

_MOST_ROWS = 4000  # about 0.5 MB of the page
_OPEN_ROWS = 60  # longer tables begin folded


def intervals_section(view: ModelView, intervals: Intervals) -> Element:
    for_python = view.first_cluster == 0
    text = interval_text(view.model, intervals, for_python, _MOST_ROWS)
    warnings = [in_python(each) if for_python else each for each in intervals.warnings]
    parts = [tag("p", text.caption), *(tag("aside", each) for each in warnings)]
    state = {"open": ""} if len(text.rows) <= _OPEN_ROWS else {}
    for k, rows in enumerate(text.components.values()):
        lines = ([name, *map(_typeset, figures), mark] for name, *figures, mark in rows)
        summary = tag("summary", "Cluster ", cluster_key(view, k))
        parts.append(tag("details", summary, table(text.heads, lines), **state))
    parts += [tag("p", note, class_="note") for note in text.notes]
    return section("intervals", "How sure the parameters are", *parts)


def _typeset(figure: str) -> str:
    return "–" if figure == "-" else figure.replace("-", "−").replace("inf", "∞")
