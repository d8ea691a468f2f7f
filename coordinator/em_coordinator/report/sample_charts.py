"""Charts in which a sample is the unit."""

import math
from collections.abc import Sequence

import numpy as np

from em_coordinator.report.chart import INK, Axis, Chart, Curve, Dots, Mark, colour_of, shortened
from em_coordinator.report.cluster_charts import heat_cell, heat_keys
from em_coordinator.report.view import ModelView
from em_coordinator.results.profiles import short_names
from em_coordinator.results.samples import SampleProfiles
from em_shared.arrays import Array

FOLD, SPREADS = 4, 3  # the ends of the heat maps' scales
_MOST_LEVELS, _MOST_GROUPINGS = 12, 2
_GROUP_WORDS = "group", "condition", "treatment"


def groupings(profiles: SampleProfiles) -> dict[str, Sequence[str]]:
    """The columns of the table of samples that put samples together, the likeliest first."""
    traits, count = profiles.samples.traits, len(profiles.samples.names)
    heads = [
        head
        for head in traits
        if 1 < len(set(traits[head])) <= min(_MOST_LEVELS, max(count - 1, 2))
    ]
    heads.sort(key=lambda head: not any(word in head.lower() for word in _GROUP_WORDS))
    return {head: traits[head] for head in heads[:_MOST_GROUPINGS]}


def shares_heat(view: ModelView, profiles: SampleProfiles, order: Sequence[int]) -> Chart:
    """Against each cluster's usual share, or the rare clusters would all look alike."""
    shares = profiles.shares
    folds = np.log(np.maximum(shares, 1e-12) / np.maximum(np.nanmean(shares, axis=0), 1e-12))
    names = [view.cluster_name(k) for k in range(shares.shape[1])]
    keys = f"1/{FOLD} of the mean share, or less", "the mean", f"{FOLD} times, or more"
    text = "Each cluster's share of each sample"
    return _heat(text, profiles, order, folds / math.log(FOLD), Axis("Cluster", 0, 0), names, keys)


def shifts_heat(profiles: SampleProfiles, shifts: Array, order: Sequence[int]) -> Chart:
    mixture = profiles.model.mixture
    levels = shifts / np.sqrt(mixture.weights @ mixture.omega_diagonal) / SPREADS
    names = [*map(shortened, short_names(profiles.model))]
    keys = f"{SPREADS} widths of a component lower, or more", "no shift", "as much higher"
    across = Axis("", 0, 0, turned=True)
    return _heat("Each sample's shift in each column", profiles, order, levels, across, names, keys)


def _heat(
    text: str,
    profiles: SampleProfiles,
    order: Sequence[int],
    levels: Array,
    across: Axis,
    names: Sequence[str],
    keys: Sequence[str],
) -> Chart:
    """`levels` run from -1 to 1, and have a line for each sample."""
    marks: list[Mark] = [
        heat_cell(x, y, (level + 1) / 2)
        for y, sample in enumerate(order)
        for x, level in enumerate(levels[sample].tolist())
        if not math.isnan(level)
    ]
    labels = [*map(shortened, profiles.samples.names)]
    for cells in [*groupings(profiles).values()][:1]:
        labels = [f"{name} · {shortened(cell)}" for name, cell in zip(labels, cells, strict=True)]
    down = tuple((-float(y), labels[sample]) for y, sample in enumerate(order))
    ticks = tuple((float(x), name) for x, name in enumerate(names))
    return Chart(
        text,
        Axis(across.label, -0.5, len(names) - 0.5, named=ticks, turned=across.turned),
        Axis("Sample", 0.5 - len(order), 0.5, named=down),
        [*marks, *heat_keys(*keys)],
    )


def group_chart(name: str, shares: Array, groups: Sequence[str]) -> Chart:
    """One cluster's share: a dot for each sample, and a line at each group's median."""
    levels, marks = [*dict.fromkeys(groups)], list[Mark]()
    for x, level in enumerate(levels):
        own = 100 * shares[[each == level for each in groups]]
        if len(own := own[~np.isnan(own)]):
            beside = np.linspace(-0.3, 0.3, len(own) + 2)[1:-1]
            marks.append(Dots(x + beside, own, colour_of(x), 7 if len(own) < 20 else 5, 0.8))
            marks.append(Curve(np.array([x - 0.35, x + 0.35]), np.full(2, np.median(own)), INK))
    top = 100 * float(np.nanmax(shares)) or 1.0
    ticks = tuple((float(x), shortened(level)) for x, level in enumerate(levels))
    is_crowded = len(levels) * max(len(text) for _, text in ticks) > 14
    return Chart(
        f"The share of cluster {name} in each sample, by group",
        Axis("", -0.6, len(levels) - 0.4, named=ticks, turned=is_crowded),
        Axis(f"Cluster {shortened(name)} (%)", -0.05 * top, 1.08 * top),
        marks,
    )
