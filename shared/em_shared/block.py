"""A run of consecutive rows: the unit of data that a step sees and a worker caches."""

import hashlib
import struct
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from em_shared.arrays import Array, Integers

UNKNOWN_LABEL = -1


@dataclass(frozen=True, eq=False)
class Patterns:
    """Patterns of missing cells that all leave equally many columns."""

    columns: Integers  # (patterns, observed)
    rows: tuple[Integers, ...]  # the rows of each


@dataclass(frozen=True, eq=False)
class Block:
    rows: Array  # (n, p), C order; NaN is a missing cell; no row is empty, and nothing is infinite
    first_row: int = 0  # position of rows[0] in the whole data; it seeds each row's integral
    weights: Array | None = None  # (n,) repeat counts, finite and not negative
    labels: Integers | None = None  # (n,) known component from 0, or UNKNOWN_LABEL

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def total_weight(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

    @cached_property
    def digest(self) -> bytes:
        """SHA-256 of the content, which names the block on the wire."""
        optional = self.weights is not None, self.labels is not None
        content = hashlib.sha256(struct.pack("<5q", *self.rows.shape, self.first_row, *optional))
        for array, dtype in (self.rows, "<f8"), (self.weights, "<f8"), (self.labels, "<i8"):
            if array is not None:
                content.update(np.ascontiguousarray(array, dtype).data)
        return content.digest()

    @cached_property
    def patterns(self) -> tuple[Patterns, ...] | None:
        """The rows by pattern of missing cells; None if there is no hole."""
        seen = ~np.isnan(self.rows)
        if seen.all():
            return None
        keys = np.packbits(seen, axis=1)
        _, kinds = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)
        groups = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
        masks = seen[[group[0] for group in groups]]
        sizes = masks.sum(axis=1)
        return tuple(
            Patterns(
                np.nonzero(masks[sizes == size])[1].copy().reshape(-1, size),
                tuple(groups[i] for i in np.flatnonzero(sizes == size)),
            )
            for size in np.unique(sizes)
        )

    @cached_property
    def pattern_order(self) -> Integers | None:
        """All rows, with those of each pattern together; None if there is no hole."""
        if self.patterns is None:
            return None
        return np.concatenate([rows for group in self.patterns for rows in group.rows])

    def take(self, rows: slice | Integers) -> "Block":
        """A block of these rows. A slice keeps their positions, and shares their memory."""
        return Block(
            self.rows[rows],
            self.first_row + (rows.start or 0) if isinstance(rows, slice) else 0,
            None if self.weights is None else self.weights[rows],
            None if self.labels is None else self.labels[rows],
        )


@dataclass(frozen=True, eq=False)
class Piece:
    """A block with all components, or with one of them (the paper's multi-EM)."""

    block: Block
    component: int | None = None
    # (n, g) the Scores of all components: the E-step of one component needs them for its τ.
    log_joint: Array | None = None
