"""The `predict` command."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from em_coordinator.cli.groups import Place, Reading
from em_coordinator.cli.progress import Display, announce
from em_coordinator.cli.running import Messages
from em_coordinator.cli.summary import say, show_clusters
from em_coordinator.data import read_for_model
from em_coordinator.fitting.scoring import Scored, score_rows
from em_coordinator.results.assignments import save_assignments
from em_coordinator.results.atomic import atomic_file
from em_coordinator.results.imputed import save_imputed
from em_coordinator.results.model_file import read_model
from em_shared.block import Block
from em_shared.errors import InputError

ModelPath = Annotated[
    Path, typer.Argument(metavar="MODEL.json", help="A fitted model.", show_default=False)
]
OutFile = Annotated[
    Path, typer.Option(metavar="FILE.csv", help="The file to write.", show_default=False)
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
    messages: Messages,
) -> None:
    """Give each row its cluster, log-density and posterior probabilities under a model."""
    model = read_model(model_path)
    for target in out, impute:
        refuse_overwriting(target, [model_path, *data])
    totals: list[float] = []

    def totalled(scored: Iterable[Scored]) -> Iterator[Scored]:
        for each in scored:
            totals.append(float(each.log_density.sum()))
            yield each

    with Display(messages) as display, atomic_file(out) as staged:
        dataset = read_for_model(
            data, model.columns, model.preprocessing, reading.options(), display.reading
        )
        announce(dataset)
        display.doing("Scoring the rows")
        with place.executor() as executor:
            scored = partial(score_rows, executor, model.mixture, Block(dataset.rows))
            tally = save_assignments(staged, dataset, model, totalled(scored()), executor)
            if impute is not None:
                with atomic_file(impute) as table:
                    save_imputed(table, dataset, model, scored())
    say(f"Log-likelihood of {len(dataset.rows):,} rows: {sum(totals):.3f}")
    show_clusters(model, tally)
    say()
    say(f"Wrote {out}")


def refuse_overwriting(out: Path | None, inputs: Iterable[str | Path]) -> None:
    for path in map(Path, inputs):
        if out is not None and out.exists() and path.exists() and out.samefile(path):
            raise InputError(
                f"The output would replace the input {str(path)!r}. Choose another name."
            )
