"""The `fit` command."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from em_coordinator.cli.fit_options import ClassOptions, ModelOptions
from em_coordinator.cli.options import (
    DataOptions,
    LogOptions,
)
from em_coordinator.cli.place import PlaceOptions
from em_coordinator.cli.run import Data, RunOptions, chosen_example, request_of, run
from em_coordinator.cli.with_intervals import IntervalOptions
from em_coordinator.data.dataset import Dataset, Marker
from em_coordinator.engine import fit as engine
from em_coordinator.engine.fit import Fitted, Remote
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.fit import Watcher
from em_coordinator.model.file import read_model
from em_coordinator.model.model import Model
from em_coordinator.reading.markers import position_among
from em_coordinator.reading.names import folded, tidy
from em_coordinator.reading.request import Request
from em_coordinator.results.checkpoint import Checkpoint
from em_shared.errors import InputError
from em_shared.families import FAMILIES


def fit(
    data: Data = None,
    *,
    given: RunOptions,
    model: ModelOptions,
    roles: ClassOptions,
    wanted: IntervalOptions,
    reading: DataOptions,
    place: PlaceOptions,
    logs: LogOptions,
) -> None:
    """Fit a mixture, or choose among several, and write the model and each row's cluster."""
    wanted.check()
    chosen = chosen_example(data, given.example, "fit")
    request = request_of(data, chosen, reading, roles)
    start = None
    if model.init is not None:
        request, start = _with_start(request, read_model(model.init))
    # An example brings its number of components, unless a start or known classes give one.
    implied = start is not None or roles.labels is not None or roles.init_labels is not None
    usual_g = None if implied or chosen is None else chosen.g
    settings = model.settings(FAMILIES["cfust"] if start is None else start.family, usual_g)

    def work(
        dataset: Dataset, where: Executor | Remote, watch: Watcher, saved: Checkpoint
    ) -> Fitted:
        return engine.fit(
            dataset, settings, where, start, threads=place.threads, watch=watch, journals=saved
        )

    run(request, work, "-fit", given, place, logs, wanted, settings.seed)


def _with_start(request: Request, start: Model) -> tuple[Request, Model]:
    """Both with their columns in one order. The start chooses them, unless the user has."""
    if columns := request.options.columns:
        start = _reordered(start, columns)
    return request.for_model(start.columns, start.preprocessing, start.markers), start


def _reordered(start: Model, columns: Sequence[str]) -> Model:
    found = [position_among(name, start.columns, start.markers) for name in columns]
    order = [j for j in found if j is not None]
    if None in found or sorted(order) != list(range(len(start.columns))):
        raise InputError(
            f"--columns names {list(columns)}, but --init has {start.column_labels}. "
            "Leave out --columns, and the model's own are used."
        )
    own = tuple(start.columns[j] for j in order)
    markers = dict(start.markers)
    for name, column in zip(columns, own, strict=True):
        if folded(name) != folded(column):
            markers[column] = replace(markers.get(column, Marker()), chosen_as=tidy(name))
    mixture = start.mixture.marginal(np.array(order))
    return replace(start, columns=own, mixture=mixture, markers=markers)
