"""The `intervals` and `compare` commands."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import typer

from em_coordinator.cli.fit_options import ClassOptions, ModelOptions
from em_coordinator.cli.options import (
    DataOptions,
    ExampleName,
    LogOptions,
    ModelPath,
    option,
    refuse_overwriting,
)
from em_coordinator.cli.place import PlaceOptions, open_place
from em_coordinator.cli.progress import ProgressDisplay, announce
from em_coordinator.cli.run import Data, chosen_example, request_of
from em_coordinator.cli.summary import say, show_table
from em_coordinator.cli.with_intervals import IntervalOptions, ReplicateSeed, show_intervals
from em_coordinator.data.dataset import Dataset
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.settings import Criterion
from em_coordinator.fitting.uncertainty.result import USUAL_REPLICATES, Comparison, verdict
from em_coordinator.model.file import read_model
from em_coordinator.reading.request import Request
from em_coordinator.results.atomic import atomic_file
from em_shared.errors import InputError
from em_shared.families import FAMILIES

Out = Annotated[
    Path | None,
    typer.Option(metavar="FILE.csv", help="Also write the table: .csv, .tsv or .parquet."),
]


# In these groups, a field with init=False is an option of `fit` that makes no sense here.


@dataclass(frozen=True)
class _Wanted(IntervalOptions):
    intervals: bool = field(default=True, init=False)


@dataclass(frozen=True)
class _Reading(DataOptions):
    keep: None = field(default=None, init=False)


@dataclass(frozen=True)
class _Roles(ClassOptions):
    init_labels: None = field(default=None, init=False)


@dataclass(frozen=True)
class _RolesBesideAModel(_Roles):
    columns: None = field(default=None, init=False)
    exclude: None = field(default=None, init=False)


@dataclass(frozen=True)
class _Models(ModelOptions):
    components: Annotated[
        str | None,
        option(
            "Model",
            "A range or a list: each is tested against the next. Default: 1-4.",
            "G",
            "-g",
            "--components",
        ),
    ] = None
    family: Annotated[
        str | None, option("Model", f"One of {', '.join(FAMILIES)}. Default: cfust.", "NAME")
    ] = None
    skew_rank: Annotated[
        str | None,
        option(
            "Model", "Columns of delta, for cfust and cfusn. Default: p.", "Q", "-q", "--skew-rank"
        ),
    ] = None
    covariance: Annotated[
        str, option("Model", "One form of sigma, as for fit. Default: full.", "FORM")
    ] = "full"
    criterion: Criterion = field(default=Criterion.BIC, init=False)
    fix: None = field(default=None, init=False)
    init: None = field(default=None, init=False)


def intervals(
    model_path: ModelPath,
    data: Annotated[
        list[str] | None, typer.Argument(help="The files of the model's fit.", show_default=False)
    ] = None,
    *,
    example: ExampleName = None,
    seed: ReplicateSeed = 0,
    out: Out = None,
    wanted: _Wanted,
    roles: _RolesBesideAModel,
    reading: _Reading,
    place: PlaceOptions,
    logs: LogOptions,
) -> None:
    """Give each parameter of a model its standard error and its confidence interval."""
    wanted.check()
    model = read_model(model_path)
    if not data and example is None:
        raise InputError("Intervals need the rows of the model's fit. Give DATA or --example.")
    request = request_of(data, chosen_example(data, example, "intervals"), reading, roles)
    request = request.for_model(model.columns, model.preprocessing, model.markers)
    refuse_overwriting(out, [model_path, *request.inputs])
    with _opened(request, out, place, logs) as (dataset, executor, display, table):
        found = wanted.found(model, dataset, executor, display, seed)
        table += found.entries(for_python=False)
    show_intervals(model, found)
    _say_written(out)


def compare(
    data: Data = None,
    *,
    example: ExampleName = None,
    bootstrap: Annotated[
        int, typer.Option(metavar="N", help="Replicates for each test; 0 gives only the criteria.")
    ] = USUAL_REPLICATES,
    out: Out = None,
    model: _Models,
    roles: _Roles,
    reading: _Reading,
    place: PlaceOptions,
    logs: LogOptions,
) -> None:
    """Test each number of components against the next, by a bootstrap likelihood ratio."""
    from em_coordinator.engine import compare as engine

    request = request_of(data, chosen_example(data, example, "compare"), reading, roles)
    settings = model.settings(FAMILIES["cfust"], None)
    refuse_overwriting(out, request.inputs)
    with _opened(request, out, place, logs) as (dataset, executor, display, table):
        lines = engine.compare(
            dataset, settings, executor, bootstrap, watch=display.fitting, track=display.tracking
        )
        table += [each.entries(for_python=False) for each in lines]
    say(f"{settings.families[0].name} mixtures with {settings.forms[0]} sigma")
    _show_comparison(lines, bootstrap)
    _say_written(out)


def _show_comparison(lines: Sequence[Comparison], count: int) -> None:
    def cell(value: float | None, form: str) -> str:
        return "-" if value is None or math.isnan(value) else format(value, form)

    forms = {
        "g": ("components", "d"),
        "Log-lik.": ("log_likelihood", ".2f"),
        "Params": ("n_parameters", "d"),
        "BIC": ("bic", ".1f"),
        "ICL": ("icl", ".1f"),
        "Entropy": ("entropy", ".1f"),
        "Against": ("against", "d"),
        "2 log LR": ("statistic", ".2f"),
        "p": ("p_value", ".3g"),
    }
    rows = ([cell(getattr(each, name), form) for name, form in forms.values()] for each in lines)
    show_table([*forms], rows)
    say()
    for each in lines:
        if each.note:
            say(f"g = {each.components}: {each.note}")
    if tested := [each for each in lines if each.replicates is not None]:
        failures = [f"{each.failed:,} for g = {each.components}" for each in tested if each.failed]
        replaced = ", ".join(failures) or "none"
        say(f"Each test takes {count:,} replicates. Failed, and drawn again: {replaced}.")
        say(verdict(lines))
    if sound := [each for each in lines if not math.isnan(each.bic)]:
        by_bic, by_icl = min(sound, key=lambda e: e.bic), min(sound, key=lambda e: e.icl)
        say(f"BIC is best at g = {by_bic.components}, and ICL at g = {by_icl.components}.")


@contextmanager
def _opened(
    request: Request, out: Path | None, place: PlaceOptions, logs: LogOptions
) -> Iterator[tuple[Dataset, Executor, ProgressDisplay, list[dict[str, Any]]]]:
    """The lines that are added to the list go to `out`, which is known to be writable by then."""
    with ExitStack() as stack:
        display = stack.enter_context(ProgressDisplay(logs))
        staged = None if out is None else stack.enter_context(atomic_file(out))
        dataset, executor = stack.enter_context(open_place(request, place, display))
        announce(dataset)
        table: list[dict[str, Any]] = []
        yield dataset, executor, display, table
        if staged is not None:
            from em_coordinator.results.tables import write_lines

            write_lines(staged, table)


def _say_written(out: Path | None) -> None:
    if out is not None:
        say()
        say(f"Wrote {out}")
