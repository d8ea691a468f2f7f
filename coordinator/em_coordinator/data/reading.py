"""The ways to read files. The readers load on the first call, as Arrow is slow to import."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from em_coordinator.data.cytometry.steps import Steps
from em_coordinator.data.dataset import Dataset
from em_coordinator.data.files import files_of, stem_of
from em_coordinator.data.limits import TooLargeError
from em_coordinator.data.markers import Markers
from em_coordinator.data.opened import LocalData
from em_coordinator.data.options import ReadOptions
from em_coordinator.data.scratch import scratch_folder

if TYPE_CHECKING:
    from em_coordinator.data.reader import Reader

OnProgress = Callable[[int, int], None]  # bytes done, and in all


@dataclass(frozen=True)
class Request:
    """Files to read as one data set. "-" is standard input, and a folder is its Parquet files."""

    paths: Sequence[str | Path]
    options: ReadOptions
    stored: Steps | None = None  # those of the model whose columns `options` names
    markers: Markers = field(default_factory=dict)  # that model's

    def for_model(
        self,
        columns: Sequence[str],
        preprocessing: dict[str, Any] | None,
        markers: Markers | None = None,
    ) -> "Request":
        """A model's columns, in its order and after its steps, whatever the options say of them."""
        chosen = replace(self.options, columns=tuple(columns), exclude=())
        return Request(self.paths, chosen, Steps.from_json(preprocessing), markers or {})

    @property
    def name(self) -> str:
        return stem_of(self.paths[0])

    def reader(self) -> "Reader":
        from em_coordinator.data.reader import Reader

        return Reader.of(self.options, self.stored, self.markers)


def read_dataset(
    paths: Sequence[str | Path], options: ReadOptions, progress: OnProgress | None = None
) -> Dataset:
    """Read files into memory. Raises InputError if they do not fit."""
    return _read(Request(paths, options), progress)


def read_for_model(
    paths: Sequence[str | Path],
    columns: Sequence[str],
    preprocessing: dict[str, Any] | None,
    options: ReadOptions,
    progress: OnProgress | None = None,
    markers: Markers | None = None,
) -> Dataset:
    """The same, for `Request.for_model`."""
    return _read(Request(paths, options).for_model(columns, preprocessing, markers), progress)


@contextmanager
def open_data(
    request: Request, memory_bytes: int, progress: OnProgress | None = None, spill: bool = True
) -> Iterator[LocalData]:
    """The data in memory if it fits in so much. If not, it is on disk until the block ends, or
    without `spill` raises TooLargeError."""
    from em_coordinator.data.loading import load

    reader, data = request.reader(), None
    with ExitStack() as stack:
        files = stack.enter_context(files_of(request.paths))
        with suppress(*[TooLargeError] * spill):
            data = LocalData.of(load(request.name, files, reader, progress, memory_bytes))
        if data is None:
            from em_coordinator.data.spooling import spool

            folder = stack.enter_context(scratch_folder())
            data = spool(request.name, files, reader, progress, folder, memory_bytes)
        yield data


def _read(request: Request, progress: OnProgress | None) -> Dataset:
    from em_coordinator.data.loading import load

    reader = request.reader()
    with files_of(request.paths) as files:
        return load(request.name, files, reader, progress)
