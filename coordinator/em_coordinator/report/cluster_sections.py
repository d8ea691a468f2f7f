"""The parts of the page for clusters that are groups of components."""

from collections.abc import Sequence
from itertools import combinations
from xml.etree.ElementTree import Element

from em_coordinator.report.cluster_charts import (
    HEAT_COLUMNS,
    heat_chart,
    map_chart,
    plane_chart,
    sizes_chart,
)
from em_coordinator.report.data_sections import cluster_key
from em_coordinator.report.markup import Child, section, table, tag
from em_coordinator.report.svg import legend, picture
from em_coordinator.report.view import ModelView
from em_coordinator.results.profiles import Profiles

_LINE, _CELL = 22, 42  # pixels


def heat_section(view: ModelView, profiles: Profiles) -> Element:
    chart, p = heat_chart(view, profiles), view.model.mixture.p
    text = (
        "Each line is a cluster, and each colour its median in one column, from that column's low "
        "values to its high ones. The tree shows in what order the clusters would merge."
    )
    if p > HEAT_COLUMNS:
        text += f" These are the {HEAT_COLUMNS} of the {p:,} columns that best separate them."
    width = min(60 + round(_CELL * (chart.x.high - chart.x.low)), 1040)
    drawn = picture(chart, width, 46 + _LINE * max(len(profiles.sizes), 2))
    return section("heat-map", "The clusters by column", tag("p", text), legend(chart), drawn)


def traits_section(view: ModelView, profiles: Profiles) -> Element:
    text = (
        "A column is high or low in a cluster if, three times in four, its rows lie above or below "
        "those of another cluster."
    )
    figures = zip(profiles.sizes, profiles.shares, profiles.traits(view.model), strict=True)
    rows: list[list[Child]] = [
        [cluster_key(view, k), f"{size:,.0f}", f"{share:.2%}", tag("i", words)]
        for k, (size, share, words) in enumerate(figures)
    ]
    listed = table(["Cluster", "Rows", "Share", tag("i", "Set apart by")], rows)
    drawn = picture(sizes_chart(view, profiles), 300, 70 + 28 * len(rows))
    beside = tag("div", listed, drawn, class_="flow spaced")
    return section("traits", "Sizes, and what sets each apart", tag("p", text), beside)


def map_section(view: ModelView, profiles: Profiles, asked: Sequence[int] | None) -> Element | None:
    if (p := view.model.mixture.p) == 1:
        return None
    text = "Each dot is a row. Large clusters are thinned, so that the rare ones show."
    pairs = combinations(asked or sorted(view.separating_columns(2)), 2)
    parts = [picture(plane_chart(view, *pair), 640, 520) for pair in pairs]
    if p > 2 and len(profiles.sizes) > 1:
        text += (
            " On the map each cluster is an island, near those with like medians and larger if it "
            "has more rows. The water between them is drawn, and is no evidence of a gap."
        )
        text += "" if asked else " Below it are the two columns that best separate the clusters."
        chart = map_chart(view, profiles)
        across, up = chart.x.high - chart.x.low, chart.y.high - chart.y.low
        scale = min(45, 900 / across, 700 / up)
        parts.insert(0, picture(chart, 40 + round(scale * across), 46 + round(scale * up)))
    return section("map", "The rows in two dimensions", tag("p", text), *parts)
