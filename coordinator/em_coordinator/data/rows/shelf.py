"""An array in a file. It grows at its end, and any run of it is mapped into memory on demand."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from em_shared.arrays import Integers
from em_shared.errors import InputError


@dataclass
class Shelf:
    path: Path
    dtype: type[np.generic]
    tail: tuple[int, ...] = ()  # the shape of one entry
    offset: int = 0  # bytes before the first
    recoding: Integers | None = None  # the entries are indices into it

    @staticmethod
    def new(folder: Path, dtype: type[np.generic], tail: tuple[int, ...] = ()) -> "Shelf":
        with scratch_errors():
            descriptor, name = tempfile.mkstemp(dir=folder)
            os.close(descriptor)
        return Shelf(Path(name), dtype, tail)

    def append(self, values: NDArray[Any]) -> None:
        with scratch_errors(), self.path.open("ab") as file:
            file.write(np.ascontiguousarray(values, self.dtype).ravel().data)

    def __getitem__(self, run: slice) -> NDArray[Any]:
        """The mapping, and the memory that it takes, go with the array."""
        start, shape = run.start, (run.stop - run.start, *self.tail)
        if not shape[0]:
            return np.empty(shape, self.dtype if self.recoding is None else np.int64)
        offset = self.offset + start * np.dtype(self.dtype).itemsize * int(np.prod(self.tail))
        values = np.asarray(np.memmap(self.path, self.dtype, "r", offset, shape))
        return values if self.recoding is None else self.recoding[values]


@contextmanager
def scratch_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot keep the rows in a temporary file: {error.strerror or error}. "
            "Set TMPDIR to a folder on a disk with room for them, or raise --memory."
        ) from error
