"""Files read into memory, with their rows and classes as plain arrays."""

from em_coordinator.reading.classes import Classes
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
