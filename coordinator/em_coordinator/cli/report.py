"""The `report` command, and the report that `fit` writes."""

import shlex
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from em_coordinator.cli.options import (
    ClusterCount,
    DataOptions,
    ExampleName,
    LogOptions,
    ModelPath,
    comma_list,
    option,
    refuse_overwriting,
)
from em_coordinator.cli.place import PlaceOptions, open_place
from em_coordinator.cli.progress import ProgressDisplay, announce
from em_coordinator.cli.summary import say
from em_coordinator.cli.with_intervals import IntervalOptions, ReplicateSeed
from em_coordinator.data.dataset import Dataset
from em_coordinator.engine.study import as_the_model_sees, for_samples
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.uncertainty.result import Intervals
from em_coordinator.model.file import read_model
from em_coordinator.model.model import Model
from em_coordinator.reading.examples import example_named
from em_coordinator.reading.markers import position_among
from em_coordinator.reading.request import Request
from em_coordinator.results.assignments import count_clusters
from em_coordinator.results.counts import ClusterCounts
from em_coordinator.results.folder import REPORT
from em_shared.errors import InputError
from em_shared.logs import get_logger

_log = get_logger(__name__)


def report(
    model_path: ModelPath,
    data: Annotated[
        list[str] | None, typer.Argument(help="Files with the model's columns.", show_default=False)
    ] = None,
    *,
    example: ExampleName = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Default: report.html beside the model."),
    ] = None,
    k: ClusterCount = None,
    pairs: Annotated[
        str | None,
        typer.Option(
            metavar="A,B", help="The columns of the pairs plot. Default: the best separating."
        ),
    ] = None,
    weights: Annotated[str | None, option("Data", "Row weights, as in the fit.", "COL")] = None,
    labels: Annotated[
        str | None, option("Data", "Known classes, as in the fit, for the intervals.", "COL")
    ] = None,
    wanted: IntervalOptions,
    seed: ReplicateSeed = 0,
    reading: DataOptions,
    place: PlaceOptions,
    logs: LogOptions,
) -> None:
    """Draw a model's report again, for the rows that it was fitted to or for others."""
    if bool(data) == (example is not None):
        raise InputError("The report shows rows against the model. Give either DATA or --example.")
    wanted.check()
    model, paths = read_model(model_path), data or []
    model = model if k is None else model.recut(k)
    options = reading.options(weights=weights, labels=labels)
    if example is not None:
        chosen = example_named(example)
        paths, options = [str(chosen.path)], replace(options, truth=options.truth or chosen.truth)
    out = out or model_path.with_name(REPORT)
    refuse_overwriting(out, [model_path, *paths], (".html", ".htm"))
    pair_columns = _positions(comma_list(pairs), model)
    request = Request(paths, options).for_model(model.columns, model.preprocessing, model.markers)
    with (
        ProgressDisplay(logs) as display,
        open_place(request, place, display) as (dataset, executor),
    ):
        announce(dataset)
        dataset.check_not_empty()
        intervals = None
        if wanted.are_wanted:
            intervals = wanted.found(model, dataset, executor, display, seed)
        model = for_samples(model, dataset, executor, display.fitting)
        display.doing("Drawing the report")
        counts = count_clusters(dataset, model, executor)
        _write(out, model, dataset, counts, executor, intervals, pair_columns)
    for warning in intervals.warnings if intervals else ():
        _log.warning(warning)
    say(f"Wrote {out}")


def draw_report(
    path: Path,
    model: Model,
    dataset: Dataset,
    counts: ClusterCounts,
    executor: Executor,
    intervals: Intervals | None = None,
) -> bool:
    """Whether the page was written. The model is saved by now, so a failure is only a warning."""
    try:
        _write(path, model, dataset, counts, executor, intervals, None)
    except Exception as error:
        _log.warning(
            f"The report could not be drawn: {error!r}. The model and the assignments are saved. "
            "Try again with `em-coordinator report MODEL.json DATA`.",
            exc_info=True,
        )
        return False
    return True


def _write(
    path: Path,
    model: Model,
    dataset: Dataset,
    counts: ClusterCounts,
    executor: Executor,
    intervals: Intervals | None,
    pair_columns: Sequence[int] | None,
) -> None:
    from em_coordinator.report.page import write_page
    from em_coordinator.report.view import ModelView

    write_page(
        path,
        ModelView(model, as_the_model_sees(model, dataset).preview, executor),
        counts,
        name=dataset.name,
        command=shlex.join(["em-coordinator", *sys.argv[1:]]),
        notes=dataset.all_notes,
        pair_columns=pair_columns,
        intervals=intervals,
    )


def _positions(wanted: Sequence[str], model: Model) -> list[int] | None:
    found = [position_among(name, model.columns, model.markers) for name in wanted]
    known = list(dict.fromkeys(j for j in found if j is not None))
    if None in found or len(known) == 1:
        raise InputError(
            f"--pairs is {','.join(wanted)!r}. Name two or more of the model's columns: "
            f"{', '.join(map(repr, model.column_labels))}."
        )
    return known or None
