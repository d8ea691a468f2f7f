"""The two ways to read files. The readers load on the first call, as Arrow is slow to import."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from em_coordinator.data.cytometry.steps import Steps
from em_coordinator.data.dataset import Dataset
from em_coordinator.data.options import ReadOptions


def read_dataset(
    paths: Sequence[str | Path],
    options: ReadOptions,
    progress: Callable[[int, int], None] | None = None,
) -> Dataset:
    """Read files as one data set. "-" is standard input; `progress` gets bytes done and in all."""
    from em_coordinator.data.loading import load

    return load(paths, options, None, progress)


def read_for_model(
    paths: Sequence[str | Path],
    columns: Sequence[str],
    preprocessing: dict[str, Any] | None,
    options: ReadOptions,
    progress: Callable[[int, int], None] | None = None,
) -> Dataset:
    """Read a model's columns, in its order and after its steps, whatever `options` says of them."""
    from em_coordinator.data.loading import load

    chosen = replace(options, columns=tuple(columns), exclude=())
    dataset = load(paths, chosen, Steps.from_json(preprocessing), progress)
    return replace(dataset, columns=tuple(columns))
