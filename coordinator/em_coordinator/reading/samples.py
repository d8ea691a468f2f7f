"""Which sample each row that was read belongs to, and what the table of samples says of it."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np
import pyarrow as pa

from em_coordinator.data.samples import Samples
from em_coordinator.reading.classes import united
from em_coordinator.reading.files import File
from em_coordinator.reading.names import distinct_names, folded, nearest, tidy
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.side_tables import read_lines
from em_shared.arrays import Flags
from em_shared.errors import InputError
from em_shared.messages import Message, WarningNote, counted, joined, listed, quoted

NO_NAME = "(none)"
_MOST_SAMPLES = 10_000
_ENDING = r"(\.(fcs|lmd|csv|tsv|txt|npy|parquet|h5ad|xlsx?))?(\.(gz|bz2|xz))?$"


def samples_by_file(starts: Sequence[tuple[File, int]], is_used: Flags) -> Samples:
    """`starts` has each file's first row."""
    edges = np.array([*(row for _, row in starts), len(is_used)])
    used = np.diff(np.searchsorted(np.flatnonzero(is_used), edges))
    names = [file.sample for file, _ in starts]
    samples = Samples.of(names, np.arange(len(starts)), np.diff(edges), used)
    return replace(samples, is_study=any(file.is_of_study for file, _ in starts))


def samples_by_column(texts: pa.ChunkedArray, is_used: Flags) -> Samples:
    """Unlike a class, a name is taken as it is written: NA and 1.0 are names too."""
    encoded = texts.fill_null("").combine_chunks().dictionary_encode()
    names = [tidy(text) or NO_NAME for text in encoded.dictionary.to_pylist()]
    ones = np.ones(len(is_used), np.int64)
    return Samples.of(names, encoded.indices.to_numpy(), ones, is_used.astype(np.int64))


def settled(
    samples: Samples, column: str | None, options: ReadOptions
) -> tuple[Samples, list[str]]:
    """All the samples, with what the options say of them; and notes."""
    notes: list[str] = []
    if column is not None:
        samples = samples.in_order(united(samples.names))
        count, rows = len(samples.names), int(samples.read.sum())
        if count > _MOST_SAMPLES or 2 < count == rows:
            text = "Column {} has {:,} names in {:,} rows. For {sample_column}, give one with few."
            raise InputError(Message(text, quoted(column), count, rows))
        if NO_NAME in compress(samples.names, samples.sizes):
            text = "The rows that are empty in {} make a sample called {}."
            notes.append(WarningNote(text, quoted(column), NO_NAME))
    traits = {}
    if options.samples is not None:
        table = SampleTable.read(options.samples, samples.names, column)
        # A name in a column needs no line if none of its rows is used.
        needed = samples.names if column is None else compress(samples.names, samples.sizes)
        if faults := [*filter(None, map(table.fault, needed))]:
            raise InputError(joined("\n", faults))
        traits, notes = table.traits(samples.names), notes + table.notes(samples.names)
    if empty := [name for name, n in zip(samples.names, samples.sizes, strict=True) if not n]:
        text = "No row is left in {}: {}. The others go on, and its counts are 0."
        notes.append(WarningNote(text, counted(len(empty), "sample"), listed(empty)))
    is_study = samples.is_study or options.align or column is not None
    is_study |= options.samples is not None
    return replace(samples, traits=traits, is_study=is_study, are_shifted=options.align), notes


def _spellings() -> list[Callable[[str], str]]:
    """Ever looser ways to compare a cell with a name: people omit endings, or add folders."""

    def bare(name: str) -> str:
        return re.sub(_ENDING, "", folded(name).replace("\\", "/"))

    return [tidy, bare, lambda name: bare(name).rpartition("/")[2]]


@dataclass(frozen=True)
class SampleTable:
    """Its cells stay text, so that a group called 01 or NA keeps its name."""

    label: str
    heads: list[str]
    lines: list[list[str]]
    key: int  # the column that names the samples
    matches: dict[str, list[int]]  # the lines of each sample

    @staticmethod
    def read(path: str | Path, names: Sequence[str], column: str | None = None) -> "SampleTable":
        """The column that names most samples is the key. `column` is the data's, if it has one."""
        lines, label = read_lines(path), repr(str(path))
        width = max(map(len, lines), default=0)
        lines = [line + [""] * (width - len(line)) for line in lines]
        cells = [*zip(*lines, strict=True)]
        found = [_matches(each, names) for each in cells]
        ranks = [_rank(*each, column) for each in zip(cells, found, strict=True)]
        key = max(range(width), key=ranks.__getitem__, default=None)
        if key is None or not found[key]:
            text = "No column of {} names the samples, such as {}. For {samples}, give a line each."
            raise InputError(Message(text, label, quoted(names[0])))
        if rivals := [j for j in range(width) if ranks[j] == ranks[key] and found[j] != found[key]]:
            text = (
                "Columns {} and {} of {} could each name the samples. Head only the right one {}."
            )
            raise InputError(Message(text, key + 1, rivals[0] + 1, label, quoted(column or "file")))
        first = min(min(own) for own in found[key].values())
        # Titles may stand above the heads, and lines for other files below them.
        filled = [sum(map(bool, line)) for line in lines[:first]]
        if not filled:
            text = "{} has no heads. For {samples}, begin with a line such as file,group,batch."
            raise InputError(Message(text, label))
        top = next(i for i, count in enumerate(filled) if count >= min(max(filled), width - 1, 2))
        matches = {name: [i - top - 1 for i in own] for name, own in found[key].items()}
        return SampleTable(label, distinct_names(lines[top]), lines[top + 1 :], key, matches)

    def fault(self, name: str) -> str:
        if len(lines := self.matches.get(name, [])) > 1:
            return f"The sample {quoted(name)} has {len(lines)} lines in {self.label}. Keep one."
        if lines:
            return ""
        unused, last = self._unused(list(self.matches)), _spellings()[-1]
        hint = nearest(name, unused) or "Add a line for it."
        if "/" in name and last(name) in map(last, unused):
            hint = "Several files have that name, so write its folder there too."
        return f"The sample {quoted(name)} is missing from {self.label}. {hint}"

    def traits(self, names: Sequence[str]) -> dict[str, tuple[str, ...]]:
        blank = [""] * len(self.heads)
        lines = [self.lines[own[0]] if (own := self.matches.get(n)) else blank for n in names]
        columns = zip(self.heads, zip(*lines, strict=True), strict=True)
        return {head: cells for j, (head, cells) in enumerate(columns) if j != self.key}

    def notes(self, names: Sequence[str]) -> list[str]:
        unused = self._unused(names)
        return [f"{self.label} also lists {listed(unused)}, which the data lacks."] * bool(unused)

    def _unused(self, names: Sequence[str]) -> list[str]:
        used = {i for name in names for i in self.matches.get(name, ())}
        return [
            key for i, line in enumerate(self.lines) if i not in used if (key := line[self.key])
        ]


def _rank(cells: Sequence[str], matches: dict[str, list[int]], column: str | None) -> list[int]:
    """A column of numbers, such as doses, may match samples called 1.fcs or 1 by chance."""
    heads = {folded(cell) for cell in cells[: min(map(min, matches.values()), default=0)]}
    return [
        len(matches),
        column is not None and folded(column) in heads,
        sum(tidy(cells[own[0]]) == tidy(name) for name, own in matches.items()),
        any(head.startswith("file") for head in heads),
        any(head.startswith("sample") for head in heads),
    ]


def _matches(cells: Sequence[str], names: Sequence[str]) -> dict[str, list[int]]:
    """A loose spelling counts only where it is that of just one sample."""
    matches: dict[str, list[int]] = {}
    for spelling in _spellings():
        lines, taken = dict[str, list[int]](), {i for own in matches.values() for i in own}
        for i, cell in enumerate(cells):
            if i not in taken:
                lines.setdefault(spelling(cell), []).append(i)
        counts = Counter(map(spelling, names))
        for name in names:
            if name not in matches and counts[spelt := spelling(name)] == 1 and spelt in lines:
                matches[name] = lines[spelt]
    return matches
