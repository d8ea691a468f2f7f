"""Charts of the rows against the model."""

import math

import numpy as np

from em_coordinator.report.chart import (
    GREY,
    INK,
    PALE,
    Area,
    Axis,
    Badge,
    Chart,
    Curve,
    Dots,
    Mark,
    colour_of,
    is_square,
    shortened,
)
from em_coordinator.report.densities import contours, log_joint
from em_coordinator.report.view import ModelView
from em_shared.arrays import Array
from em_shared.block import Block

MASSES = np.linspace(0, 1, 201)  # of the regions in the goodness-of-fit plot
_BADGE_GAP = 0.07  # as a share of the panel
_CURVE_STEPS = 200
_CURVE_POINTS = 512
_KOLMOGOROV_95 = 1.358  # the band is this over √n


def pair_chart(view: ModelView, across: int, up: int) -> Chart:
    """Two columns, coloured by cluster, with each component's contours."""
    law = view.model.mixture.marginal(np.array([across, up]))
    rows = view.shown.rows[:, [across, up]]
    crowding = min(max(math.log10(len(rows)) - 2.2, 0) / 1.5, 1)
    size, opacity = 4.2 - 2.2 * crowding, 0.75 - 0.3 * crowding
    dots: list[Mark] = []
    lines: list[Mark] = []
    badges: list[Badge] = []
    x_axis, y_axis = view.axes[across], view.axes[up]
    spans = np.array([x_axis.high - x_axis.low, y_axis.high - y_axis.low])
    for k in range(law.g):
        colour, (x, y) = colour_of(k), rows[view.clusters == k].T
        label = f"Cluster {shortened(view.cluster_name(k))}"
        dots.append(Dots(x, y, colour, size, opacity, is_square(k), label))
        inner, outer = contours(view.executor, law.select(slice(k, k + 1)))
        for curve, width in (outer, 1.0), (inner, 1.8):
            # A white edge keeps a line visible among dots of its own colour.
            lines.append(Curve(curve[:, 0], curve[:, 1], "#ffffff", width + 1.6 * crowding))
            lines.append(Curve(curve[:, 0], curve[:, 1], colour, width))
        place = _free_place(np.vstack([inner.mean(axis=0), inner, outer]), badges, spans)
        badges.append(Badge(place[0], place[1], colour, str(k + view.first_cluster)))
    names = view.model.column_labels
    return Chart(
        f"{names[up]} against {names[across]}, by cluster, with the fitted contours",
        x_axis,
        y_axis,
        [*dots, *lines, *(badges if law.g > 1 else [])],
    )


def marginal_chart(view: ModelView, column: int) -> Chart:
    """One column's histogram against the fitted density and each component's part of it."""
    axis, law = view.axes[column], view.model.mixture.marginal(np.array([column]))
    values = view.counted.rows[:, column]
    seen = ~np.isnan(values)
    values, weights = values[seen], _weights(view.counted)[seen]
    edges = _bin_edges(values, axis)
    heights = np.histogram(values, edges, weights=weights)[0] / np.diff(edges)
    heights /= weights.sum() or 1
    grid = np.linspace(axis.low, axis.high, _CURVE_STEPS)
    # A narrow component could fall between the points of an even grid.
    near = law.mu + np.sqrt(law.omega[:, 0]) * np.linspace(-3, 3, 25)
    narrow = np.sqrt(law.omega[:, 0, 0]) < 4 * (grid[1] - grid[0])
    grid = np.unique(np.clip(np.append(grid, near[narrow]), axis.low, axis.high))
    parts = np.exp(log_joint(view.executor, law, grid[:, None], _CURVE_POINTS))
    marks: list[Mark] = [Area(edges.repeat(2), np.pad(heights.repeat(2), 1), PALE, "Data")]
    if law.g > 1:
        marks += [
            Curve(grid, part, colour_of(k), label=f"Cluster {shortened(view.cluster_name(k))}")
            for k, part in enumerate(parts.T)
        ]
    marks.append(Curve(grid, parts.sum(axis=1), INK, dashed=law.g > 1, label="Fitted density"))
    top = max(heights.max(), min(parts.sum(axis=1).max(), 2 * heights.max() or math.inf))
    return Chart(
        f"Histogram of {view.model.column_labels[column]} with the fitted density",
        axis,
        Axis("Density", 0, 1.06 * top or 1, named=()),
        marks,
    )


def goodness_chart(view: ModelView) -> Chart:
    """A P-P plot of the outlier scores, which are uniform if the model holds."""
    expected, band = MASSES, chance_band(view)
    outline = np.concatenate([expected + band, expected[::-1] - band])
    return Chart(
        "The share of rows inside each region of highest density, against the model's share",
        Axis("Share that the model expects (%)", 0, 100),
        Axis("Share of the rows (%)", 0, 100),
        [
            Area(100 * np.append(expected, expected[::-1]), 100 * outline, PALE, "Chance (95%)"),
            Curve(100 * expected, 100 * expected, GREY, 1, dashed=True, label="Perfect fit"),
            Curve(
                100 * expected, 100 * share_inside(view, expected), colour_of(0), 2, label="Data"
            ),
        ],
    )


def share_inside(view: ModelView, masses: Array) -> Array:
    """The share of the rows that lie in the densest region of each of these masses."""
    weights = _weights(view.shown)
    return np.asarray((view.outlier_scores <= masses[:, None]) @ weights / weights.sum())


def _free_place(places: Array, badges: list[Badge], spans: Array) -> Array:
    """The first of these places that no badge covers, or else the least covered."""
    taken = np.array([(badge.x, badge.y) for badge in badges]).reshape(-1, 2)
    gaps = np.linalg.norm((places[:, None] - taken) / spans, axis=2)
    return np.asarray(places[gaps.min(axis=1, initial=_BADGE_GAP).argmax()])


def chance_band(view: ModelView) -> float:
    """How far `share_inside` strays from a true model's masses, in 19 samples of 20."""
    weights = _weights(view.shown)
    return float(_KOLMOGOROV_95 * math.sqrt(weights @ weights) / weights.sum())


def _weights(block: Block) -> Array:
    return np.ones(len(block)) if block.weights is None else block.weights / block.weights.max()


def _bin_edges(values: Array, axis: Axis) -> Array:
    """Rounded data gets bins of whole steps, or the bars would rise and fall like a comb."""
    width = (axis.high - axis.low) / np.clip(1.5 * math.sqrt(len(values)), 8, 70)
    start, distinct = axis.low, np.unique(values[(axis.low <= values) & (values <= axis.high)])
    if 1 < len(distinct) < 0.9 * len(values):
        step = float(np.quantile(np.diff(distinct), 0.5, method="lower"))
        if step < 4 * width:
            width, start = max(round(width / step), 1) * step, distinct[0] - step / 2
    return np.asarray(start + width * np.arange(math.ceil((axis.high - start) / width) + 1))
