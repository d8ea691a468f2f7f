"""Which columns of a file serve which purpose."""

from collections.abc import Sequence
from dataclasses import dataclass

from em_coordinator.data.limits import MOST_FITTED_COLUMNS
from em_coordinator.data.names import find, folded
from em_coordinator.data.options import ReadOptions
from em_coordinator.data.table import Column
from em_coordinator.data.wording import listed, quoted
from em_shared.errors import InputError


@dataclass(frozen=True)
class Selection:
    """Columns by their names in the first file."""

    columns: Sequence[Column]  # all of that file
    candidates: list[str]  # to fit; unless they are `named`, their cells decide
    named: bool
    roles: dict[str, str]  # by option: truth, labels, init-labels and weights
    kept: list[str]
    left_out: dict[str, str]  # reasons

    @property
    def numbers(self) -> list[str]:
        weights = [self.roles["weights"]] if "weights" in self.roles else []
        return [*self.candidates, *weights]

    @property
    def texts(self) -> list[str]:
        classes = [name for role, name in self.roles.items() if role != "weights"]
        return list(dict.fromkeys([*classes, *self.kept]))

    def positions(self, columns: Sequence[Column], label: str) -> dict[str, int]:
        """Where a file has the columns to load. It may order them in its own way."""
        if not self.named:
            # Otherwise the order of the files would decide which columns are fitted.
            known = {folded(column.name) for column in self.columns}
            new = [c.name for c in columns if not (c.aside or c.unnamed or folded(c.name) in known)]
            if new:
                raise InputError(
                    f"{label} has {listed(new)}, which the first file lacks. Give files with the "
                    "same columns, or name the shared ones with --columns."
                )
        return {name: _position(name, columns, label) for name in [*self.numbers, *self.texts]}


def select(columns: Sequence[Column], options: ReadOptions, label: str) -> Selection:
    def resolved(wanted: str) -> str:
        return columns[_position(wanted, columns, label)].name

    given = {
        "truth": options.truth,
        "labels": options.labels,
        "init-labels": options.init_labels,
        "weights": options.weights,
    }
    roles = {role: resolved(name) for role, name in given.items() if name is not None}
    left_out = {name: f"used for --{role}" for role, name in roles.items()}
    named = [resolved(name) for name in options.columns]
    for j, name in enumerate(named):
        if name in left_out or name in named[:j]:
            other = left_out.get(name, "named twice")
            raise InputError(f"Column {quoted(name)} is to be fitted, and {other}. Name it once.")
    left_out |= {resolved(name): "excluded" for name in options.exclude}
    for column in columns:
        if reason := column.aside if not named else column.name not in named and "not chosen":
            left_out.setdefault(column.name, reason)
    candidates = [name for name in named or [c.name for c in columns] if name not in left_out]
    if not candidates:
        raise nothing_to_fit(left_out, label)
    if len(candidates) > MOST_FITTED_COLUMNS:
        raise InputError(
            f"There are {len(candidates):,} columns to fit in {label}, and the limit is "
            f"{MOST_FITTED_COLUMNS:,}. Choose some with --columns, or reduce the dimension first."
        )
    kept = list(dict.fromkeys(map(resolved, options.keep)))
    return Selection(columns, candidates, bool(named), roles, kept, left_out)


def nothing_to_fit(left_out: dict[str, str], label: str) -> InputError:
    reasons = "; ".join(f"{quoted(name)} ({why})" for name, why in list(left_out.items())[:8])
    return InputError(
        f"There is no numeric column to fit in {label}. Left out: {reasons or 'none'}. Name the "
        "columns with --columns or, if the table is misjudged, give --separator or --header-row."
    )


def _position(name: str, columns: Sequence[Column], label: str) -> int:
    return find(name, [c.name for c in columns], "column", label, [c.alias for c in columns])
