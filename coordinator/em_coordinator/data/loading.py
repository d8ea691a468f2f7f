"""Read files into memory: collect, survey, clean, assemble."""

import math
from collections.abc import Callable, Sequence

from em_coordinator.data.assembly import assemble
from em_coordinator.data.cleaning import clean
from em_coordinator.data.collecting import Collection, Span, collect
from em_coordinator.data.dataset import Dataset
from em_coordinator.data.limits import check_memory, free_bytes
from em_coordinator.data.reader import Reader
from em_coordinator.data.source import File
from em_coordinator.data.survey import Survey


def load(
    name: str,
    files: Sequence[File],
    reader: Reader,
    progress: Callable[[int, int], None] | None,
    memory_bytes: float = math.inf,
) -> Dataset:
    """Raises TooLargeError as soon as the part that is read shows that the whole will not fit."""
    total, room = sum(file.size for file in files), min(memory_bytes, free_bytes())
    label = files[0].label if len(files) == 1 else f"{len(files):,} files"

    def watch(collection: Collection, done: float) -> None:
        # The columns and the rows made from them may be in memory together.
        check_memory(2 * collection.held_bytes * total / max(done, 1), room, label)
        if progress is not None:
            progress(round(done), total)

    (collection,) = collect(reader, [*map(Span, files)], watch=watch)
    survey = Survey.of(collection)
    excerpt, account = clean(collection, survey.columns(), reader)
    return assemble(name, survey, account, excerpt, reader)
