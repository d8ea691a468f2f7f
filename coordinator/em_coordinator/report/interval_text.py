"""Intervals as rows of plain text, for the terminal, for `summary()` and for the page."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from em_coordinator.fitting.uncertainty.result import Interval, Intervals, Quantity
from em_coordinator.model.model import Model
from em_shared.messages import in_python

_MOST_ROWS = 120  # of more, the matrices are left out


class IntervalText(NamedTuple):
    caption: str
    heads: list[str]
    components: dict[str, list[list[str]]]  # the rows of each, by name; none if none has a number
    notes: list[str]  # those that the rows point to, and then what was left out

    @property
    def rows(self) -> list[list[str]]:
        """As one table, with a line above each component."""
        blanks = [""] * (len(self.heads) - 1)
        return [
            row
            for name, rows in self.components.items()
            for row in [[f"Component {name}", *blanks], *([f"  {a}", *b] for a, *b in rows)]
        ]


def interval_text(
    model: Model, intervals: Intervals, for_python: bool = False, most_rows: int = _MOST_ROWS
) -> IntervalText:
    """`Intervals.warnings` are not among the notes: each front end has its place for warnings."""
    first, labels = int(not for_python), dict(zip(model.columns, model.column_labels, strict=True))
    # Without skewness the mean is mu again.
    shown = [each for each in intervals.rows if model.mixture.q or each.quantity != Quantity.MEAN]
    left_out = []
    if intervals.is_empty and intervals.warnings:
        shown = []
    elif len(shown) > most_rows:
        shown = [each for each in shown if each.quantity not in (Quantity.SIGMA, Quantity.DELTA)]
        left_out.append("The entries of the matrices are too many to show here.")
    texts = dict.fromkeys(each.note for each in shown if each.note)
    marks = {text: f"[{number}]" for number, text in enumerate(texts, 1)}
    rows: dict[str, list[list[str]]] = {}
    for each in shown:
        row = [_name(each, labels, first), *_figures(each), marks.get(each.note, "")]
        rows.setdefault(_component(model, each.component, first), []).append(row)
    notes = [f"{mark} {in_python(text) if for_python else text}" for text, mark in marks.items()]
    heads = ["Parameter", "Estimate", "Std. error", "Lower", "Upper", ""]
    return IntervalText(_caption(intervals), heads, rows, notes + left_out)


def _caption(intervals: Intervals) -> str:
    if intervals.is_empty:
        return "No interval can be given."
    source = "the observed information"
    if intervals.replicates:
        failed = f"{intervals.failed:,}" if intervals.failed else "none"
        source = f"{intervals.replicates:,} bootstrap replicates, of which {failed} failed"
    return f"{100 * intervals.level:.10g}% intervals, from {source}."


def _component(model: Model, k: int, first: int) -> str:
    classes: Sequence[str] = model.classes or ()
    return f"{k + first}" + (f" ({classes[k]})" if k < len(classes) else "")


def _name(interval: Interval, labels: dict[str, str], first: int) -> str:
    places = [
        str(each + first) if isinstance(each, int) else labels[each]
        for each in (interval.row, interval.column)
        if each is not None
    ]
    return f"{interval.quantity}[{', '.join(places)}]" if places else str(interval.quantity)


def _figures(interval: Interval) -> list[str]:
    """All four to the place of the standard error's second digit."""
    error, form = interval.standard_error, ".5g"
    if error > 0 and -6 <= (decimals := 1 - math.floor(math.log10(error))) <= 9:
        form = f"z.{max(decimals, 0)}f"
    values = interval.estimate, error, interval.lower, interval.upper
    return ["-" if math.isnan(value) else format(value, form) for value in values]
