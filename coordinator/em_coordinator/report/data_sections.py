"""The parts of the page that show the rows."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element

import numpy as np

from em_coordinator.report.chart import colour_of, is_square
from em_coordinator.report.data_charts import (
    MASSES,
    chance_band,
    goodness_chart,
    marginal_chart,
    pair_chart,
    share_inside,
)
from em_coordinator.report.markup import Child, section, table, tag
from em_coordinator.report.svg import legend, picture, swatch
from em_coordinator.report.view import ModelView
from em_coordinator.results.counts import Agreement

_PAGE_WIDTH = 1040
_PAIR_COLUMNS = 5
_CROWDED_PAIR_COLUMNS = 4  # many clusters need larger panels
_HISTOGRAMS = 60
_CLASSES = 100


def cluster_key(view: ModelView, k: int) -> Element:
    mark = swatch(colour_of(k), "square" if is_square(k) else "round")
    return tag("span", mark, view.cluster_name(k))


def pair_columns(view: ModelView) -> list[int]:
    mixture = view.model.mixture
    most = _PAIR_COLUMNS if mixture.g <= 6 else _CROWDED_PAIR_COLUMNS
    return list(range(mixture.p)) if mixture.p <= most else view.separating_columns(most)


def pairs_section(view: ModelView, n_rows: int, asked: Sequence[int] | None) -> Element | None:
    mixture, columns = view.model.mixture, asked or pair_columns(view)
    if (side := len(columns) - 1) == 0:
        return None
    text = "Each dot is a row, in the colour of its cluster. "
    text += "The thick contour holds half of a fitted cluster, and the thin one 90%."
    if not asked and len(columns) < mixture.p:
        which = "that best separate the clusters" if mixture.g > 1 else "that come first"
        text += f" These are the {len(columns)} of the {mixture.p} columns {which}."
    if len(view.shown) < n_rows:
        text += f" The dots are a random {len(view.shown):,} of the {n_rows:,} rows."
    if view.shown.weights is not None:
        text += " A dot does not show its row's weight."
    values, axes = view.shown.rows[:, columns], [view.axes[j] for j in columns]
    if np.isnan(values).any():
        text += " A row is absent from the panels of a column that it lacks."
    beyond = (values < [axis.low for axis in axes]) | (values > [axis.high for axis in axes])
    if count := int(beyond.any(axis=1).sum()):
        text += f" Rows with a value far beyond the axes: {count:,}."
    width = min(max(_PAGE_WIDTH // side, 220), 640)
    panels = []
    for row in range(1, side + 1):
        for place in range(row):
            chart = pair_chart(view, columns[place], columns[row])
            drawn = picture(chart, width, round(0.85 * width), least_left=58)
            panels.append(tag("div", drawn, style=f"grid-area:{row}/{place + 1}"))
    layout = f"grid-template-columns:repeat({side},minmax(0,{width}px))"
    grid = tag("div", *panels, class_="pairs", style=layout)
    return section("pairs", "The clusters", tag("p", text), legend(chart), grid)


def marginals_section(view: ModelView, n_rows: int) -> Element:
    p, text = view.model.mixture.p, "Where the model fits, the black curve follows the bars."
    columns = list(range(p))
    if p > _HISTOGRAMS:
        columns = sorted(view.separating_columns(_HISTOGRAMS))
        text += f" These are the {_HISTOGRAMS} of the {p} columns that best separate the clusters."
    if len(view.counted) < n_rows:
        text += f" The bars count a random {len(view.counted):,} of the {n_rows:,} rows."
    charts = [marginal_chart(view, j) for j in columns]
    width = min(_PAGE_WIDTH // min(p, 4), 720)
    drawn = (picture(chart, width, 90 + width // 3) for chart in charts)
    return section(
        "marginals",
        "Each column against the model",
        tag("p", text),
        legend(charts[0]),
        tag("div", *drawn, class_="flow"),
    )


def goodness_section(view: ModelView) -> Element:
    chart, masses = goodness_chart(view), np.array([0.5, 0.9, 0.99, 0.999])
    text = (
        "Take the densest region that holds some share of the model: it should hold the same share "
        "of the rows. A curve below the grey band means that rows lie farther out than the model "
        "expects, and one above it that they lie closer in. The band is a guide, not a test, "
        "since a model follows the rows that it was fitted to."
    )
    gap = np.abs(share_inside(view, MASSES) - MASSES).max()
    verdict = "stays within" if gap <= chance_band(view) else "leaves"
    finding = f"The curve {verdict} the band. Its largest gap is {100 * gap:.1f} percentage points."
    outside = zip(1 - masses, 1 - share_inside(view, masses), strict=True)
    shares = table(
        ["Outside the densest", "Expected", "Found"],
        (
            [f"{100 - 100 * wanted:g}%", f"{wanted:.1%}", f"{found:.1%}"]
            for wanted, found in outside
        ),
        f"Among {len(view.shown):,} rows",
    )
    beside = tag("div", picture(chart, 420, 380), shares, class_="flow spaced")
    return section(
        "goodness",
        "Goodness of fit",
        tag("p", tag("b", finding)),
        tag("p", text),
        legend(chart),
        beside,
    )


def confusion_section(view: ModelView, agreement: Agreement) -> Element:
    counts = agreement.table
    largest = np.sort(np.argsort(-counts.sum(axis=1), kind="stable")[:_CLASSES])
    text = (
        "The rows of each known class, by cluster. Bold is the cluster that holds most of a class. "
        f"The adjusted Rand index is {agreement.adjusted_rand_index:.3f}: 1 is full agreement, "
        "and 0 is chance."
    )
    if len(largest) < len(counts):
        text += f" These are the {_CLASSES} largest of the {len(counts):,} classes."

    def row(i: int) -> list[Child]:
        cells = (tag("b" if n == counts[i].max() > 0 else "span", f"{n:,}") for n in counts[i])
        return [agreement.names[i], *cells]

    heads: list[Child] = ["Class \\ cluster"]
    heads += [cluster_key(view, k) for k in range(counts.shape[1])]
    return section(
        "confusion", "Against the known classes", tag("p", text), table(heads, map(row, largest))
    )
