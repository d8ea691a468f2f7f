"""The report's plots, for matplotlib.

Each takes a fitted model, draws on `ax` or on a new figure, and returns the axes. A column is a
name or a position. Large data is drawn from a seeded sample.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from em_coordinator.reading.markers import position_among
from em_coordinator.report import cluster_charts, data_charts, record_charts
from em_coordinator.report.chart import Chart
from em_coordinator.report.data_sections import pair_columns
from em_coordinator.report.view import ModelView
from em_coordinator.results.profiles import Profiles
from em_shared.errors import InputError
from multinode_em._axes import draw_chart
from multinode_em._clustering import MixtureClustering
from multinode_em._estimator import FiniteMixture
from multinode_em._pictures import profiles_of, view_of
from multinode_em._values import as_list

__all__ = [
    "candidates",
    "clusters",
    "goodness_of_fit",
    "heat_map",
    "islands",
    "marginal",
    "pairs",
    "race",
    "sizes",
    "trace",
    "workers",
]

_PANEL_INCHES = 2.6


def clusters(
    model: FiniteMixture | MixtureClustering,
    X: Any,
    columns: Sequence[str | int] | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Two columns by cluster, for a FiniteMixture with contours that hold 50% and 90% of each.

    The default columns are the two that separate the clusters best.
    """

    def pair(view: ModelView, mixture: FiniteMixture) -> list[int]:
        chosen = sorted(view.separating_columns(2)) if columns is None else _found(mixture, columns)
        if len(chosen) != 2:
            raise InputError(
                "This plot takes two columns. Use `marginal` for one, `pairs` for more."
            )
        return chosen

    if isinstance(model, MixtureClustering):
        with _profiles(model, X, sample_weight) as (view, _):
            return draw_chart(cluster_charts.plane_chart(view, *pair(view, model.mixture_)), ax)
    with view_of(model, X, sample_weight) as view:
        return draw_chart(data_charts.pair_chart(view, *pair(view, model)), ax)


def heat_map(
    model: MixtureClustering,
    X: Any,
    *,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each cluster's median in each column, beside the tree of the clusters."""
    with _profiles(model, X, sample_weight) as (view, profiles):
        return draw_chart(cluster_charts.heat_chart(view, profiles), ax, legend=False)


def sizes(
    model: MixtureClustering,
    X: Any,
    *,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each cluster's share of the rows."""
    with _profiles(model, X, sample_weight) as (view, profiles):
        return draw_chart(cluster_charts.sizes_chart(view, profiles), ax)


def islands(
    model: MixtureClustering,
    X: Any,
    *,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map with an island of rows for each cluster, on which like clusters lie near."""
    with _profiles(model, X, sample_weight) as (view, profiles):
        return draw_chart(cluster_charts.map_chart(view, profiles), ax)


def _profiles(
    model: MixtureClustering, X: Any, weights: ArrayLike | None
) -> AbstractContextManager[tuple[ModelView, Profiles]]:
    if not isinstance(model, MixtureClustering):
        raise InputError("This plot is of groups of components. Give a fitted MixtureClustering.")
    return profiles_of(model._scorer, X, weights)


def pairs(
    model: FiniteMixture,
    X: Any,
    columns: Sequence[str | int] | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    ax: NDArray[Any] | None = None,
) -> NDArray[Any]:
    """Each pair of k columns below the diagonal of a k × k array of axes, and histograms on it.

    The default columns are those of the report.
    """
    with view_of(model, X, sample_weight) as view:
        chosen = pair_columns(view) if columns is None else _found(model, columns)
        side = len(chosen)
        if ax is None:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=(_PANEL_INCHES * side,) * 2, layout="constrained")
            ax = figure.subplots(side, side, squeeze=False)
        if (grid := np.atleast_2d(ax)).shape != (side, side):
            raise InputError(f"ax has shape {grid.shape}. Give {side} × {side} axes.")
        for (i, j), panel in np.ndenumerate(grid):
            if i == j:
                legend = grid[0, -1] if i == 0 else False  # in a panel that is otherwise empty
                draw_chart(data_charts.marginal_chart(view, chosen[i]), panel, legend)
            elif j < i:
                draw_chart(data_charts.pair_chart(view, chosen[j], chosen[i]), panel, legend=False)
            else:
                panel.set_axis_off()
    return grid


def marginal(
    model: FiniteMixture,
    X: Any,
    column: str | int = 0,
    *,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A column's histogram against the fitted density."""
    with view_of(model, X, sample_weight) as view:
        return draw_chart(data_charts.marginal_chart(view, _found(model, [column])[0]), ax)


def goodness_of_fit(
    model: FiniteMixture, X: Any, *, sample_weight: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """The share of the rows in each of the model's densest regions, against the model's own."""
    with view_of(model, X, sample_weight) as view:
        return draw_chart(data_charts.goodness_chart(view), ax)


def candidates(model: FiniteMixture, *, ax: Axes | None = None) -> Axes:
    """The criterion of each candidate of a search."""
    chart = record_charts.candidates_chart(model._model.record)
    return _recorded(chart, ax, "candidates. Fit several n_components, families or forms")


def race(model: FiniteMixture, *, ax: Axes | None = None) -> Axes:
    """The log-likelihood of each start at the end of the race."""
    return _recorded(
        record_charts.race_chart(model._model.record), ax, "race. Fit it with no start"
    )


def trace(model: FiniteMixture, *, ax: Axes | None = None) -> Axes:
    """The log-likelihood at each iteration."""
    chart = record_charts.trace_chart(model._model.record)
    return _recorded(chart, ax, "iterations. Fit it with max_iter above 0")


def workers(model: FiniteMixture, *, ax: Axes | None = None) -> Axes:
    """Each worker's share of the working time."""
    chart = record_charts.workers_chart(model._model.record)
    return _recorded(chart, ax, "workers. Fit it on a cluster")


def _recorded(chart: Chart | None, ax: Axes | None, lack: str) -> Axes:
    if chart is None:
        raise InputError(f"The model has no record of any {lack}.")
    return draw_chart(chart, ax)


def _found(model: FiniteMixture, columns: Sequence[str | int]) -> list[int]:
    names = model._model.columns
    position = {key: j for j, name in enumerate(names) for key in (name, j, j - len(names))}
    for wanted in as_list(columns):
        if isinstance(wanted, str) and wanted not in position:
            j = position_among(wanted, names, model._model.markers)
            position[wanted] = -1 if j is None else j
    found = [position.get(column, -1) for column in as_list(columns)]
    if not found or -1 in found or len(set(found)) < len(found):
        raise InputError(f"Cannot draw the columns {columns}. Name distinct ones of {list(names)}.")
    return found
