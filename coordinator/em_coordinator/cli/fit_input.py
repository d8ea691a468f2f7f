"""What `fit` is to read: the files or the example, and the columns that a start asks for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from em_coordinator.cli.fit_options import Roles
from em_coordinator.cli.groups import Reading, names
from em_coordinator.data.dataset import Marker
from em_coordinator.model.model import Model
from em_coordinator.reading.examples import Example, example_named
from em_coordinator.reading.markers import position_among
from em_coordinator.reading.names import folded, tidy
from em_coordinator.reading.request import Request
from em_shared.errors import InputError


def chosen_example(data: list[str] | None, example: str | None) -> Example | None:
    if data and example is not None:
        raise InputError("Both DATA and --example were given. Keep one of them.")
    if not data and example is None:
        raise InputError(
            "There is no data to fit. Name a file, as in `em-coordinator fit data.csv -g 2`, "
            "or try `em-coordinator fit --example ais`."
        )
    return None if example is None else example_named(example)


def request_of(
    data: list[str] | None, example: Example | None, reading: Reading, roles: Roles
) -> Request:
    lists = {"columns": names(roles.columns), "exclude": names(roles.exclude)}
    options = reading.options(**vars(roles) | lists)
    if example is None:
        return Request(data or [], options)
    truth = example.truth if options.truth is None else options.truth
    return Request([str(example.path)], replace(options, truth=truth))


def with_start(request: Request, start: Model) -> tuple[Request, Model]:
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
