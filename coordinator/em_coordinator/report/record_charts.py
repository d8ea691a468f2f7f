"""Charts of how a model was found, from its record.

Each gives None when the record does not hold what it shows.
"""

import numpy as np

from em_coordinator.model.record import Record
from em_coordinator.report.chart import (
    GREY,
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

_TRACE_POINTS = 1000


def candidates_chart(record: Record, term: str = "cluster") -> Chart | None:
    sound = [each for each in (record.candidates or ()) if not each.failure]
    if not sound or (criterion := record.criterion) is None:
        return None
    values = np.array([each.criterion(criterion) for each in sound])
    is_mixed = len({each.kind for each in sound}) > 1 or len({each.form for each in sound}) == 1
    kinds = np.array([f"{each.kind}, " * is_mixed + f"{each.form} Σ" for each in sound])
    g = np.array([each.g for each in sound], dtype=np.float64)
    names = list(dict.fromkeys(kinds.tolist()))
    marks: list[Mark] = []
    for i, name in enumerate(names):
        x, y = g[kinds == name], values[kinds == name]
        marks += [Curve(x, y, colour_of(i)), Dots(x, y, colour_of(i), 7, 1, is_square(i), name)]
    marks += [Badge(g[i], values[i], INK, "✓") for i, each in enumerate(sound) if each.chosen]
    return Chart(
        f"{criterion.upper()} of each candidate against its number of {term}s",
        Axis(f"{term.title()}s", g.min() - 0.4, g.max() + 0.4, whole=True),
        Axis.around(f"{criterion.upper()} (lower is better)", values),
        marks,
    )


def race_chart(record: Record) -> Chart | None:
    starts = [
        (number, start.log_likelihood, "won" if start.won else "out" if start.failure else "ran")
        for number, start in enumerate((record.race or ()), 1)
        if start.log_likelihood is not None
    ]
    if not starts:
        return None
    numbers, values, states = map(np.array, zip(*starts, strict=True))
    looks = {
        "ran": (colour_of(0), 6, "Other starts"),
        "out": (GREY, 6, "Dropped out"),
        "won": (colour_of(5), 11, "Winner"),
    }
    return Chart(
        "The log-likelihood of each start at the end of the race",
        Axis("Start", 0.3, len(record.race or ()) + 0.7, whole=True),
        _likelihood_axis(values.tolist()),
        [
            Dots(numbers[states == s], values[states == s], colour, size, 1, s == "out", label)
            for s, (colour, size, label) in looks.items()
            if s in states
        ],
    )


def trace_chart(record: Record) -> Chart | None:
    trace = np.array((record.trace or ()), dtype=np.float64)
    if len(trace) < 2:
        return None
    # Most happens early, so a long trace is thinned towards its end.
    kept = np.unique(np.geomspace(1, len(trace), _TRACE_POINTS).round().astype(np.int64)) - 1
    return Chart(
        "The log-likelihood at each iteration",
        Axis.around("Iteration", [0, len(trace) - 1], whole=True),
        _likelihood_axis(trace.tolist()),
        [Curve(kept.astype(np.float64), trace[kept], colour_of(0), 2)],
    )


def workers_chart(record: Record) -> Chart | None:
    workers = record.workers
    if not workers:
        return None
    seconds = np.array([each["seconds"] for each in workers])
    shares = 100 * seconds / (seconds.sum() or 1)
    names = tuple((-float(i), shortened(each["address"])) for i, each in enumerate(workers))
    return Chart(
        "Each worker's share of the working time",
        Axis("Share of the working time (%)", 0, 1.05 * shares.max() or 100),
        Axis("", 0.4 - len(workers), 0.6, named=names),
        [
            Area(share * np.array([0, 1, 1, 0]), np.repeat([0.35, -0.35], 2) - i, colour_of(0))
            for i, share in enumerate(shares)
        ],
    )


def _likelihood_axis(values: list[float]) -> Axis:
    """At least a tenth of a unit, so that rounding is not blown up into a difference."""
    middle = (min(values) + max(values)) / 2
    return Axis.around("Log-likelihood", [*values, middle - 0.05, middle + 0.05])
