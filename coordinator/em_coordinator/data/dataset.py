"""The rows that a fit sees, and how they relate to the file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from em_coordinator.data.markers import Markers
from em_shared.arrays import Array, Integers

if TYPE_CHECKING:
    import pyarrow as pa

# Squares of values up to this size, and their sums, stay finite.
LARGEST_VALUE = 1e150


@dataclass(frozen=True, eq=False)
class Classes:
    names: tuple[str, ...]
    codes: Integers  # (n,) position in names; -1 for an empty cell


@dataclass(frozen=True, eq=False)
class Dataset:
    name: str  # stem for the default output folder
    rows: Array  # (n, p), C order; NaN is a missing cell; nothing exceeds LARGEST_VALUE
    columns: tuple[str, ...]
    n_source_rows: int
    source_rows: Integers | None = None  # (n,) rising, from 0; None when no row was left out
    truth: Classes | None = None
    labels: Classes | None = None
    init_labels: Classes | None = None
    weights: Array | None = None  # (n,) finite and not negative
    kept: Mapping[str, pa.ChunkedArray] = field(default_factory=dict)  # text, (n_source_rows,)
    left_out: tuple[tuple[str, str], ...] = ()  # (column, reason)
    notes: tuple[str, ...] = ()
    preprocessing: dict[str, Any] | None = None  # strict JSON, for `read_for_model`
    markers: Markers = field(default_factory=dict)
