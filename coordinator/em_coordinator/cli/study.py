"""What the commands that write results do for a study of many samples."""

from pathlib import Path

import numpy as np

from em_coordinator.cli.options import refuse_overwriting
from em_coordinator.cli.progress import ProgressDisplay
from em_coordinator.cli.summary import say
from em_coordinator.data.dataset import Dataset
from em_coordinator.reading.request import Request
from em_coordinator.results.assignments import Listener
from em_coordinator.results.counts import ClusterCounts
from em_coordinator.results.folder import BY_SAMPLE
from em_coordinator.results.gated import GatedFiles
from em_shared.arrays import Integers
from em_shared.logs import get_logger
from em_shared.messages import counted

_log = get_logger(__name__)


def refuse_replacing_by_sample(
    folder: Path, prefix: str, request: Request, dataset: Dataset
) -> None:
    """A user's own table may well be called medians.csv."""
    if (samples := dataset.samples) and (len(samples.names) > 1 or samples.is_study):
        for name in BY_SAMPLE:
            refuse_overwriting(folder / (prefix + name), request.inputs)


def listeners_of(
    dataset: Dataset, display: ProgressDisplay, gated: GatedFiles | None
) -> list[Listener]:
    if (samples := dataset.samples) is None:
        return []
    done, total = 0, int(np.sum(samples.read))

    def show(clusters: Integers) -> None:
        nonlocal done
        done += len(clusters)
        if len(samples.names) > 1 and done:
            name = samples.names[samples.of_source(range(done - 1, done))[0]]
            display.counting(f"Assigning {name}", done, total)

    return [show] if gated is None else [show, gated.listener(samples)]


def conclude(counts: ClusterCounts, gated: GatedFiles | None) -> None:
    if gated is not None:
        say(f"Wrote {counted(len(gated.files), 'FCS file')} to {gated.folder.path}")
    if counts.samples is not None and (warning := counts.samples.warning):
        _log.warning(warning)
