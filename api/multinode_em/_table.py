"""The command line's reader of tables and cytometry files."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from em_coordinator.data.dataset import Dataset, Marker, Missing, preview_of
from em_coordinator.data.excerpt import LocalOrigin
from em_coordinator.model.model import Model
from em_coordinator.reading.examples import example_named
from em_coordinator.reading.markers import as_columns, locate, notes_on
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.request import Request, read_dataset
from em_shared.arrays import Array, Integers
from em_shared.messages import WarningNote, in_python
from multinode_em._errors import in_python_words, warn
from multinode_em._values import FileName, as_list, member

if TYPE_CHECKING:
    from multinode_em._attributes import FittedAttributes


class Table:
    """What `read_table` gives. `FiniteMixture` takes it as X, and NumPy sees its `rows`."""

    def __init__(self, dataset: Dataset) -> None:
        assert isinstance(dataset.origin, LocalOrigin)
        self._dataset, self._block, self._origin = dataset, dataset.preview, dataset.origin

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
        return self.rows.shape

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
        return self._named("init-labels", partition and preview_of(partition).labels)

    @property
    def weights(self) -> Array | None:
        return self._block.weights

    @property
    def kept(self) -> dict[str, NDArray[Any]]:
        """The text of each column named by `keep`, for these rows."""
        return {
            name: texts[:].to_numpy()[self.source_rows] for name, texts in self._origin.kept.items()
        }

    @property
    def source_rows(self) -> Integers:
        """(n,) the place of each row in the file, from 0."""
        places = self._origin.positions
        return np.arange(len(self)) if places is None else places[:]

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
        return None if names is None else np.array([*names, None], object)[codes]

    def __len__(self) -> int:
        return len(self.rows)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.rows, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"<Table {self._dataset.name!r}: {len(self):,} rows of {list(self.columns)}>"


def read_table(
    path: FileName | Sequence[FileName],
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
    layer: str | None = None,
    embedding: str | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    data_set: int | None = None,
    like: "FittedAttributes | None" = None,
) -> Table:
    """Read CSV, TSV, xlsx, Parquet, .npy or FCS files as `em-coordinator fit` does.

    Each keyword is the option of that name. With `like`, a fitted model, the table has that
    model's columns and has been through its transform and compensation.
    """
    paths = [Path(each) for each in as_list(path)]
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
            spillover=None if spillover is None else Path(spillover),
            where=tuple(as_list(where)),
            linear=tuple(as_list(linear)),
            panel=None if panel is None else Path(panel),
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
        dataset = read_dataset(request)
    for note in dataset.notes:
        if isinstance(note, WarningNote):
            warn(note)
    return Table(dataset)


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
