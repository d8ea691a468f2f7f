"""What `fit` leaves in its folder, when it succeeds and when it is stopped."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from em_coordinator.data.dataset import Dataset
from em_coordinator.engine.fit import FitInterrupted, Fitted
from em_coordinator.executors.base import Executor
from em_coordinator.results.assignments import save_assignments
from em_coordinator.results.atomic import OutputFolder
from em_coordinator.results.checkpoint import Checkpoint
from em_coordinator.results.counts import ClusterCounts
from em_coordinator.results.folder import (
    EARLIER,
    MODEL,
    remove_outdated,
    set_earlier_aside,
    stage_models,
)
from em_coordinator.results.imputed import save_imputed
from em_shared.errors import UnavailableError
from em_shared.logs import get_logger

_log = get_logger(__name__)


@dataclass(frozen=True)
class Output:
    folder: OutputFolder
    checkpoint: Checkpoint
    assignments: str  # the name of that file
    imputed: Path | None

    def write(self, fitted: Fitted, dataset: Dataset, executor: Executor) -> ClusterCounts:
        folder, model, scored = self.folder, fitted.model, fitted.scored
        stage_models(folder, model, fitted.candidates)
        counts, _ = save_assignments(
            folder.stage(self.assignments), dataset, model, executor, scored
        )
        if self.imputed is not None:
            save_imputed(self.imputed, dataset, model, executor, scored)
        folder.commit()
        self.checkpoint.discard()
        remove_outdated(folder.path, model, self.assignments)
        return counts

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
