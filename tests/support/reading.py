"""Files read into memory, with their rows and classes as plain arrays."""

import subprocess
import sys
from itertools import pairwise

import numpy as np

from em_coordinator.reading.classes import Classes
from em_coordinator.reading.collecting import Span, collect
from em_coordinator.reading.files import files_of
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.request import Request, read_dataset


class Read:
    """Anything but the arrays is the Dataset's own."""

    def __init__(self, dataset):
        self.dataset, block, origin = dataset, dataset.rows.block, dataset.origin
        self.rows, self.weights, self.kept = block.rows, block.weights, origin.kept
        self.n_source_rows, self.source_rows = origin.n_source_rows, origin.positions
        self.truth = dataset.truth and Classes(dataset.truth, origin.truth)
        self.labels = dataset.classes and Classes(dataset.classes, block.labels)

    def __getattr__(self, name):
        return getattr(self.dataset, name)


def read_files(paths, progress=None, **options):
    return Read(read_dataset(Request(paths, ReadOptions(**options)), progress))


def read_for_model(paths, columns, preprocessing, options):
    return Read(read_dataset(Request(paths, options).for_model(columns, preprocessing)))


def read_in_shares(path, edges, **options):
    """The named columns, from the shares of the file between these edges."""
    reader = Request([path], ReadOptions(**options)).reader()
    with files_of([path]) as (file,):
        (found,) = collect(reader, [Span(file, share) for share in pairwise(edges)])
    return np.column_stack([np.concatenate(each.arrays) for each in found.numbers.values()])


def run_command(folder, *arguments):
    """In a process of its own, where it hides pandas."""
    command = [sys.executable, "-m", "em_coordinator", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)
