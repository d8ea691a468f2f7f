"""The `fit` command."""

import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from em_coordinator.cli.fit_input import chosen_example, request_of, with_start
from em_coordinator.cli.fit_options import Fitting, Roles
from em_coordinator.cli.fit_output import Output
from em_coordinator.cli.groups import Place, Reading, option
from em_coordinator.cli.large import Large, open_place
from em_coordinator.cli.predict import ImputeFile, refuse_overwriting
from em_coordinator.cli.progress import Display, announce
from em_coordinator.cli.report import draw_report
from em_coordinator.cli.running import Messages
from em_coordinator.cli.summary import say, show_clusters, show_fit
from em_coordinator.data.examples import EXAMPLES
from em_coordinator.data.rows import HeldRows
from em_coordinator.data.rows.digest import digest_of
from em_coordinator.fitting.selection import select
from em_coordinator.results.atomic import OutputFolder, atomic_file
from em_coordinator.results.checkpoint import Checkpoint
from em_coordinator.results.folder import ASSIGNMENTS, MODEL, PARQUET_ASSIGNMENTS, REPORT
from em_coordinator.results.model_file import read_model
from em_coordinator.results.record import model_of
from em_shared.errors import InputError
from em_shared.logs import get_logger

_log = get_logger(__name__)


def fit(
    data: Annotated[
        list[str] | None,
        typer.Argument(
            help="CSV, TSV, xlsx, .npy, FCS, or Parquet files or folders; - is standard input.",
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
    assignments: Annotated[
        Literal["csv", "parquet"], option("Large data", "The assignments' format. Default: csv.")
    ] = "csv",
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
    large: Large,
    messages: Messages,
) -> None:
    """Fit a mixture, or choose among several, and write the model and each row's cluster."""
    chosen = chosen_example(data, example)
    request = request_of(data, chosen, reading, roles)
    out = out or Path(f"{request.name}-fit")
    table = PARQUET_ASSIGNMENTS if assignments == "parquet" else ASSIGNMENTS
    for target in impute, out / table:
        refuse_overwriting(target, request.paths)
    if resume and coordinator is not None:
        raise InputError("A coordinator service keeps no checkpoints. Leave out --resume.")
    start = None
    if model.init is not None:
        request, start = with_start(request, read_model(model.init))
    with ExitStack() as stack:
        display = stack.enter_context(Display(messages))
        folder = stack.enter_context(OutputFolder(out))
        imputed = stack.enter_context(atomic_file(impute)) if impute else None
        began = time.perf_counter()
        opening = open_place(request, place, large, display, coordinator is not None)
        opened, executor = stack.enter_context(opening)
        dataset, rows, partition = opened.dataset, opened.rows, opened.partition
        classes = dataset.labels.names if dataset.labels else None
        if start is not None:
            start = start.arranged_for(classes)
            classes = start.classes
        as_model = partial(
            model_of,
            columns=dataset.columns,
            preprocessing=dataset.preprocessing,
            markers=dataset.markers,
            classes=classes,
            seconds={"read": time.perf_counter() - began},
        )
        search = model.search(opened, start, chosen.g if chosen else None)
        checkpoint = Checkpoint(out, partial(digest_of, *filter(None, [rows, partition])), search)
        if resume:
            checkpoint.resume()
        announce(opened)
        output = Output(folder, checkpoint, as_model, table, imputed)
        with output.saving_on_failure():
            if coordinator is None:
                selection = select(
                    rows, dataset.columns, search, executor, display.fitting, checkpoint, partition
                )
            else:
                from em_coordinator.service.client import select_remotely

                assert isinstance(rows, HeldRows)
                selection = select_remotely(
                    coordinator,
                    place.credentials(),
                    place.wait,
                    rows.block,
                    dataset.columns,
                    search,
                    display.fitting,
                )
            display.doing("Writing the results")
            fitted, tally = output.write(selection, opened, executor)
        written = [MODEL, table]
        if not no_report:
            display.doing("Drawing the report")
            if draw_report(out / REPORT, fitted, dataset, tally, executor):
                written.append(REPORT)
    show_fit(fitted)
    show_clusters(fitted, tally)
    say()
    say(f"Wrote {', '.join(written)} to {out}")
    for warning in selection.best.warnings:
        _log.warning(warning)
