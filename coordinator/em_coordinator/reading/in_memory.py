"""Read files into memory: collect, survey, clean, assemble."""

import math
from collections.abc import Callable, Sequence

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.excerpt import LocalOrigin
from em_coordinator.data.rows import HeldRows
from em_coordinator.reading.assembly import assemble
from em_coordinator.reading.cleaning import clean
from em_coordinator.reading.collecting import Collected, Span, collect
from em_coordinator.reading.files import File
from em_coordinator.reading.limits import check_memory, free_bytes
from em_coordinator.reading.reader import Reader
from em_coordinator.reading.survey import Survey
from em_shared.block import Block


def read_into_memory(
    name: str,
    files: Sequence[File],
    reader: Reader,
    progress: Callable[[float], None],
    memory_bytes: float = math.inf,
) -> Dataset:
    """Raises TooLargeError as soon as the part that is read shows that the whole will not fit."""
    total, room = sum(file.size for file in files), min(memory_bytes, free_bytes())
    label = files[0].label if len(files) == 1 else f"{len(files):,} files"

    def watch(collected: Collected, done: float) -> None:
        # The columns and the rows made from them may be in memory together.
        check_memory(2 * collected.held_bytes * total / max(done, 1), room, label)
        progress(done)

    (collected,) = collect(reader, [*map(Span, files)], watch=watch)
    survey = Survey.of(collected)
    excerpt, account = clean(collected, survey.columns(), reader)

    def labelled_by(role: str) -> HeldRows:
        return HeldRows(Block(excerpt.rows, 0, excerpt.weights, excerpt.codes.get(role)))

    partition = labelled_by("init-labels") if "init-labels" in excerpt.codes else None
    truth = excerpt.codes.get("truth")
    origin = LocalOrigin(len(excerpt.source), excerpt.positions, truth, excerpt.kept)
    return assemble(name, survey, account, reader, labelled_by("labels"), partition, origin)
