"""From people's files to the rows of a fit. docs/input.md gives the rules."""

from em_coordinator.data.checks import check_fittable
from em_coordinator.data.dataset import Classes, Dataset
from em_coordinator.data.options import Missing, ReadOptions
from em_coordinator.data.reading import read_dataset, read_for_model

__all__ = [
    "Classes",
    "Dataset",
    "Missing",
    "ReadOptions",
    "check_fittable",
    "read_dataset",
    "read_for_model",
]
