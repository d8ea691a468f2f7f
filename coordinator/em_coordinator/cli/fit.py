"""The `fit` command."""

import time
from contextlib import ExitStack
from dataclasses import replace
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
from em_coordinator.engine import fit as engine
from em_coordinator.model.file import read_model
from em_coordinator.reading.examples import EXAMPLES
from em_coordinator.results.atomic import OutputFolder, atomic_file
from em_coordinator.results.checkpoint import Checkpoint
from em_coordinator.results.folder import ASSIGNMENTS, MODEL, PARQUET_ASSIGNMENTS, REPORT
from em_shared.errors import InputError
from em_shared.families import FAMILIES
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
    # An example brings its number of components, unless a start or known classes give one.
    implied = start is not None or roles.labels is not None or roles.init_labels is not None
    usual_g = None if implied or chosen is None else chosen.g
    settings = model.settings(FAMILIES["cfust"] if start is None else start.family, usual_g)
    with ExitStack() as stack:
        display = stack.enter_context(Display(messages))
        folder = stack.enter_context(OutputFolder(out))
        imputed = stack.enter_context(atomic_file(impute)) if impute else None
        began = time.perf_counter()
        opening = open_place(request, place, large, display, coordinator is not None)
        dataset, executor = stack.enter_context(opening)
        dataset = replace(dataset, read_seconds=time.perf_counter() - began)
        announce(dataset)
        output = Output(folder, Checkpoint(out, resume), table, imputed)
        with output.saving_on_failure():
            fitted = engine.fit(
                dataset,
                settings,
                executor if coordinator is None else place.service(coordinator),
                start,
                watch=display.fitting,
                journals=output.checkpoint,
            )
            display.doing("Writing the results")
            counts = output.write(fitted, dataset, executor)
        written = [MODEL, table]
        if not no_report:
            display.doing("Drawing the report")
            if draw_report(out / REPORT, fitted.model, dataset, counts, executor):
                written.append(REPORT)
    show_fit(fitted.model)
    show_clusters(fitted.model, counts)
    say()
    say(f"Wrote {', '.join(written)} to {out}")
    for warning in fitted.model.record.warnings or ():
        _log.warning(warning)
