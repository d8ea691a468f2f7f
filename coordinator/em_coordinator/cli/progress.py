"""Live progress on a terminal; elsewhere, a log line now and then."""

import time
from types import TracebackType
from typing import Self

from rich import progress as bars
from rich.console import Console

from em_coordinator.cli.options import LogOptions
from em_coordinator.cli.summary import inert
from em_coordinator.data.dataset import Dataset
from em_coordinator.data.disk import DiskRows
from em_coordinator.fitting.fit import Progress
from em_coordinator.reading.markers import labelled
from em_shared.logs import get_logger
from em_shared.messages import WarningNote, listed

_log = get_logger(__name__)

_STAGES = {
    "compile": "Loading the kernels",
    "start": "Racing the starts",
    "em": "Fitting",
    "evaluate": "Evaluating the fit precisely",
    "align": "Aligning",
    "samples": "Fitting the sample",
}
_LOG_EVERY_SECONDS = 5.0


class ProgressDisplay:
    def __init__(self, logs: LogOptions) -> None:
        console = Console(stderr=True)
        self._live = console.is_terminal and not logs.quiet and logs.log_format == "text"
        self._bar = bars.Progress(
            bars.SpinnerColumn("line" if console.options.ascii_only else "dots"),
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(bar_width=20),
            bars.TimeElapsedColumn(),
            console=console,
            transient=True,
            disable=not self._live,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("Starting", total=None)
        self._logged_at = time.monotonic()

    def __enter__(self) -> Self:
        if self._live:
            self._bar.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if self._live:
            self._bar.stop()

    def reading(self, done_bytes: int, total_bytes: int, which: str) -> None:
        self.counting(f"Reading {which}".strip(), done_bytes, total_bytes)

    def counting(self, text: str, done: int, total: int) -> None:
        self._bar.update(self._task, description=inert(text), completed=done, total=total or None)
        self._now_and_then(text)

    def tracking(self, what: str, done: int, total: int) -> None:
        self.counting(f"{what}: {done:,} of {total:,}", done, total)

    def doing(self, text: str) -> None:
        self._bar.tasks[0].total = self._bar.tasks[0].finished_time = None  # the bar pulses
        self._bar.update(self._task, description=text)

    def fitting(self, progress: Progress) -> None:
        text = f"{_STAGES[progress.stage]} {progress.candidate}".strip()
        if progress.stage == "start" and progress.iteration:
            text = f"Fitting a sample {progress.candidate}".strip()
            text += f": iteration {progress.iteration}"
        if progress.log_likelihood is not None:
            text += (
                f": iteration {progress.iteration}, log-likelihood {progress.log_likelihood:.3f}"
            )
        if self._live:
            self.doing(inert(text))
        self._now_and_then(text)

    def _now_and_then(self, text: str) -> None:
        if not self._live and time.monotonic() - self._logged_at > _LOG_EVERY_SECONDS:
            self._logged_at = time.monotonic()
            _log.info(text)


def announce(dataset: Dataset) -> None:
    """Say what was read, before the wait for a fit begins."""
    rows = dataset.rows.facts.n
    columns = ", ".join(repr(labelled(column, dataset.markers)) for column in dataset.columns)
    _log.info(f"Using {rows:,} rows and {len(dataset.columns)} of the columns: {columns}.")
    if (samples := dataset.samples) is not None and len(samples.names) > 1:
        _log.info(f"They are of {len(samples.names):,} samples: {listed(samples.names)}.")
    if isinstance(dataset.rows, DiskRows):
        _log.info("The rows stay on disk, and are read a block at a time.")
    for note in dataset.all_notes:
        (_log.warning if isinstance(note, WarningNote) else _log.info)(note)
