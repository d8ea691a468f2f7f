"""The `predict` command."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer

from em_coordinator.cli.groups import Place, Reading
from em_coordinator.cli.large import Large, open_place
from em_coordinator.cli.progress import Display, announce
from em_coordinator.cli.running import Messages
from em_coordinator.cli.summary import say, show_clusters
from em_coordinator.model.file import read_model
from em_coordinator.reading.files import PARQUET_SUFFIXES
from em_coordinator.reading.request import Request
from em_coordinator.results.assignments import save_assignments
from em_coordinator.results.atomic import atomic_file
from em_coordinator.results.imputed import save_imputed
from em_shared.errors import InputError

ModelPath = Annotated[
    Path, typer.Argument(metavar="MODEL.json", help="A fitted model.", show_default=False)
]
OutFile = Annotated[
    Path,
    typer.Option(
        metavar="FILE.csv",
        help="The file to write: .csv, .tsv or .parquet.",
        show_default=False,
    ),
]
ImputeFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE.csv", help="Also write the table with each hole's conditional mean."
    ),
]


def predict(
    model_path: ModelPath,
    data: Annotated[
        list[str], typer.Argument(help="Files with the model's columns.", show_default=False)
    ],
    *,
    out: OutFile,
    impute: ImputeFile = None,
    reading: Reading,
    place: Place,
    large: Large,
    messages: Messages,
) -> None:
    """Give each row its cluster, log-density and posterior probabilities under a model."""
    model = read_model(model_path)
    for target in out, impute:
        refuse_overwriting(target, [model_path, *data])
    request = Request(data, reading.options()).for_model(
        model.columns, model.preprocessing, model.markers
    )
    with (
        Display(messages) as display,
        atomic_file(out) as staged,
        open_place(request, place, large, display) as (dataset, executor),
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


def refuse_overwriting(
    out: Path | None, inputs: Iterable[str | Path], suffixes: Sequence[str] = ()
) -> None:
    """It also refuses the name of a format that is not written: by default, all but a table's."""
    from em_coordinator.results.tables import TABLE_SUFFIXES, check_suffix

    if out is None:
        return
    for path in map(Path, inputs):
        if out.exists() and path.exists() and out.samefile(path):
            raise InputError(
                f"The output would replace the input {str(path)!r}. Choose another name."
            )
        if out.suffix.lower() in PARQUET_SUFFIXES and path.resolve() in out.resolve().parents:
            raise InputError(
                f"The output would become part of the input folder {str(path)!r}. "
                "Choose a place outside it."
            )
    check_suffix(out, suffixes or TABLE_SUFFIXES)
