"""The `predict` command."""

from typing import Annotated

import typer

from em_coordinator.cli.options import (
    ClusterCount,
    DataOptions,
    ImputeFile,
    LogOptions,
    ModelPath,
    OutFile,
    refuse_overwriting,
)
from em_coordinator.cli.place import PlaceOptions, open_place
from em_coordinator.cli.progress import ProgressDisplay, announce
from em_coordinator.cli.summary import say, show_clusters
from em_coordinator.model.file import read_model
from em_coordinator.reading.request import Request
from em_coordinator.results.assignments import save_assignments, save_imputed
from em_coordinator.results.atomic import atomic_file


def predict(
    model_path: ModelPath,
    data: Annotated[
        list[str], typer.Argument(help="Files with the model's columns.", show_default=False)
    ],
    *,
    out: OutFile,
    k: ClusterCount = None,
    impute: ImputeFile = None,
    reading: DataOptions,
    place: PlaceOptions,
    logs: LogOptions,
) -> None:
    """Give each row its cluster, log-density and posterior probabilities under a model."""
    model = read_model(model_path)
    model = model if k is None else model.recut(k)
    for target in out, impute:
        refuse_overwriting(target, [model_path, *data])
    request = Request(data, reading.options()).for_model(
        model.columns, model.preprocessing, model.markers
    )
    with (
        ProgressDisplay(logs) as display,
        atomic_file(out) as staged,
        open_place(request, place, display) as (dataset, executor),
    ):
        announce(dataset)
        display.doing("Scoring the rows")
        counts, total = save_assignments(staged, dataset, model, executor)
        if impute is not None:
            with atomic_file(impute) as table:
                save_imputed(table, dataset, model, executor)
    say(f"Log-likelihood of {counts.sizes.sum():,} rows: {total:.3f}")
    show_clusters(model, counts)
    say()
    say(f"Wrote {out}")
