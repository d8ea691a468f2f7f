"""The usable rows with their names and roles: what every front end hands to the engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Any

from em_coordinator.data.excerpt import LocalOrigin, RemoteOrigin
from em_coordinator.data.rows import HeldRows, RowFilter, Rows, gather
from em_coordinator.data.samples import Samples
from em_coordinator.data.subsets import RandomRows, weighty
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.messages import Message, Setting, Term, listed

# Squares of values up to this size, and their sums, stay finite.
LARGEST_VALUE = 1e150
# What a column may be for, if it is not fitted, and the setting that names it.
ROLE_SETTINGS = {
    "truth": Setting.TRUTH,
    "labels": Setting.LABELS,
    "init-labels": Setting.INIT_LABELS,
    "weights": Setting.WEIGHTS,
    "sample": Setting.SAMPLE_COLUMN,
}
WEIGHTS = Term("--weights", "sample_weight")
_PREVIEW_ROWS = 100_000
_PREVIEW_CELLS = 2_000_000


class Missing(StrEnum):
    """What becomes of a row that lacks some of its cells. One that lacks all is always left out."""

    USE = "use"
    DROP = "drop"
    ERROR = "error"


@dataclass(frozen=True)
class Marker:
    """Of a fitted column."""

    name: str = ""  # as the file has it, such as 142Nd_CD19
    chosen_as: str = ""  # what the user typed, such as CD19, unless that was the column's name


Markers = Mapping[str, Marker]  # by column; one with nothing to say is absent


@dataclass(frozen=True, eq=False)
class Dataset:
    """The rows may be in memory, on disk or on Dask. No value is beyond LARGEST_VALUE."""

    columns: tuple[str, ...]
    rows: Rows  # with their weights, and their known classes as labels
    partition: Rows | None = None  # the same rows, with the clusters to start from as labels
    # The names that the codes stand for, by role: "labels", "init-labels" and "truth".
    class_names: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    origin: LocalOrigin | RemoteOrigin | None = None  # None if no result can have a line a row
    markers: Markers = field(default_factory=dict)
    preprocessing: dict[str, Any] | None = None  # strict JSON, which a model stores
    name: str = "the data"
    left_out: tuple[tuple[str, str], ...] = ()  # (column, reason)
    notes: tuple[str, ...] = ()
    read_seconds: float | None = None
    samples: Samples | None = None  # of rows from files; by default each file is one

    @property
    def classes(self) -> tuple[str, ...] | None:
        return self.class_names.get("labels")

    @property
    def truth(self) -> tuple[str, ...] | None:
        return self.class_names.get("truth")

    @property
    def all_notes(self) -> list[str]:
        """On the columns that were left out, and then the others."""
        by_reason: dict[str, list[str]] = {}
        for column, reason in self.left_out:
            by_reason.setdefault(reason, []).append(column)
        left_out = (Message("Left out {}: {}.", listed(own), why) for why, own in by_reason.items())
        return [*left_out, *self.notes]

    def check_not_empty(self) -> None:
        if not self.rows.facts.total_weight:
            raise InputError(Message("Every row is empty, or has {} of 0. Give others.", WEIGHTS))

    def pooled(self) -> "Dataset":
        """As one sample, for what knows of no others."""
        self.check_not_empty()
        if self.samples is not None and self.samples.are_shifted:
            raise InputError(Message("This takes all rows as one sample. Leave out {align}."))
        return replace(self, samples=None)

    @cached_property
    def preview(self) -> Block:
        return preview_of(self.rows)

    @property
    def counted(self) -> "Dataset":
        """Without the rows whose weight is 0."""
        return self.subset(weighty) if self.rows.facts.n_weightless else self

    def subset(self, pick: RowFilter) -> "Dataset":
        partition = self.partition and self.partition.subset(pick)
        rows, samples = (
            self.rows.subset(pick),
            self.samples and self.samples.subset(self.rows, pick),
        )
        return replace(self, rows=rows, partition=partition, origin=None, samples=samples)


def preview_of(rows: Rows) -> Block:
    """Rows in memory that stand for the whole: all of them, or else a seeded subset."""
    if isinstance(rows, HeldRows):
        return rows.block
    size = min(_PREVIEW_ROWS, _PREVIEW_CELLS // rows.facts.p)
    return gather(rows, RandomRows(rows.facts, size, 0))


def default_names(p: int) -> tuple[str, ...]:
    """Those of columns that have none."""
    return tuple(f"V{j + 1}" for j in range(p))


def are_own_names(names: Sequence[str]) -> bool:
    return tuple(names) != default_names(len(names))
