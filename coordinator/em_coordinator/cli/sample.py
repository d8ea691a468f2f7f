"""The `sample` command."""

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
import typer
from numpy.typing import NDArray

from em_coordinator.cli.options import ModelPath, OutFile, refuse_overwriting
from em_coordinator.cli.summary import say
from em_coordinator.model.file import read_model
from em_coordinator.results.atomic import atomic_file
from em_shared.distribution import draw

_ROWS_AT_ONCE = 100_000


def sample(
    model_path: ModelPath,
    *,
    n: Annotated[int, typer.Option("-n", "--rows", min=1, metavar="N", help="How many rows.")],
    out: OutFile,
    seed: Annotated[int, typer.Option(min=0, metavar="S", help="Fixes the rows.")] = 0,
) -> None:
    """Draw random rows from a model, with the cluster that each came from."""
    from em_coordinator.results.tables import write_table

    model, rng = read_model(model_path), np.random.default_rng(seed)
    refuse_overwriting(out, [model_path])

    def chunks() -> Iterator[list[NDArray[Any]]]:
        for done in range(0, n, _ROWS_AT_ONCE):
            rows, components = draw(model.mixture, min(_ROWS_AT_ONCE, n - done), rng)
            yield [*rows.T, model.component_clusters[components] + 1]

    label = "cluster"
    while label in model.columns:
        label += "_drawn"
    with atomic_file(out) as staged:
        write_table(staged, [*model.columns, label], chunks())
    say(f"Wrote {n:,} rows to {out}")
