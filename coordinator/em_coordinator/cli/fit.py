"""The `fit` command."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from em_coordinator.cli.fit_options import Fitting, Roles
from em_coordinator.cli.groups import Place, Reading, names, option
from em_coordinator.cli.predict import ImputeFile, refuse_overwriting
from em_coordinator.cli.progress import Display, announce
from em_coordinator.cli.report import draw_report
from em_coordinator.cli.running import Messages
from em_coordinator.cli.summary import say, show_clusters, show_fit
from em_coordinator.data import Dataset, ReadOptions, read_dataset, read_for_model
from em_coordinator.data.examples import EXAMPLES, Example, example_named
from em_coordinator.fitting.scoring import Scored, score_rows
from em_coordinator.fitting.search import Interrupted, Selection
from em_coordinator.fitting.selection import select
from em_coordinator.results.assignments import save_assignments
from em_coordinator.results.atomic import OutputFolder, atomic_file
from em_coordinator.results.checkpoint import Checkpoint
from em_coordinator.results.folder import (
    ASSIGNMENTS,
    EARLIER,
    MODEL,
    REPORT,
    remove_outdated,
    set_earlier_aside,
    stage_models,
)
from em_coordinator.results.imputed import save_imputed
from em_coordinator.results.model_file import Model, read_model
from em_coordinator.results.record import model_of
from em_shared.block import Block
from em_shared.errors import InputError, UnavailableError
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
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the checkpoint in the output folder.")
    ] = False,
    impute: ImputeFile = None,
    no_report: Annotated[
        bool, typer.Option("--no-report", help="Do not draw report.html.")
    ] = False,
    coordinator: Annotated[
        str | None, option("Cluster", "Run the fit on this coordinator service.", "H[:PORT]")
    ] = None,
    model: Fitting,
    roles: Roles,
    reading: Reading,
    place: Place,
    messages: Messages,
) -> None:
    """Fit a mixture, or choose among several, and write the model and each row's cluster."""
    chosen = _example(data, example)
    read_options = reading.options(
        **vars(roles) | {"columns": names(roles.columns), "exclude": names(roles.exclude)}
    )
    if chosen is not None and read_options.truth is None:
        read_options = replace(read_options, truth=chosen.truth)
    paths = [str(chosen.path)] if chosen else data or []
    refuse_overwriting(impute, paths)
    if resume and coordinator is not None:
        raise InputError("A coordinator service keeps no checkpoints. Leave out --resume.")
    start = None if model.init is None else read_model(model.init)
    with ExitStack() as stack:
        display = stack.enter_context(Display(messages))
        began = time.perf_counter()
        dataset, start = _read(paths, read_options, start, display)
        classes = dataset.labels.names if dataset.labels else None
        as_model = partial(
            model_of,
            columns=dataset.columns,
            preprocessing=dataset.preprocessing,
            classes=classes,
            seconds={"read": time.perf_counter() - began},
        )
        search = model.search(dataset, start, chosen.g if chosen else None)
        folder = stack.enter_context(OutputFolder(out or f"{dataset.name}-fit"))
        imputed = stack.enter_context(atomic_file(impute)) if impute else None
        codes = dataset.labels.codes if dataset.labels else None
        block = Block(dataset.rows, 0, dataset.weights, codes)
        checkpoint = Checkpoint(folder.path, lambda: block.digest, search)
        if resume:
            checkpoint.resume()
        announce(dataset)
        executor = stack.enter_context(place.executor(local=coordinator is not None))
        with _saving_on_failure(folder, checkpoint, as_model):
            if coordinator is None:
                selection = select(
                    block, dataset.columns, search, executor, display.fitting, checkpoint
                )
            else:
                from em_coordinator.service.client import select_remotely

                selection = select_remotely(
                    coordinator,
                    place.credentials(),
                    place.wait,
                    block,
                    dataset.columns,
                    search,
                    display.fitting,
                )
            display.doing("Writing the results")
            fitted = stage_models(folder, selection, as_model)

            def scored() -> Iterable[Scored]:
                return selection.best.scored or score_rows(executor, fitted.mixture, block)

            tally = save_assignments(folder.stage(ASSIGNMENTS), dataset, fitted, scored(), executor)
            if imputed is not None:
                save_imputed(imputed, dataset, fitted, scored())
            folder.commit()
        checkpoint.discard()
        remove_outdated(folder.path, fitted)
        written = [MODEL, ASSIGNMENTS]
        if not no_report:
            display.doing("Drawing the report")
            if draw_report(folder.path / REPORT, fitted, dataset, tally, executor):
                written.append(REPORT)
    show_fit(fitted)
    show_clusters(fitted, tally)
    say()
    say(f"Wrote {', '.join(written)} to {folder.path}")
    for warning in selection.best.warnings:
        _log.warning(warning)


@contextmanager
def _saving_on_failure(
    folder: OutputFolder, checkpoint: Checkpoint, as_model: Callable[[Selection], Model]
) -> Iterator[None]:
    """Keep the work that was done when the fit is interrupted or loses its workers."""
    try:
        yield
    except (KeyboardInterrupt, UnavailableError) as stop:
        checkpoint.write()
        if isinstance(stop, Interrupted) and stop.selection is not None:
            if set_earlier_aside(folder.path):
                _log.warning(f"The earlier results are now in {str(folder.path / EARLIER)!r}.")
            stage_models(folder, stop.selection, as_model)
            folder.commit()
            _log.warning(f"The best model so far is in {str(folder.path / MODEL)!r}.")
        if checkpoint.path.exists():
            _log.warning("Run the same command with --resume to go on.")
        raise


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
