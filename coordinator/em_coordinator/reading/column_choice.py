"""Which columns of a file serve which purpose."""

from collections.abc import Sequence
from dataclasses import dataclass

from em_coordinator.data.dataset import ROLE_SETTINGS, Marker, Markers
from em_coordinator.reading.limits import MOST_FITTED_COLUMNS
from em_coordinator.reading.markers import locate
from em_coordinator.reading.names import folded, tidy
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.table import Column
from em_shared.errors import InputError
from em_shared.messages import Message, joined, listed, quoted


@dataclass(frozen=True)
class ColumnChoice:
    """Columns by their names in the first file."""

    columns: Sequence[Column]  # all of that file
    candidates: list[str]  # to fit; unless they are `named`, their cells decide
    named: bool
    roles: dict[str, str]  # by option: truth, labels, init-labels, weights and sample
    kept: list[str]
    left_out: dict[str, str]  # reasons
    # How each chosen column is looked for in any file: by a name, or by its marker.
    sought: dict[str, tuple[str, Marker]]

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
                text = (
                    "{} has {}, which the first file lacks. Give files with the same columns, or "
                    "name the shared ones with {columns}."
                )
                raise InputError(Message(text, label, listed(new)))
        exact = {column.name: j for j, column in enumerate(columns)}
        at = {
            name: exact[name]
            if name in exact and self.sought_as(name) == (name, Marker())
            else locate(*self.sought_as(name), columns, label)
            for name in [*self.numbers, *self.texts]
        }
        taken: dict[int, str] = {}
        for name in self.numbers:
            if (first := taken.setdefault(at[name], name)) != name:
                both = [
                    marker.chosen_as or own for own, marker in map(self.sought_as, (first, name))
                ]
                raise InputError(
                    f"In {label}, {listed(both)} are one column, {quoted(columns[at[name]].name)}. "
                    "Name all the columns by their markers, or all by their channels."
                )
        return at

    def sought_as(self, name: str) -> tuple[str, Marker]:
        return self.sought.get(name, (name, Marker()))


def choose_columns(
    columns: Sequence[Column], options: ReadOptions, stored: Markers, label: str
) -> ColumnChoice:
    """`stored` are the markers of the model whose columns `options` names, if there is one."""
    sought: dict[str, tuple[str, Marker]] = {}

    def resolved(wanted: str, marker: Marker | None = None) -> str:
        name = columns[locate(wanted, marker or Marker(), columns, label)].name
        if marker is not None:
            sought.setdefault(name, (wanted, marker))
        elif folded(wanted) != folded(name):
            sought.setdefault(name, (name, Marker(chosen_as=tidy(wanted))))
        else:
            sought.setdefault(name, (name, Marker()))
        return name

    given = {role: getattr(options, setting.python) for role, setting in ROLE_SETTINGS.items()}
    if given["sample"] is None and (usual := options.usual_sample_column) is not None:
        given["sample"] = usual if folded(usual) in {folded(c.name) for c in columns} else None
    roles = {role: resolved(name) for role, name in given.items() if name is not None}
    left_out: dict[str, str] = {
        name: Message("used for {}", ROLE_SETTINGS[role]) for role, name in roles.items()
    }
    named = [resolved(name, stored.get(name)) for name in options.columns]
    for j, name in enumerate(named):
        if name in left_out or name in named[:j]:
            other = left_out.get(name, "named twice")
            text = "Column {} is to be fitted, and {}. Name it once."
            raise InputError(Message(text, quoted(name), other))
    left_out |= {
        columns[locate(n, Marker(), columns, label)].name: "excluded" for n in options.exclude
    }
    for column in columns:
        if reason := column.aside if not named else column.name not in named and "not chosen":
            left_out.setdefault(column.name, reason)
    candidates = [name for name in named or [c.name for c in columns] if name not in left_out]
    if not candidates:
        raise nothing_to_fit(left_out, label)
    if len(candidates) > MOST_FITTED_COLUMNS:
        text = (
            "There are {:,} columns to fit in {}, and the limit is {:,}. Choose some with "
            "{columns}, or reduce the dimension first."
        )
        raise InputError(Message(text, len(candidates), label, MOST_FITTED_COLUMNS))
    kept = list(dict.fromkeys(map(resolved, options.keep)))
    return ColumnChoice(columns, candidates, bool(named), roles, kept, left_out, sought)


def nothing_to_fit(left_out: dict[str, str], label: str) -> InputError:
    reasons = joined(
        "; ", (Message("{} ({})", quoted(name), why) for name, why in list(left_out.items())[:8])
    )
    return InputError(
        Message(
            "There is no numeric column to fit in {}. Left out: {}. Name the columns with "
            "{columns} or, if the table is misjudged, give {separator} or {header_row}.",
            label,
            reasons or "none",
        )
    )
