"""The ways to read files. The readers load on the first call, as Arrow is slow to import."""

import sys
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

from em_coordinator.data.dataset import Dataset, Markers
from em_coordinator.reading.files import File, Named, files_of, stem_of
from em_coordinator.reading.limits import TooLargeError
from em_coordinator.reading.options import Preprocessing, ReadOptions

if TYPE_CHECKING:
    from em_coordinator.reading.reader import Reader

OnProgress = Callable[[int, int, str], None]  # bytes done, and in all; which of several files


@dataclass(frozen=True)
class Request:
    """Files to read as one data set. "-" is standard input, and a folder is its files."""

    paths: Sequence[Named]
    options: ReadOptions
    stored: Preprocessing | None = None  # those of the model whose columns `options` names
    markers: Markers = field(default_factory=dict)  # that model's

    def for_model(
        self,
        columns: Sequence[str],
        preprocessing: dict[str, Any] | None,
        markers: Markers | None = None,
    ) -> "Request":
        """A model's columns, in its order and after its steps."""
        steps = Preprocessing.from_json(preprocessing)
        chosen = replace(self.options, columns=tuple(columns), exclude=())
        chosen = replace(chosen, usual_sample_column=steps.sample_column)
        return Request(self.paths, chosen, steps, markers or {})

    @property
    def name(self) -> str:
        return stem_of(self.paths[0])

    @property
    def inputs(self) -> list[str | Path]:
        """With the small tables beside the data."""
        beside = self.options.samples, self.options.panel, self.options.spillover
        return [path for path in (*self.paths, *beside) if isinstance(path, str | Path)]

    def reader(self) -> "Reader":
        from em_coordinator.reading.reader import Reader

        return Reader.of(self.options, self.stored, self.markers)


def by_file(files: Sequence[File], progress: OnProgress | None) -> Callable[[float], None]:
    """What a reader tells of the bytes that it has done."""
    ends = [*accumulate(file.size for file in files)]

    def tell(done: float) -> None:
        at = min(bisect_left(ends, done), len(files) - 1)
        which = f"{files[at].sample} (file {at + 1:,} of {len(files):,})" if len(files) > 1 else ""
        if progress is not None:
            progress(round(done), ends[-1], which)

    return tell


def read_dataset(request: Request, progress: OnProgress | None = None) -> Dataset:
    """Read files into memory. Raises TooLargeError if they do not fit."""
    with open_dataset(request, sys.maxsize, progress, spill=False) as dataset:
        return dataset


@contextmanager
def open_dataset(
    request: Request, memory_bytes: int, progress: OnProgress | None = None, spill: bool = True
) -> Iterator[Dataset]:
    """The rows are in memory if they fit in so much. If not, they are on disk until the block
    ends, or without `spill` it raises TooLargeError."""
    from em_coordinator.reading.faults import naming_all_faults
    from em_coordinator.reading.in_memory import read_into_memory

    reader, dataset = request.reader(), None
    with ExitStack() as stack:
        files = stack.enter_context(files_of(request.paths))
        told = by_file(files, progress)
        with naming_all_faults(reader, files), suppress(*[TooLargeError] * spill):
            dataset = read_into_memory(request.name, files, reader, told, memory_bytes)
        if dataset is None:
            from em_coordinator.reading.on_disk import read_onto_disk, scratch_folder

            folder = stack.enter_context(scratch_folder())
            with naming_all_faults(reader, files):
                dataset = read_onto_disk(request.name, files, reader, told, folder, memory_bytes)
        yield dataset
