"""Charts of clusters that are groups of components. The view holds their profiles' rows."""

import math

import numpy as np

from em_coordinator.grouping.tree import Tree
from em_coordinator.model.model import Model
from em_coordinator.report.chart import (
    INK,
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
from em_coordinator.report.view import ModelView
from em_coordinator.results.profiles import Profiles, short_names
from em_shared.arrays import Array

HEAT_COLUMNS = 45
# From blue through white to red, which most forms of colour blindness keep apart.
_HEAT = np.array([(33, 102, 172), (146, 197, 222), (247, 247, 247), (244, 165, 130), (178, 24, 43)])
_TREE_SHARE = 0.3  # of the width of the medians
_SQUARE_X, _SQUARE_Y = np.array([-0.5, 0.5, 0.5, -0.5]), np.array([-0.5, -0.5, 0.5, 0.5])
_MAP_STEPS = 200


def _merges_above(model: Model) -> tuple[dict[int, list[int]], Array]:
    """From the cut upward: the clusters under each node, in the leaves' order; and the merges."""
    tree: Tree | None = model.tree
    assert tree is not None
    pairs = zip(tree.tops.tolist(), model.component_clusters.tolist(), strict=True)
    under, first = {node: [cluster] for node, cluster in pairs}, tree.g - tree.count
    for node, (left, right) in enumerate(tree.linkage[first:, :2].tolist(), tree.g + first):
        parts = sorted([under[int(left)], under[int(right)]], key=min)
        under[node] = parts[0] + parts[1]
    return under, tree.linkage[first:]


def heat_chart(view: ModelView, profiles: Profiles) -> Chart:
    """A line of medians for each cluster, beside the tree that joins the clusters."""
    model, p = view.model, view.model.mixture.p
    columns = list(range(p)) if p <= HEAT_COLUMNS else sorted(view.separating_columns(HEAT_COLUMNS))
    under, merges = _merges_above(model)
    order, side = max(under.values(), key=len), len(columns) - 0.5
    marks: list[Mark] = []
    for x, j in enumerate(columns):
        values = profiles.shown.rows[:, j]
        low, high = np.nanquantile(values, [0.02, 0.98]) if np.isfinite(values).any() else (0, 0)
        for y, median in enumerate(profiles.medians[order, j]):
            if not math.isnan(median):
                level = (median - low) / (high - low) if high > low else 0.5
                marks.append(heat_cell(x, y, level))
    marks += heat_keys("Low", "High")
    # Heights span many powers of ten, so only their order is drawn.
    width = max(_TREE_SHARE * len(columns), 1.5)
    ends = {
        node: (side, -float(order.index(own[0]))) for node, own in under.items() if len(own) == 1
    }
    first = 2 * model.mixture.g - 1 - len(merges)
    for step, (left, right) in enumerate(merges[:, :2].tolist()):
        (x0, y0), (x1, y1) = ends[int(left)], ends[int(right)]
        at = side + width * (step + 1) / (len(merges) + 1)
        marks.append(Curve(np.array([x0, at, at, x1]), np.array([y0, y0, y1, y1], float), INK, 1.1))
        ends[first + step] = at, (y0 + y1) / 2
    names = short_names(model)
    across = tuple((float(x), shortened(names[j])) for x, j in enumerate(columns))
    down = tuple((-float(y), view.cluster_name(k)) for y, k in enumerate(order))
    return Chart(
        "The median of each column in each cluster, and the tree of the clusters",
        Axis("", -0.5, side + width, named=across, turned=True),
        Axis("Cluster", 0.5 - len(order), 0.5, named=down),
        marks,
    )


def heat_cell(across: int, down: int, level: float) -> Area:
    """`level` runs from 0 to 1."""
    return Area(across + 0.97 * _SQUARE_X, 0.94 * _SQUARE_Y - down, _heat_colour(level))


def heat_keys(*names: str) -> list[Area]:
    """For the legend alone: evenly from the lowest level to the highest."""
    nowhere, levels = np.zeros(3), np.linspace(0, 1, len(names))
    return [
        Area(nowhere, nowhere, _heat_colour(x), key) for x, key in zip(levels, names, strict=True)
    ]


def _heat_colour(level: float) -> str:
    stops = np.linspace(0, 1, len(_HEAT))
    return "#" + "".join(f"{round(np.interp(level, stops, part)):02x}" for part in _HEAT.T)


def sizes_chart(view: ModelView, profiles: Profiles) -> Chart:
    """On a scale of logs, which shows the rare clusters too."""
    logs = np.log10(np.maximum(100 * profiles.shares, 1e-9))
    least = min(math.floor(logs[profiles.sizes > 0].min() - 0.2), 0)
    bars = [
        Area(np.array([least, size, size, least]), 0.7 * _SQUARE_Y - k, colour_of(k))
        for k, size in enumerate(np.maximum(logs, least))
    ]
    ticks = tuple((float(power), f"{10.0**power:g}") for power in range(least, 3))
    names = tuple((-float(k), view.cluster_name(k)) for k in range(len(bars)))
    return Chart(
        "Each cluster's share of the rows",
        Axis("Share of the rows (%)", least, 2, named=ticks),
        Axis("Cluster", 0.4 - len(bars), 0.6, named=names),
        bars,
    )


def map_chart(view: ModelView, profiles: Profiles) -> Chart:
    """An island for each cluster. Any projection would lay many clusters over one another."""
    rows, clusters = profiles.shown.rows, profiles.shown.labels
    present = np.flatnonzero(profiles.sizes)
    low, high = np.array([(axis.low, axis.high) for axis in view.axes]).T
    medians = np.nan_to_num((profiles.medians - low) / (high - low), nan=0.5)
    rows = np.clip((rows - low) / (high - low), 0, 1)
    radii = 0.5 + (profiles.shares[present] / profiles.shares.max()) ** 0.25
    places = _islands(medians[present], radii)
    dots: list[Mark] = []
    badges: list[Mark] = []
    for k, place, radius in zip(present.tolist(), places, radii, strict=True):
        own = _on_a_plane(np.nan_to_num(rows[clusters == k] - medians[k]))
        lengths = np.linalg.norm(own, axis=1, keepdims=True)
        usual = (float(np.median(lengths)) if len(own) else 0.0) or 1.0
        x, y = (place + own * radius / np.sqrt(lengths**2 + 3 * usual**2)).T
        dots.append(Dots(x, y, colour_of(k), 3, 0.55, is_square(k)))
        badges.append(Badge(place[0], place[1], colour_of(k), view.cluster_name(k)))
    corners = np.concatenate([places - radii[:, None], places + radii[:, None]])
    x_axis, y_axis = (Axis("", min(each) - 0.2, max(each) + 0.2, named=()) for each in corners.T)
    return Chart("A map of the clusters, with like ones near", x_axis, y_axis, [*dots, *badges])


def _on_a_plane(centred: Array) -> Array:
    """(n, 2) along the two principal axes."""
    left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    return np.pad(left * sizes, [(0, 0), (0, 2)])[:, :2]


def _islands(centres: Array, radii: Array) -> Array:
    """(clusters, 2) by stress majorisation, and then pushed apart until no two discs overlap."""
    count, room = len(centres), 1.05 * (radii[:, None] + radii)
    wanted = np.linalg.norm(centres[:, None] - centres, axis=2)
    scale = 0.6 * math.sqrt(count) * room.mean() / (wanted.mean() or 1)
    wanted = np.maximum(scale * wanted, room)
    places = scale * _on_a_plane(centres - centres.mean(axis=0))
    places += 0.01 * np.random.default_rng(0).standard_normal(places.shape)
    for step in range(2 * _MAP_STEPS if count > 1 else 0):
        gaps = places[:, None] - places
        lengths = np.linalg.norm(gaps, axis=2) + np.eye(count)
        if step < _MAP_STEPS:  # Near neighbours count most.
            pulls = wanted**-2 * (1 - np.eye(count))
            moves = pulls * (wanted - lengths) / pulls.sum(axis=1, keepdims=True)
        else:
            moves = np.maximum(room - lengths, 0) / 2
        places += 0.7 * ((moves / lengths)[..., None] * gaps).sum(axis=1)
    return np.asarray(places)


def plane_chart(view: ModelView, across: int, up: int) -> Chart:
    """Two columns in their own units."""
    rows, clusters, names = (
        view.shown.rows[:, [across, up]],
        view.clusters,
        view.model.column_labels,
    )
    dots: list[Mark] = []
    badges: list[Mark] = []
    for k in np.unique(clusters).tolist():
        if len(own := rows[(clusters == k) & ~np.isnan(rows).any(axis=1)]):
            (x, y), middle = own.T, np.median(own, axis=0)
            dots.append(Dots(x, y, colour_of(k), 3 + (len(rows) < 1000), 0.55, is_square(k)))
            badges.append(Badge(middle[0], middle[1], colour_of(k), view.cluster_name(k)))
    text = f"{names[up]} against {names[across]}, by cluster"
    return Chart(text, view.axes[across], view.axes[up], [*dots, *badges])
