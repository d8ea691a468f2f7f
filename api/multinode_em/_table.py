"""The command line's reader of tables and cytometry files."""

import os
import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from em_coordinator.data.dataset import Dataset, Marker, Missing
from em_coordinator.data.excerpt import LocalOrigin
from em_coordinator.data.rows import HeldRows, held
from em_coordinator.fitting.study import Study
from em_coordinator.model.model import Model
from em_coordinator.reading.examples import example_named
from em_coordinator.reading.files import File
from em_coordinator.reading.limits import parse_size
from em_coordinator.reading.markers import as_columns, locate, notes_on
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.request import Request, open_dataset, read_dataset
from em_shared.arrays import Array, Integers
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.messages import Setting, WarningNote, in_python
from multinode_em._errors import in_python_words, warn
from multinode_em._values import FileName, as_list, member


class Table:
    """What `read_table` gives. `FiniteMixture` takes it as X, and NumPy sees its `rows`."""

    def __init__(self, dataset: Dataset, request: Request) -> None:
        assert isinstance(dataset.origin, LocalOrigin)
        self._dataset, self._origin, self._request = dataset, dataset.origin, request
        self._study: Study | None = None  # of the model that was last fitted to it

    @cached_property
    def _block(self) -> Block:
        with in_python_words():
            return held(self._dataset.rows, "An array of a table")

    @property
    def rows(self) -> Array:
        """(n, p) after any transform. NaN is a missing cell."""
        return self._block.rows

    @property
    def columns(self) -> tuple[str, ...]:
        return self._dataset.columns

    @property
    def markers(self) -> dict[str, str]:
        """The marker of each column that has one."""
        return {column: each.name for column, each in self._dataset.markers.items() if each.name}

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self), len(self.columns)

    @property
    def samples(self) -> NDArray[Any]:
        """(n,) the name of each row's sample."""
        samples = self._dataset.samples
        assert samples is not None
        return np.array(samples.names, object)[samples.codes.repeat(samples.used)]

    @property
    def truth(self) -> NDArray[Any] | None:
        """(n,) names, with None for an empty cell. So are `labels` and `init_labels`."""
        return self._named("truth", self._origin.truth)

    @property
    def labels(self) -> NDArray[Any] | None:
        return self._named("labels", self._block.labels)

    @property
    def init_labels(self) -> NDArray[Any] | None:
        partition = self._dataset.partition
        return self._named("init-labels", partition and held(partition, Setting.INIT_LABELS).labels)

    @property
    def weights(self) -> Array | None:
        return self._block.weights

    @property
    def kept(self) -> dict[str, NDArray[Any]]:
        """The text of each column named by `keep`, for these rows."""
        return {
            name: texts[0 : self._origin.n_source_rows].to_numpy()[self.source_rows]
            for name, texts in self._origin.kept.items()
        }

    @property
    def source_rows(self) -> Integers:
        """(n,) the place of each row in the file, from 0."""
        places = self._origin.positions
        return np.arange(len(self)) if places is None else places[0 : len(self)]

    @property
    def left_out(self) -> dict[str, str]:
        """The reason for each column that is not among `columns`."""
        return {column: in_python(reason) for column, reason in self._dataset.left_out}

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader skipped or guessed."""
        return tuple(map(in_python, self._dataset.notes))

    def _named(self, role: str, codes: Any) -> NDArray[Any] | None:
        names = self._dataset.class_names.get(role)
        return None if names is None else np.array([*names, None], object)[codes[0 : len(self)]]

    def __len__(self) -> int:
        return self._dataset.rows.facts.n

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.rows, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"<Table {self._dataset.name!r}: {len(self):,} rows of {list(self.columns)}>"


def read_table(
    path: FileName | Sequence[FileName] | Any,
    *,
    columns: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    keep: str | Sequence[str] = (),
    truth: str | None = None,
    labels: str | None = None,
    init_labels: str | None = None,
    weights: str | None = None,
    missing: str = "use",
    transform: str | None = None,
    compensate: bool = False,
    drop_margins: bool = False,
    spillover: FileName | None = None,
    where: str | Sequence[str] = (),
    linear: str | Sequence[str] = (),
    panel: FileName | None = None,
    samples: FileName | None = None,
    sample_column: str | None = None,
    align: bool = False,
    layer: str | None = None,
    embedding: str | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    data_set: int | None = None,
    memory: str | None = None,
    like: Any = None,
) -> Table:
    """Read files or folders as `em-coordinator fit` does; or an AnnData, or a data frame.

    Each keyword is the option of that name. With `like`, a fitted model, the table has that
    model's columns and has been through its transform and compensation. With `memory`, such as
    "2GB", rows beyond it stay in a temporary folder for as long as the table lasts.
    """
    paths, stack = _named(path), ExitStack()
    with in_python_words():
        options = ReadOptions(
            columns=tuple(as_list(columns)),
            exclude=tuple(as_list(exclude)),
            keep=tuple(as_list(keep)),
            truth=truth,
            labels=labels,
            init_labels=init_labels,
            weights=weights,
            missing=member("missing", missing, Missing),
            transform=transform,
            compensate=compensate,
            drop_margins=drop_margins,
            spillover=_path("spillover", spillover),
            where=tuple(as_list(where)),
            linear=tuple(as_list(linear)),
            panel=_path("panel", panel),
            samples=_path("samples", samples),
            sample_column=sample_column,
            align=bool(align),
            layer=layer,
            embedding=embedding,
            sheet=sheet,
            separator=separator,
            decimal=decimal,
            encoding=encoding,
            header_row=header_row,
            data_set=data_set,
        )
        request = Request(paths, options)
        if like is not None:
            model = like._model
            request = request.for_model(model.columns, model.preprocessing, model.markers)
        if memory is None:
            dataset = read_dataset(request)
        else:
            dataset = stack.enter_context(open_dataset(request, parse_size(str(memory))))
    # An object's values have been copied, so it need not be kept alive.
    names = [each if isinstance(each, Path) else replace(each, held=b"") for each in paths]
    table = Table(dataset, replace(request, paths=names))
    if not isinstance(dataset.rows, HeldRows):
        weakref.finalize(dataset.rows, stack.close)
    for note in dataset.notes:
        if isinstance(note, WarningNote):
            warn(note)
    return table


def is_anndata(X: object) -> bool:
    return all(hasattr(type(X), name) for name in ("obs", "obsm", "layers"))


def as_table(X: Any, like: Any = None) -> Any:
    """X as it is, unless it is an AnnData."""
    return read_table(X, like=like) if is_anndata(X) else X


def for_every_row(answers: NDArray[Any], positions: Integers, n: int) -> NDArray[Any]:
    """A row of the source that was left out gets -1 for a cluster, and else NaN or None."""
    if len(answers) == n:
        return answers
    blank = {"i": -1, "f": np.nan}.get(answers.dtype.kind)
    whole = np.full((n, *answers.shape[1:]), blank, object if blank is None else answers.dtype)
    whole[positions] = answers
    return whole


def _is_name(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def _path(keyword: str, given: Any) -> Path | None:
    if given is not None and not _is_name(given):
        raise InputError(
            f"{keyword} is a {type(given).__name__}. Save it, and give the file's name."
        )
    return None if given is None else Path(given)


def _named(given: Any) -> list[Path | File]:
    if is_anndata(given):
        return [File.holding(given, "the AnnData")]
    if not hasattr(given, "columns"):
        if getattr(given, "ndim", 1) > 1 or not all(map(_is_name, names := as_list(given))):
            raise InputError(
                "A table is read from files, a data frame or an AnnData. An array has no samples: "
                "give it to `fit` or `predict` as it is."
            )
        return [*map(Path, names)]
    import pyarrow as pa
    from pyarrow import parquet

    try:  # A frame then meets the very rules that its file would.
        parquet.write_table(pa.table(given), sink := pa.BufferOutputStream(), compression="none")
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(
            f"The frame cannot be read: {error}. Give each column one type."
        ) from error
    return [File.holding(sink.getvalue().to_pybytes(), "the frame")]


def check_columns_on_disk(model: Model, table: Table) -> None:
    if columns_for(model, table) != [*range(model.mixture.p)]:
        raise InputError("X is on disk, and its columns are not the model's. Read it with `like`.")


def columns_for(model: Model, table: Table) -> list[int] | None:
    """Where the table has each of the model's columns. None if only names can tell."""
    own = table._dataset.markers
    theirs = [model.markers.get(name, Marker()) for name in model.columns]
    at = None
    chosen = [own.get(name, Marker()).chosen_as for name in table.columns]
    if table.columns == model.columns and chosen == [marker.chosen_as for marker in theirs]:
        at = list(range(len(chosen)))  # it was read as the model's data was
    elif any(marker.chosen_as for marker in theirs):
        columns = as_columns(table.columns, own)
        at = [locate(*each, columns, "X") for each in zip(model.columns, theirs, strict=True)]
    if at is None or sorted(at) != list(range(len(table.columns))):
        return None
    if not any(isinstance(note, WarningNote) for note in table._dataset.notes):
        for name, marker, j in zip(model.columns, theirs, at, strict=True):
            found = table.columns[j], table.markers.get(table.columns[j], "")
            for note in notes_on(name, marker, {(name, marker.name): "the model", found: "X"}):
                if isinstance(note, WarningNote):
                    warn(note)
    return at


def read_example(name: str, *, columns: str | Sequence[str] = ()) -> Table:
    """A bundled data set: ais, faithful, geyser or iris. Known classes are its `truth`."""
    example = example_named(name)
    return read_table(example.path, columns=columns, truth=example.truth)
