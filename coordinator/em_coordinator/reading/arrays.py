"""From a caller's arrays to a Dataset. Rows in memory are one part, and a Dask collection many."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from em_coordinator.data.dataset import LARGEST_VALUE, ROLE_SETTINGS, Dataset, Missing
from em_coordinator.data.excerpt import LocalOrigin
from em_coordinator.data.rows import HeldRows, Rows
from em_shared.arrays import Array, Integers, numbers
from em_shared.block import UNKNOWN_LABEL, Block
from em_shared.errors import InputError


class Parts(Protocol):
    """Consecutive runs of rows, and the way to work on them where they are."""

    @property
    def lengths(self) -> Sequence[int]: ...

    @property
    def width(self) -> int: ...

    def take_rows(self) -> Sequence[Any]:
        """Each part's (n, p) array. They are given once, so that they can be freed."""

    def split(self, name: str, values: Any) -> Sequence[Any]:
        """A vector with a value for each row, in the same runs."""

    def apply(self, function: Callable[..., Any], *inputs: Any) -> Any: ...

    def keep(self, results: Sequence[Any]) -> Sequence[Any]:
        """The same, held for further use."""

    def fetch(self, results: Sequence[Any]) -> list[Any]:
        """Their values, in this process."""

    def as_rows(self, blocks: Sequence[Any]) -> Rows: ...


@dataclass(frozen=True)
class OnePart:
    """Rows in memory."""

    rows: Array

    @property
    def lengths(self) -> list[int]:
        return [len(self.rows)]

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])

    def take_rows(self) -> list[Array]:
        return [self.rows]

    def split(self, name: str, values: Any) -> list[NDArray[Any]]:
        return [vector_of(name, values, len(self.rows))]

    def apply(self, function: Callable[..., Any], *inputs: Any) -> Any:
        return function(*inputs)

    def keep(self, results: Sequence[Any]) -> Sequence[Any]:
        return results

    def fetch(self, results: Sequence[Any]) -> list[Any]:
        return list(results)

    def as_rows(self, blocks: Sequence[Block]) -> Rows:
        return HeldRows(blocks[0])


def dataset_of(
    parts: Parts,
    columns: tuple[str, ...],
    missing: Missing,
    weights: Any,
    classes: Mapping[str, Any],
) -> tuple[Dataset, NDArray[Any] | None]:
    """Also the known classes as the caller wrote them; the Dataset has them as text.

    `classes` has a vector or None for each role. None, NaN and empty text are unknown there, and
    so is -1, as in scikit-learn's semi-supervised models.
    """
    roles = [role for role, values in classes.items() if values is not None]
    vectors = [parts.split(ROLE_SETTINGS[role].python, classes[role]) for role in roles]
    shares = (
        [None] * len(parts.lengths) if weights is None else parts.split("sample_weight", weights)
    )
    inputs = zip(
        accumulate(parts.lengths, initial=0), parts.take_rows(), shares, *vectors, strict=False
    )
    usable = parts.keep(
        [parts.apply(partial(_usable, missing, first), *rest) for first, *rest in inputs]
    )
    del inputs
    lengths, weighty, *found = zip(
        *parts.fetch([parts.apply(_summary, each) for each in usable]), strict=True
    )
    if sum(lengths) and not any(weighty):
        raise InputError("Every sample_weight is zero. Give each row a count from 0 up.")
    values = {
        role: _known(ROLE_SETTINGS[role].python, each)
        for role, each in zip(roles, found, strict=True)
    }
    values = {role: each for role, each in values.items() if each}

    def blocks(role: str) -> list[Any]:
        coding = (roles.index(role), values[role]) if role in values else None
        firsts = zip(accumulate(lengths, initial=0), usable, strict=False)
        return [parts.apply(partial(_block, coding, first), each) for first, each in firsts]

    rows = parts.as_rows(parts.keep(blocks("labels")))
    dataset = Dataset(
        columns,
        rows,
        parts.as_rows(blocks("init-labels")) if "init-labels" in values else None,
        {role: tuple(map(_spelling, each)) for role, each in values.items()},
        LocalOrigin(len(rows.block), None, blocks("truth")[0].labels)
        if isinstance(rows, HeldRows)
        else None,
    )
    if (known := values.get("labels")) is None:
        return dataset, None
    return dataset, np.array(known, dtype=None if _are_numbers(known) else object)


def vector_of(name: str, values: Any, n: int) -> NDArray[Any]:
    """One value for each of n rows. A single weight stands for all."""
    if name == "sample_weight" and np.isscalar(values):
        values = np.full(n, values)
    vector = _as_array(values)
    check_length(name, vector.shape, n)
    return vector


def check_length(name: str, shape: tuple[int, ...], n: int) -> None:
    if shape != (n,):
        raise InputError(f"{name} has shape {shape}. Give one for each of {n:,} rows.")


def checked_weights(values: Any) -> Array:
    weights = numbers("sample_weight", values)
    if (weights < 0).any():
        raise InputError("A sample_weight is negative. Give each row a count from 0 up.")
    return weights


def check_values(rows: Array, missing: Missing, first_row: int | None = 0) -> None:
    """`first_row` is None for a part that does not know its place."""
    # Two reductions clear nearly all data. NaN fails the comparison, and is looked at below.
    if not rows.size or -LARGEST_VALUE <= rows.min() <= rows.max() <= LARGEST_VALUE:
        return

    def refuse(faulty: Any, fault: str, remedy: str) -> None:
        if faulty.any():
            row, column = divmod(int(faulty.argmax()), rows.shape[1])
            place = "" if first_row is None else f"row {first_row + row} and "
            raise InputError(f"X contains {fault}, first in {place}column {column}. {remedy}")

    refuse(
        (rows > LARGEST_VALUE) | (rows < -LARGEST_VALUE),
        f"infinity, or a value beyond the limit of ±{LARGEST_VALUE:g}",
        "Rescale that column, or mark the value as missing with NaN.",
    )
    if missing is Missing.ERROR:
        refuse(np.isnan(rows), "NaN", "Set missing='use'.")


class _ClassVector(NamedTuple):
    values: list[Any]  # distinct
    indices: Integers  # (n,) into them


class _Usable(NamedTuple):
    block: Block
    classes: list[_ClassVector]


def _usable(missing: Missing, first_row: int, rows: Array, weights: Any, *classes: Any) -> _Usable:
    check_values(rows, missing, first_row)
    block = Block(rows, 0, None if weights is None else checked_weights(weights))
    vectors = [*map(_as_array, classes)]
    if (holes := np.isnan(rows)).any():
        dropped = holes.any(axis=1) if missing is Missing.DROP else holes.all(axis=1)
        if dropped.any():
            kept = np.flatnonzero(~dropped)
            block, vectors = block.take(kept), [each[kept] for each in vectors]
    return _Usable(block, [*map(_class_vector, vectors)])


def _as_array(values: Any) -> NDArray[Any]:
    """NumPy would turn a NaN among strings into the text "nan", and whole numbers into floats."""
    kind = getattr(values, "dtype", None)
    return np.asarray(
        values, None if isinstance(kind, np.dtype) and kind.kind in "iufb" else object
    )


def _class_vector(vector: NDArray[Any]) -> _ClassVector:
    if vector.dtype != object:
        values, indices = np.unique(vector, return_inverse=True)
        return _ClassVector(values.tolist(), indices)
    seen: dict[Any, int] = {}
    places = [seen.setdefault(None if _is_unknown(v) else v, len(seen)) for v in vector.tolist()]
    return _ClassVector(list(seen), np.array(places, np.int64))


def _summary(part: _Usable) -> tuple[Any, ...]:
    """Its length, whether any row counts, and the values of each role."""
    return len(part.block), part.block.total_weight > 0, *(each.values for each in part.classes)


def _known(name: str, found: Sequence[Sequence[Any]]) -> list[Any]:
    """The classes, in the order in which a file's reader gives them."""
    from em_coordinator.reading.classes import united

    known = {value for values in found for value in values if not _is_unknown(value)}
    spelt = {_spelling(value): value for value in known}
    if len(spelt) < len(known):
        raise InputError(f"{name} has classes that differ only in their type. Use one type.")
    return sorted(known) if _are_numbers(known) else [spelt[text] for text in united(list(spelt))]


def _block(coding: tuple[int, list[Any]] | None, first_row: int, part: _Usable) -> Block:
    labels = None
    if coding is not None:
        column, code = part.classes[coding[0]], {value: k for k, value in enumerate(coding[1])}
        codes = [code.get(value, UNKNOWN_LABEL) for value in column.values]
        labels = np.array(codes, np.int64)[column.indices]
    return Block(part.block.rows, first_row, part.block.weights, labels)


def _are_numbers(values: Any) -> bool:
    return all(isinstance(value, Real) for value in values)


def _is_unknown(value: Any) -> bool:
    try:
        return bool(value is None or value != value or value in (-1, ""))
    except TypeError:  # pandas' NA is neither true nor false
        return True


def _spelling(value: object) -> str:
    """Whole numbers become floats in a column with holes, and should keep their names."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
