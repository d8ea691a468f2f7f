"""Find the table among the titles, comments and units that lie just above it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from em_coordinator.reading.numbers import MISSING, NUMBER
from em_coordinator.reading.text.lines import TextRecord
from em_coordinator.reading.text.sample import TextSample
from em_shared.arrays import Flags
from em_shared.errors import InputError
from em_shared.messages import Message, Setting, counted, quoted

_REMARK = re.compile(r"#+(\s|$)(?<!###)|```")
_UNIT = re.compile(
    r"[-:=_+ ]+|[(\[<].*[)\]>]|.*[%°/²³].*|(?i:units?|counts?|years?|days?|hours?|mins?|secs?)"
    r"|[kcdmµμunpfMG]?(m|g|s|l|L|V|A|W|J|N|Pa|Hz|mol|M)|h|yr|in|ft|lbs?|oz|K|ppm|deg|rad|bpm|mmHg"
)
_YEARS = range(1800, 2200)


@dataclass(frozen=True, eq=False)
class TextLayout:
    names: list[str]  # one for each column; empty where the file gives none
    first_line: int  # of the data
    numeric: Flags  # (columns,) mostly numbers in the sample
    notes: list[str]
    sample: TextSample


def find_layout(
    sample: TextSample,
    preamble: Sequence[TextRecord],
    header_row: int | None,
    row_word: str,
    label: str,
    spaced: bool = False,
) -> TextLayout:
    """`preamble` lies above the sample. `row_word` is the word for a line in messages. `spaced`
    cells are separated by spaces."""
    records, width = sample.records, sample.width
    if header_row and header_row not in (record.line for record in records[:1]):
        text = "There are no column names in {} {:,} of {}. Correct {header_row}."
        raise InputError(Message(text, row_word, header_row, label))
    if not sample.kinds.any():
        raise InputError(f"There is no data in {label}: it is empty. Export it again.")
    numeric = sample.numbers[sample.typical].sum(axis=0) > sample.words[sample.typical].sum(axis=0)
    if not numeric.any():
        numeric = sample.numbers[sample.typical].any(axis=0)
    header = _header(sample, numeric) if header_row is None else 0 if header_row else None
    if spaced and header is not None and len(_names(sample, header)) > width:
        header = None  # a sentence, or names with spaces in them

    if header is None:
        names, start = [""] * width, _first_data_row(sample, numeric)
        notes = [f"There are no column names in {label}, so they are V1, V2 and so on."]
    else:
        names, start, notes = _names(sample, header), header + 1, []
        while start < len(records) and (
            not sample.kinds[start].any() or (start <= header + 2 and is_units(sample, start))
        ):
            start += 1
        if sample.numbers[header].any() and header_row is None:
            text = "The numbers in {} {} are read as column names. If they are data, give {}."
            notes.append(Message(text, row_word, records[header].line, Setting.HEADER_ROW.at(0)))
    skipped = [records[i] for i in range(start) if i != header and sample.kinds[i].any()]
    if preamble or skipped:
        notes.append(skipped_note([*preamble, *skipped], "above", row_word))
    first_line = records[start].line if start < len(records) else records[-1].line + 1
    numeric = np.append(numeric, np.zeros(len(names), bool))[: len(names)]
    return TextLayout(names, first_line, numeric, notes, sample)


def _header(sample: TextSample, numeric: Flags) -> int | None:
    """The record that holds the column names."""
    lines = [record.line for record in sample.records]
    filled = np.count_nonzero(sample.kinds[:, : sample.width], axis=1)
    if not numeric.any():
        return int(np.argmax(filled))

    has_number, has_word = (
        cells[:, numeric].any(axis=1) for cells in (sample.numbers, sample.words)
    )
    # Details such as "Rows,150" hold numbers too, but are narrower than the data.
    solid = has_number & ~has_word & (filled >= np.median(filled[sample.typical]))
    end = next((i for i in np.flatnonzero(solid) if not _is_detail(sample.records[i])), len(lines))
    last_numeric = np.flatnonzero(numeric)[-1]
    best: int | None = None
    best_rank = False, 0
    worded = np.flatnonzero((has_word | (sample.lengths < sample.width)) & ~has_number)
    for i in worded[worded < end].tolist():
        record, names = sample.records[i], _names(sample, i)
        numbered = record.cells[0].strip() == "#" and len(record.cells) == sample.width
        remark = _is_detail(record) and not numbered
        rank = not remark, sum(map(bool, names[: sample.width]))
        # A title fills one cell, and a remark gives names only if it has one for each column.
        if (rank[1] < 2 and not "".join(names[last_numeric : last_numeric + 1])) or (
            remark and (rank[1] != sample.width or len(names) != sample.width or "`" in names[0])
        ):
            continue
        if best is not None and best_rank[0] and rank <= best_rank:
            # With a single numeric column, a word below the name is a stray cell.
            stray = numeric.sum() == 1 and record.line == lines[best] + 1
            if is_units(sample, i) or (stray and not _is_title(sample.records[best])):
                continue
        if rank >= best_rank:
            best, best_rank = i, rank
    if best is not None and best_rank[0]:
        return best
    first = _first_data_row(sample, numeric)
    return first if _numbers_are_names(sample, first, numeric) else best


def _names(sample: TextSample, header: int) -> list[str]:
    names = [re.sub("^'(.*)'$", r"\1", cell.strip()) for cell in sample.records[header].cells]
    if names[0] == "#" and len(names) > sample.width:
        del names[0]
    names[0] = re.sub(r"^#+\s*(?=\S)", "", names[0])
    if len(names) < sample.width and not sample.kinds[sample.typical, len(names) :].any():
        return names + [""] * (sample.width - len(names))
    if len(names) == sample.width - 1:
        # R writes no name above its row names.
        firsts = [sample.records[i].cells[0] for i in sample.typical]
        if len(set(firsts)) == len(firsts) and not any(re.match(r"-?\d*[.,]", c) for c in firsts):
            return ["", *names]
    return names


def _is_detail(record: TextRecord) -> bool:
    first = record.cells[0].strip()
    return first.endswith(":") or first.startswith(("sep=", "```")) or is_remark(record, None)


def _is_title(record: TextRecord) -> bool:
    return len(record.cells[0].split()) > 2 or record.cells[0].startswith("#")


def is_units(sample: TextSample, row: int) -> bool:
    cells = [cell.strip() for cell in sample.records[row].cells if cell.strip()]
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
    holes = (sample.kinds[row] <= MISSING).all() and not re.fullmatch("-+", "".join(cells))
    # A lone dash below the name of a lone column is a missing value.
    return 2 * units > len(cells) and not (sample.numbers[row].any() or holes or cells == ["-"])


def _first_data_row(sample: TextSample, numeric: Flags) -> int:
    """In a table without names: the first record that has a number, or a hole, in its place."""
    kinds = sample.kinds[:, numeric]
    holes = (kinds <= MISSING).all(axis=1) & (kinds == MISSING).any(axis=1)
    rows = np.flatnonzero((kinds & NUMBER).any(axis=1) | (holes & (sample.lengths == sample.width)))
    return next((int(i) for i in rows if not _is_detail(sample.records[i])), 0)


def _numbers_are_names(sample: TextSample, row: int, numeric: Flags) -> bool:
    """Whether numbers such as years, or pandas' 0, 1, 2, head columns of unlike numbers."""
    columns = np.flatnonzero(sample.numbers[row] & numeric).tolist()
    cells = [[plain_value(r.cells[j : j + 1]) for j in columns] for r in sample.records[row:][:200]]
    if len(cells) < 3 or not columns or np.isnan(cells[0]).any():
        return False
    first, below = np.array(cells[0]), np.array(cells[1:])
    whole = not (first % 1).any()
    steps = np.diff(first)
    even = len(steps) > 0 and steps[0] > 0 and np.allclose(steps, steps[0])
    outside = (first < np.fmin.reduce(below) - 1) | (first > np.fmax.reduce(below) + 1)
    if not whole:  # such as wavelengths
        return bool(even and len(first) > 2 and outside.all())
    suggestive = (sample.words[row] & numeric).any() or (
        even and (len(first) > 2 or first.tolist() == [0, 1] or int(first[0]) in _YEARS)
    )
    fractional = 2 * np.count_nonzero(below % 1 == 0, axis=0) < len(below)
    return bool(suggestive and (outside.all() or fractional.any()))


def plain_value(cells: list[str]) -> float:
    """The value of a cell, if there is one and it is plainly written; else NaN."""
    text = "".join(cells).strip().replace(",", ".")
    return (
        float(text)
        if re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]*)?([eE][-+]?[0-9]{1,2})?", text)
        else np.nan
    )


def is_remark(record: TextRecord, width: int | None) -> bool:
    """A comment. "#N/A" and "#12" are cells, if they begin a record of the table's width."""
    first = record.cells[0].strip()
    return bool(_REMARK.match(first)) or (
        first.startswith("#")
        and len(record.cells) != width
        and not re.match(r"#(\d|[A-Z/0]+[!?]?$)", first)
    )


def data_rows(records: Iterable[TextRecord], layout: TextLayout, label: str) -> list[TextRecord]:
    """The records that are not comments, each with one cell for each column."""
    width = len(layout.names)
    # A row may stop early only where that cannot hide a number in the wrong column.
    fewest = np.flatnonzero(layout.numeric).max(initial=0) + 1
    rows = []
    for record in records:
        line, cells = record
        if ("#" in cells[0] or "`" in cells[0]) and is_remark(record, width):
            continue
        if len(cells) != width:
            if not "".join(cells).strip():
                continue
            if len(cells) < fewest or "".join(cells[width:]).strip():
                text = (
                    "Line {:,} of {} has {}, but the table has {}. It begins with {}. Correct the "
                    "line, and put quotes around a cell that holds the separator. If the table is "
                    "misjudged, give {separator} or {header_row}."
                )
                sizes = counted(len(cells), "cell"), counted(width, "column")
                raise InputError(Message(text, line, label, *sizes, quoted(cells[0])))
            record = TextRecord(line, (cells + [""] * width)[:width])
        rows.append(record)
    return rows


def skipped_note(records: Sequence[TextRecord], side: str, row_word: str) -> str:
    text = " ".join(cell.strip() for cell in records[0].cells if cell.strip())
    return (
        f"Skipped {counted(len(records), row_word)} {side} the data, from {row_word} "
        f"{records[0].line:,}: {quoted(text)}."
    )
