"""How `fit`, `report` and `intervals` ask for a model's intervals, and print them."""

from dataclasses import dataclass
from typing import Annotated

from em_coordinator.cli.options import option
from em_coordinator.cli.progress import ProgressDisplay
from em_coordinator.cli.summary import say, show_table
from em_coordinator.data.dataset import Dataset
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.uncertainty.result import USUAL_LEVEL, Intervals, check_request
from em_coordinator.model.model import Model
from em_coordinator.report.interval_text import interval_text
from em_shared.logs import get_logger

_log = get_logger(__name__)

_PANEL = "Uncertainty"

ReplicateSeed = Annotated[int, option(_PANEL, "Fixes the replicates. Default: 0.", "S")]


@dataclass(frozen=True)
class IntervalOptions:
    intervals: Annotated[
        bool, option(_PANEL, "Also give standard errors and intervals.", None, "--intervals")
    ] = False
    level: Annotated[
        float | None, option(_PANEL, f"Of the intervals. Default: {USUAL_LEVEL}.", "X")
    ] = None
    bootstrap: Annotated[
        int | None, option(_PANEL, "Replicates, such as 999. Default: the information.", "N")
    ] = None

    @property
    def are_wanted(self) -> bool:
        return self.intervals or self.level is not None or self.bootstrap is not None

    @property
    def _level(self) -> float:
        return USUAL_LEVEL if self.level is None else self.level

    def check(self) -> None:
        """Before anything is read or fitted."""
        check_request(self._level, self.bootstrap)

    def found(
        self,
        model: Model,
        dataset: Dataset,
        executor: Executor,
        display: ProgressDisplay,
        seed: int,
    ) -> Intervals:
        from em_coordinator.engine.intervals import intervals  # SciPy is slow to import

        display.doing("Checking the maximum")
        return intervals(
            model, dataset, executor, self._level, self.bootstrap, seed=seed, track=display.tracking
        )


def show_intervals(model: Model, found: Intervals) -> None:
    text = interval_text(model, found)
    say(text.caption)
    if text.rows:
        show_table(text.heads, text.rows)
    for line in [""] * bool(text.notes) + text.notes:
        say(line)
    for warning in found.warnings:
        _log.warning(warning)
