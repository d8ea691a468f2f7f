"""AnnData, in memory or in an .h5ad file: one of its matrices, and beside it the columns of obs."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
from anndata.io import read_elem
from numpy.typing import NDArray
from scipy import sparse

from em_coordinator.reading.files import Source, damaged
from em_coordinator.reading.formats.unpacking import plain_path
from em_coordinator.reading.formats.variables import Cells, Variable, table_of
from em_coordinator.reading.limits import MOST_FITTED_COLUMNS
from em_coordinator.reading.names import find
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.table import FileTable, PendingBatch, Wanted, row_runs
from em_shared.errors import InputError
from em_shared.messages import Message, Setting, joined, listed

_NUMBERS = "fiub"
# Of a dense matrix, a few columns are picked on the disk. More are quicker read with the rest.
_COLUMNS_TO_ONE_PICKED = 8
_COLUMNS_TO_ONE_FILLED = 10  # in a sparse row of counts, as a rule


@dataclass(frozen=True)
class _Parts:
    """What a file and an object have alike."""

    x: Any  # None if there is none
    layers: Mapping[str, Any]
    obsm: Mapping[str, Any]
    var_names: Sequence[object]
    n_obs: int
    obs: Sequence[tuple[str, Callable[[], Any]]]  # names, and the way to each column's values


class _StoredSparse:
    """The rows of a CSR matrix in a file, or the columns of a CSC one.

    anndata 0.12.6 has a class for this, but cannot slice it with SciPy 1.17.
    """

    def __init__(self, group: h5py.Group) -> None:
        about = group.attrs
        self.format = (about.get("encoding-type") or about["h5sparse_format"])[:3]
        self.shape = tuple(map(int, about["shape" if "shape" in about else "h5sparse_shape"]))
        self._data, self._indices, self._edges = (group[k] for k in ("data", "indices", "indptr"))
        self.dtype = self._data.dtype

    def __getitem__(self, index: slice | tuple[slice, list[int]]) -> Any:
        if isinstance(index, slice):
            return self._lines(index.start, index.stop)
        return sparse.vstack([self._lines(j, j + 1) for j in index[1]]).T

    def _lines(self, start: int, stop: int) -> Any:
        edges = self._edges[start : stop + 1]
        filled, length = slice(edges[0], edges[-1]), self.shape[self.format == "csr"]
        arrays = self._data[filled].astype(_float_for(self.dtype)), self._indices[filled]
        lines = sparse.csr_array((*arrays, edges - edges[0]), (stop - start, length))
        lines.check_format()  # or SciPy would write out of bounds for a damaged index
        return lines


def anndata_table(data: anndata.AnnData, options: ReadOptions, label: str) -> FileTable:
    obs = [(str(name), column.copy) for name, column in data.obs.items()]
    obs.append(("obs_names", data.obs_names.copy))
    has_x = "X" in data.file if data.isbacked else data.X is not None
    x = data.X if has_x else None
    return _table(
        _Parts(x, data.layers, data.obsm, data.var_names, data.n_obs, obs), options, label
    )


def open_h5ad(source: Source, options: ReadOptions) -> FileTable:
    """Even anndata's backed mode loads every layer, embedding and graph, so it is passed by."""
    path = plain_path(source)
    with _hdf5_errors(source.label):
        # It closes when the table is dropped. A lock would fail on many network file systems.
        file = h5py.File(path, locking=False)
        if "obs" not in file or "var" not in file:
            raise InputError(
                f"{source.label} is an HDF5 file without the obs and var of AnnData. Save it with "
                "AnnData.write_h5ad."
            )
        if file["obs"].attrs.get("encoding-version") == "0.2.0":
            table = _table(_stored_parts(file), options, source.label)
        else:  # Only anndata knows the layouts from before its version 0.8.
            file.close()
            with warnings.catch_warnings(action="ignore"):
                table = anndata_table(anndata.read_h5ad(path, "r"), options, source.label)

    def batches(wanted: Wanted) -> Iterator[PendingBatch]:
        with _hdf5_errors(source.label):
            yield from table.batches(wanted)

    return replace(table, batches=batches)


def _stored_parts(file: h5py.File) -> _Parts:
    obs, var = file["obs"], file["var"]
    index = obs[obs.attrs["_index"]]
    columns = [*((name, obs[name]) for name in obs.attrs["column-order"]), ("obs_names", index)]
    # An index of nullable text is a group with a mask, and one of categories has their codes.
    cells = index if isinstance(index, h5py.Dataset) else index.get("mask") or index["codes"]
    return _Parts(
        file.get("X"),
        file.get("layers", {}),
        file.get("obsm", {}),
        read_elem(var[var.attrs["_index"]]),
        len(cells),
        [(name, partial(read_elem, element)) for name, element in columns],
    )


def _table(parts: _Parts, options: ReadOptions, label: str) -> FileTable:
    matrix, names = _chosen(parts, options, label)
    if not options.columns and len(names) - len(options.exclude) > MOST_FITTED_COLUMNS:
        text = "{} has {:,} variables, and at most {:,} are fitted. Name some with {columns}{}."
        others = _offers(replace(parts, layers={}))
        raise InputError(Message(text, label, len(names), MOST_FITTED_COLUMNS, others))
    width = len(names)

    @cache
    def annotation(j: int) -> pa.Array:
        cells = _cells(parts.obs[j - width][1]())
        if len(cells) != parts.n_obs:
            raise damaged(label, f"a column of obs has {len(cells):,} of {parts.n_obs:,} rows")
        return cells

    def runs(positions: Sequence[int], rows: range) -> Iterator[tuple[range, Cells]]:
        chosen = [j for j in positions if j < width]
        for run, block in _blocks(matrix, chosen, rows):
            cells = {j: annotation(j)[run.start : run.stop] for j in positions if j >= width}
            yield run, cells | dict(zip(chosen, map(pa.array, block.T), strict=True))

    variables = [*map(Variable, names), *(Variable(name, "in obs") for name, _ in parts.obs)]
    return replace(table_of(variables, parts.n_obs, runs, options), from_anndata=True)


def _chosen(parts: _Parts, options: ReadOptions, label: str) -> tuple[Any, list[str]]:
    """The matrix that the options ask for, and the names of its columns."""

    def key_of(wanted: str, among: Mapping[str, Any], what: str) -> str:
        if not (keys := list(among)):
            text = "{} has no {}s. Use its X{}."
            raise InputError(Message(text, label, what, _offers(parts)))
        return keys[find(wanted, keys, what, label)]

    names: Sequence[object] | None = parts.var_names
    if options.embedding is not None:
        key = key_of(options.embedding, parts.obsm, "embedding")
        matrix, names = _matrix(parts.obsm[key]), None
    elif options.layer is not None:
        key = key_of(options.layer, parts.layers, "layer")
        matrix = _matrix(parts.layers[key])
    elif parts.x is None:
        raise InputError(Message("{} has no X. Save it with one{}.", label, _offers(parts)))
    else:
        key, matrix = "X", _matrix(parts.x)
    if isinstance(matrix, pd.DataFrame) and all(each.kind in _NUMBERS for each in matrix.dtypes):
        matrix, names = matrix.to_numpy(float, na_value=np.nan), matrix.columns
    if getattr(getattr(matrix, "dtype", None), "kind", "O") not in _NUMBERS or (
        len(matrix.shape) != 2
    ):
        text = "{!r} of {} is no matrix of real numbers. Save it as one{}."
        raise InputError(Message(text, key, label, _offers(parts)))
    if names is None:
        names = [f"{key}_{j + 1}" for j in range(matrix.shape[1])]
    if matrix.shape != (parts.n_obs, len(names)):
        raise damaged(label, f"{key} has the shape {matrix.shape}, unlike obs and var")
    return matrix, [*map(str, names)]


def _matrix(found: Any) -> Any:
    """What is in a file stays there, but for a data frame."""
    if isinstance(found, anndata.abc.CSRDataset | anndata.abc.CSCDataset):
        return _StoredSparse(found.group)
    if isinstance(found, h5py.Group):
        is_sparse = found.attrs.get("encoding-type") in ("csr_matrix", "csc_matrix")
        return _StoredSparse(found) if is_sparse else read_elem(found)
    return found


def _offers(parts: _Parts) -> Message:
    """The end of a remedy: the other matrices that there are."""
    offers = [
        Message(", or give {} (it has {})", setting, listed(keys))
        for setting, among in ((Setting.LAYER, parts.layers), (Setting.EMBEDDING, parts.obsm))
        if (keys := list(among))
    ]
    return joined("", offers)


def _blocks(matrix: Any, columns: list[int], rows: range) -> Iterator[tuple[range, NDArray[Any]]]:
    """Runs of the rows, each with its dense cells in these columns."""
    layout, width = getattr(matrix, "format", None), matrix.shape[1]
    if layout == "csc" and columns:
        # Its rows lie scattered, so the columns are fetched once, and stay sparse.
        matrix = matrix[:, columns].tocsr()
        width, columns = len(columns), [*range(len(columns))]
    is_picked = len(columns) * _COLUMNS_TO_ONE_PICKED <= width
    if layout:
        held = max(len(columns), width // _COLUMNS_TO_ONE_FILLED)
    else:
        held = len(columns) if is_picked else width
    for run in row_runs(rows, max(1, held)):
        part = slice(run.start, run.stop)
        if not columns:
            block = np.empty((len(run), 0))
        elif layout:
            block = matrix[part][:, columns].toarray()
        else:
            block = np.asarray(matrix[part, columns] if is_picked else matrix[part][:, columns])
        yield run, block.astype(_float_for(block.dtype), order="F")


def _float_for(kind: np.dtype[Any]) -> type:
    """Single precision stays, so that a cell that is kept as text has no spurious digits."""
    return np.float32 if kind == np.float32 else float


def _cells(values: Any) -> pa.Array:
    """A column of obs, of any of pandas' types."""
    column = pd.Series(values)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return _cells(column.cat.categories).take(pa.array(codes, mask=codes < 0))
    holes = column.isna().to_numpy()
    if column.dtype.kind in "fiu":
        kind = getattr(column.dtype, "numpy_dtype", column.dtype)
        return pa.array(column.to_numpy(kind.newbyteorder("="), na_value=0), mask=holes)
    return pa.array([*map(str, column.tolist())], pa.string(), mask=holes)


@contextmanager
def _hdf5_errors(label: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # h5py and anndata report damage with many kinds of error.
        raise damaged(label, error) from error
