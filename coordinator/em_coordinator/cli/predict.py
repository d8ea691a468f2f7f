"""The `predict` command."""

from typing import Annotated

import typer

from em_coordinator.cli.options import (
    ClusterCount,
    DataOptions,
    FcsFolder,
    ImputeFile,
    LogOptions,
    ModelPath,
    OutFile,
    refuse_overwriting,
)
from em_coordinator.cli.place import PlaceOptions, open_place
from em_coordinator.cli.progress import ProgressDisplay, announce
from em_coordinator.cli.study import conclude, listeners_of, refuse_replacing_by_sample
from em_coordinator.cli.summary import say, show_clusters
from em_coordinator.engine.study import for_samples
from em_coordinator.model.file import read_model
from em_coordinator.reading.request import Request
from em_coordinator.results.assignments import save_assignments, save_imputed
from em_coordinator.results.atomic import OutputFolder, atomic_file
from em_coordinator.results.folder import stage_tables
from em_coordinator.results.gated import gated_files


def predict(
    model_path: ModelPath,
    data: Annotated[
        list[str], typer.Argument(help="Files with the model's columns.", show_default=False)
    ],
    *,
    out: OutFile,
    k: ClusterCount = None,
    impute: ImputeFile = None,
    write_fcs: FcsFolder = None,
    reading: DataOptions,
    place: PlaceOptions,
    logs: LogOptions,
) -> None:
    """Give each row its cluster, log-density and posterior probabilities under a model."""
    model = read_model(model_path)
    model = model if k is None else model.recut(k)
    request = Request(data, reading.options()).for_model(
        model.columns, model.preprocessing, model.markers
    )
    for target in out, impute:
        refuse_overwriting(target, [model_path, *request.inputs])
    # Several predictions may share a folder, also with the fit's own tables.
    prefix, written = "" if out.stem == "assignments" else f"{out.stem}-", [str(out)]
    with (
        ProgressDisplay(logs) as display,
        atomic_file(out) as staged,
        gated_files(request, write_fcs) as gated,
        open_place(request, place, display) as (dataset, executor),
    ):
        announce(dataset)
        refuse_replacing_by_sample(out.parent, prefix, request, dataset)
        model = for_samples(model, dataset, executor, display.fitting)
        display.doing("Scoring the rows")
        listeners = listeners_of(dataset, display, gated)
        counts, total = save_assignments(staged, dataset, model, executor, listeners=listeners)
        if counts.samples is not None:
            with OutputFolder(out.parent) as folder:
                written += stage_tables(folder, counts.samples.tables(), prefix)
                folder.commit()
        if impute is not None:
            with atomic_file(impute) as table:
                save_imputed(table, dataset, model, executor)
    say(f"Log-likelihood of {counts.sizes.sum():,} rows: {total:.3f}")
    show_clusters(model, counts)
    say()
    say(f"Wrote {', '.join(written)}")
    conclude(counts, gated)
