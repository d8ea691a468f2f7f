"""What `fit` and `cluster` share: reading the data, and leaving the results in a folder."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from em_coordinator.cli.fit_options import ColumnOptions
from em_coordinator.cli.options import (
    DataOptions,
    ExampleName,
    FcsFolder,
    ImputeFile,
    LogOptions,
    comma_list,
    option,
    refuse_overwriting,
)
from em_coordinator.cli.place import PlaceOptions, open_place
from em_coordinator.cli.progress import ProgressDisplay, announce
from em_coordinator.cli.report import draw_report
from em_coordinator.cli.study import conclude, listeners_of, refuse_replacing_by_sample
from em_coordinator.cli.summary import say, show_clusters, show_fit
from em_coordinator.cli.with_intervals import IntervalOptions, show_intervals
from em_coordinator.data.dataset import Dataset
from em_coordinator.engine.fit import FitInterrupted, Fitted, Remote
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.fit import Watcher
from em_coordinator.fitting.scoring import Precision
from em_coordinator.fitting.uncertainty.result import Intervals
from em_coordinator.reading.examples import Example, example_named
from em_coordinator.reading.request import Request
from em_coordinator.results.assignments import Listener, save_assignments, save_imputed
from em_coordinator.results.atomic import OutputFolder, atomic_file
from em_coordinator.results.checkpoint import Checkpoint
from em_coordinator.results.counts import ClusterCounts
from em_coordinator.results.folder import (
    ASSIGNMENTS,
    CLUSTERS,
    EARLIER,
    INTERVALS,
    MODEL,
    PARQUET_ASSIGNMENTS,
    REPORT,
    optional_tables,
    remove_outdated,
    set_earlier_aside,
    stage_models,
    stage_tables,
)
from em_coordinator.results.gated import gated_files
from em_shared.errors import EmError, InputError, UnavailableError
from em_shared.logs import get_logger

_log = get_logger(__name__)

_NO_INTERVALS = IntervalOptions()

Data = Annotated[
    list[str] | None,
    typer.Argument(
        help="Tables (CSV, xlsx, Parquet, ...), FCS files, or folders; - is standard input.",
        show_default=False,
    ),
]
Work = Callable[[Dataset, Executor | Remote, Watcher, Checkpoint], Fitted]


@dataclass(frozen=True)
class RunOptions:
    example: ExampleName = None
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Default: the data's name, with -fit or -clusters."),
    ] = None
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the checkpoint in the output folder.")
    ] = False
    assignments: Annotated[
        Literal["csv", "parquet"], option("Large data", "The assignments' format. Default: csv.")
    ] = "csv"
    impute: ImputeFile = None
    write_fcs: FcsFolder = None
    no_report: Annotated[bool, typer.Option("--no-report", help="Do not draw report.html.")] = False
    coordinator: Annotated[
        str | None, option("Cluster", "Run the fit on this coordinator service.", "H[:PORT]")
    ] = None


def run(
    request: Request,
    work: Work,
    ending: str,
    given: RunOptions,
    place: PlaceOptions,
    logs: LogOptions,
    wanted: IntervalOptions = _NO_INTERVALS,
    seed: int = 0,
) -> None:
    """`ending` is that of the usual folder's name. `seed` is for the intervals' replicates."""
    out, impute, coordinator = (
        given.out or Path(request.name + ending),
        given.impute,
        given.coordinator,
    )
    table = PARQUET_ASSIGNMENTS if given.assignments == "parquet" else ASSIGNMENTS
    for target in (
        impute,
        out / table,
        out / CLUSTERS,
        out / INTERVALS if wanted.are_wanted else None,
    ):
        refuse_overwriting(target, request.inputs)
    if given.resume and coordinator is not None:
        raise InputError("A coordinator service keeps no checkpoints. Leave out --resume.")
    with ExitStack() as stack:
        display = stack.enter_context(ProgressDisplay(logs))
        folder = stack.enter_context(OutputFolder(out))
        imputed = stack.enter_context(atomic_file(impute)) if impute else None
        gated = stack.enter_context(gated_files(request, given.write_fcs))
        began = time.perf_counter()
        opening = open_place(request, place, display, coordinator is not None)
        dataset, executor = stack.enter_context(opening)
        dataset = replace(dataset, read_seconds=time.perf_counter() - began)
        announce(dataset)
        refuse_replacing_by_sample(out, "", request, dataset)
        listeners = listeners_of(dataset, display, gated)
        output = _FitOutput(folder, Checkpoint(out, given.resume), table, imputed, listeners)
        with output.saving_on_failure():
            where = executor if coordinator is None else place.service(coordinator)
            fitted = work(dataset, where, display.fitting, output.checkpoint)
            display.doing("Writing the results")
            counts, written = output.write(fitted, dataset, executor)
        if gated is not None:
            gated.folder.commit()  # before the report, which may be interrupted
        intervals = None
        if wanted.are_wanted:
            find = partial(wanted.found, fitted.model, dataset, executor, display, seed)
            intervals = _saved_intervals(out / INTERVALS, find)
            written += [INTERVALS] * (intervals is not None)
        if not given.no_report:
            display.doing("Drawing the report")
            if draw_report(out / REPORT, fitted.model, dataset, counts, executor, intervals):
                written.append(REPORT)
    show_fit(fitted.model)
    show_clusters(fitted.model, counts)
    say()
    if intervals is not None:
        show_intervals(fitted.model, intervals)
        say()
    say(f"Wrote {', '.join(written)} to {out}")
    conclude(counts, gated)
    if fitted.flatness:
        _log.warning(fitted.flatness)
    for warning in fitted.model.record.warnings or ():
        _log.warning(warning)


def _saved_intervals(path: Path, find: Callable[[], Intervals]) -> Intervals | None:
    """The model is saved by now, so a failure is only a warning."""
    from em_coordinator.results.tables import write_lines

    later = "The model is saved: `em-coordinator intervals MODEL.json DATA` needs no new fit."
    try:
        found = find()
        with atomic_file(path) as staged:
            write_lines(staged, found.entries(for_python=False))
    except EmError as error:
        _log.warning(f"There are no intervals. {error} {later}")
        return None
    except KeyboardInterrupt:
        _log.warning(later)
        raise
    return found


def chosen_example(data: list[str] | None, example: str | None, command: str) -> Example | None:
    if data and example is not None:
        raise InputError("Both DATA and --example were given. Keep one of them.")
    if not data and example is None:
        raise InputError(
            f"There is no data to {command}. Name a file, as in "
            f"`em-coordinator {command} data.csv`, or try `em-coordinator {command} --example ais`."
        )
    return None if example is None else example_named(example)


def request_of(
    data: list[str] | None, example: Example | None, reading: DataOptions, roles: ColumnOptions
) -> Request:
    lists = {"columns": comma_list(roles.columns), "exclude": comma_list(roles.exclude)}
    options = reading.options(**vars(roles) | lists)
    if example is None:
        return Request(data or [], options)
    truth = example.truth if options.truth is None else options.truth
    return Request([str(example.path)], replace(options, truth=truth))


@dataclass(frozen=True)
class _FitOutput:
    folder: OutputFolder
    checkpoint: Checkpoint
    assignments: str  # the name of that file
    imputed: Path | None
    listeners: Sequence[Listener]

    def write(
        self, fitted: Fitted, dataset: Dataset, executor: Executor
    ) -> tuple[ClusterCounts, list[str]]:
        """Also the names of the files."""
        folder, model, scored = self.folder, fitted.model, fitted.scored
        stage_models(folder, model, fitted.candidates)
        counts, _ = save_assignments(
            folder.stage(self.assignments),
            dataset,
            model,
            executor,
            scored,
            Precision.FIT,
            self.listeners,
        )
        tables = {} if counts.profiles is None else {"clusters": counts.profiles.table(model)}
        tables |= {} if counts.samples is None else counts.samples.tables()
        written = [MODEL, self.assignments, *stage_tables(folder, tables)]
        earlier = optional_tables(folder.path)
        if self.imputed is not None:
            save_imputed(self.imputed, dataset, model, executor, scored, Precision.FIT)
        folder.commit()
        self.checkpoint.discard()
        remove_outdated(folder.path, model, written, earlier)
        return counts, written

    @contextmanager
    def saving_on_failure(self) -> Iterator[None]:
        """Keep the work that was done when the fit is interrupted or loses its workers."""
        folder = self.folder
        try:
            yield
        except (KeyboardInterrupt, UnavailableError) as stop:
            self.checkpoint.write()
            if isinstance(stop, FitInterrupted) and stop.fitted is not None:
                if set_earlier_aside(folder.path):
                    _log.warning(f"The earlier results are now in {str(folder.path / EARLIER)!r}.")
                stage_models(folder, stop.fitted.model, stop.fitted.candidates)
                folder.commit()
                _log.warning(f"The best model so far is in {str(folder.path / MODEL)!r}.")
            if self.checkpoint.path.exists():
                _log.warning("Run the same command with --resume to go on.")
            raise
