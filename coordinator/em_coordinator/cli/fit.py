"""The `fit` command."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from em_coordinator.cli.fit_options import Fitting, Roles
from em_coordinator.cli.groups import Place, Reading, names
from em_coordinator.cli.progress import Display, announce
from em_coordinator.cli.running import Messages
from em_coordinator.cli.summary import say, show_clusters, show_fit
from em_coordinator.data import Dataset, ReadOptions, check_fittable, read_dataset, read_for_model
from em_coordinator.data.examples import EXAMPLES, Example, example_named
from em_coordinator.fitting import fit as fitting
from em_coordinator.fitting.scoring import score_rows
from em_coordinator.results.assignments import save_assignments
from em_coordinator.results.atomic import OutputFolder
from em_coordinator.results.model_file import Model, read_model, to_json
from em_coordinator.results.record import fit_record
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.families import Covariance
from em_shared.logs import get_logger

_log = get_logger(__name__)


def fit(
    data: Annotated[
        list[str] | None,
        typer.Argument(
            help="CSV, TSV, xlsx, Parquet, .npy or FCS files; - is standard input.",
            show_default=False,
        ),
    ] = None,
    *,
    example: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"Bundled data: {', '.join(EXAMPLES)}.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: <name of the data>-fit.")
    ] = None,
    model: Fitting,
    roles: Roles,
    reading: Reading,
    place: Place,
    messages: Messages,
) -> None:
    """Fit a mixture, and write model.json and assignments.csv."""
    chosen = _example(data, example)
    read_options = reading.options(
        **vars(roles) | {"columns": names(roles.columns), "exclude": names(roles.exclude)}
    )
    if chosen is not None and read_options.truth is None:
        read_options = replace(read_options, truth=chosen.truth)
    start = None if model.init is None else read_model(model.init)
    with Display(messages) as display:
        began = time.perf_counter()
        paths = [str(chosen.path)] if chosen else data or []
        dataset, start = _read(paths, read_options, start, display)
        read_seconds = time.perf_counter() - began
        options = model.options(dataset, start, chosen.g if chosen else None)
        if start is None or options.max_iter:
            full = options.covariance in (Covariance.FULL, Covariance.TIED)
            check_fittable(dataset.rows, dataset.columns, options.g, dataset.weights, full)
        announce(dataset)
        block = Block(
            dataset.rows, 0, dataset.weights, dataset.labels.codes if dataset.labels else None
        )
        with OutputFolder(out or f"{dataset.name}-fit") as folder, place.executor() as executor:
            result = fitting.fit(block, options, executor, display.fitting)
            result = replace(result, seconds={"read": read_seconds, **result.seconds})
            classes = dataset.labels.names if dataset.labels else None
            fitted = Model(
                options.family,
                dataset.columns,
                result.mixture,
                dataset.preprocessing,
                classes,
                fit_record(result),
            )
            display.doing("Writing the results")
            folder.stage("model.json").write_text(to_json(fitted), encoding="utf-8")
            scored = result.scored or score_rows(executor, result.mixture, block)
            tally = save_assignments(folder.stage("assignments.csv"), dataset, fitted, scored)
            folder.commit()
    show_fit(fitted)
    show_clusters(fitted, tally)
    say()
    say(f"Wrote {folder.path / 'model.json'} and {folder.path / 'assignments.csv'}")
    for warning in result.warnings:
        _log.warning(warning)


def _example(data: list[str] | None, example: str | None) -> Example | None:
    if data and example is not None:
        raise InputError("Both DATA and --example were given. Keep one of them.")
    if not data and example is None:
        raise InputError(
            "There is no data to fit. Name a file, as in `em-coordinator fit data.csv -g 2`, "
            "or try `em-coordinator fit --example ais`."
        )
    return None if example is None else example_named(example)


def _read(
    paths: list[str], options: ReadOptions, start: Model | None, display: Display
) -> tuple[Dataset, Model | None]:
    """The data and the start, with their columns in one order. A start chooses the columns."""
    if start is None:
        return read_dataset(paths, options, display.reading), None
    if not options.columns:
        return read_for_model(
            paths, start.columns, start.preprocessing, options, display.reading
        ), start
    dataset = read_for_model(paths, options.columns, start.preprocessing, options, display.reading)
    position = {name.strip().casefold(): j for j, name in enumerate(start.columns)}
    wanted = [name.strip().casefold() for name in dataset.columns]
    if sorted(wanted) != sorted(position):
        raise InputError(
            f"--columns names {list(dataset.columns)}, but --init has {list(start.columns)}. "
            "Leave out --columns, and the model's own are used."
        )
    order = np.array([position[name] for name in wanted])
    return dataset, replace(start, columns=dataset.columns, mixture=start.mixture.marginal(order))
