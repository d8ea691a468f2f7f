"""What `fit` leaves in its folder, when it succeeds and when it is stopped."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from em_coordinator.data.opened import Data
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.search import Interrupted, Selection
from em_coordinator.results.assignments import Tally, save_assignments
from em_coordinator.results.atomic import OutputFolder
from em_coordinator.results.checkpoint import Checkpoint
from em_coordinator.results.folder import (
    EARLIER,
    MODEL,
    remove_outdated,
    set_earlier_aside,
    stage_models,
)
from em_coordinator.results.imputed import save_imputed
from em_coordinator.results.model_file import Model
from em_shared.errors import UnavailableError
from em_shared.logs import get_logger

_log = get_logger(__name__)


@dataclass(frozen=True)
class Output:
    folder: OutputFolder
    checkpoint: Checkpoint
    as_model: Callable[[Selection], Model]
    assignments: str  # the name of that file
    imputed: Path | None

    def write(self, selection: Selection, data: Data, executor: Executor) -> tuple[Model, Tally]:
        folder, scored = self.folder, selection.best.scored
        model = stage_models(folder, selection, self.as_model)
        tally, _ = save_assignments(folder.stage(self.assignments), data, model, executor, scored)
        if self.imputed is not None:
            save_imputed(self.imputed, data, model, executor, scored)
        folder.commit()
        self.checkpoint.discard()
        remove_outdated(folder.path, model, self.assignments)
        return model, tally

    @contextmanager
    def saving_on_failure(self) -> Iterator[None]:
        """Keep the work that was done when the fit is interrupted or loses its workers."""
        folder = self.folder
        try:
            yield
        except (KeyboardInterrupt, UnavailableError) as stop:
            self.checkpoint.write()
            if isinstance(stop, Interrupted) and stop.selection is not None:
                if set_earlier_aside(folder.path):
                    _log.warning(f"The earlier results are now in {str(folder.path / EARLIER)!r}.")
                stage_models(folder, stop.selection, self.as_model)
                folder.commit()
                _log.warning(f"The best model so far is in {str(folder.path / MODEL)!r}.")
            if self.checkpoint.path.exists():
                _log.warning("Run the same command with --resume to go on.")
            raise
