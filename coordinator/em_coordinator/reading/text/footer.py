"""Take summary rows, prose and blank rows off the end of a table.

A label is not proof: SD is also a state, and "average" a rating. So a note names each row that
goes, and each doubtful row that stays.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from em_coordinator.reading.limits import MOST_FILE_COLUMNS
from em_coordinator.reading.numbers import NUMBER, WORD
from em_coordinator.reading.text.layout import TextLayout, is_remark, plain_value, skipped_note
from em_coordinator.reading.text.lines import LONGEST_FOOTER, TextRecord
from em_coordinator.reading.text.sample import TextSample
from em_shared.arrays import Array
from em_shared.messages import counted, listed


class _Label(IntEnum):
    """How surely some words head a summary row."""

    NONE = 0
    FOLLOWING = 1  # only under another label
    DOUBTFUL = 2
    SURE = 3


_VOCABULARY = {
    _Label.SURE: "totals? subtotals? sums? means? averages? avg medians? geomean std stdevp? stddev"
    " deviation variance summe gesamt insgesamt mittelwert durchschnitt standardabweichung"
    " moyenne médiane somme écart totale totaal promedio suma mediana desviación gemiddelde",
    _Label.DOUBTFUL: "r?sd sem? stderr error r?cv rsd var variation n count min max minimum maximum"
    " range iqr mad mode skew skewness kurtosis quartile percentile qu ci media média anzahl",
    _Label.FOLLOWING: r"q[13] p\d\d? [\d.]+% \d+(st|nd|rd|th) lower upper missing valid unique top"
    " freq all overall",
    _Label.NONE: "grand column sample standard st dev err of the geometric geo arithmetic robust"
    " weighted trimmed coefficient coeff? values? absolute interquartile type estándar général s",
}
_WORDS = {label: re.compile(words.replace(" ", "|")) for label, words in _VOCABULARY.items()}
# As in "Mean (n = 20)", "Mean: 5.1", "Mean + 2 SD" and "S.D."
_ASIDES = re.compile(r"\(.*\)|\[.*\]|[:=,;\t].*|[-+±] ?\d(?= ?s)|(?<=\b\w)\.(?=\w\b)")
_LONGEST_LABEL = 80  # characters
_FEWEST_ROWS = 5  # whose statistics are worth comparing
# The rows at hand may be only the first and the last of the table.
_SPREAD_TOLERANCE, _CENTRE_TOLERANCE = 0.05, 0.005


@dataclass(frozen=True)
class _LastRow:
    record: TextRecord
    words: tuple[str, ...]
    label: _Label  # of the first word
    has_number: bool
    is_prose: bool
    is_misfit: bool  # it could not be read as data
    after_gap: bool


def without_footer(
    records: Sequence[TextRecord], layout: TextLayout, row_word: str
) -> tuple[Sequence[TextRecord], list[str]]:
    """`records` end the table. It also gives the notes."""
    filled = [record for record in records if "".join(record.cells).strip()]
    if not filled:
        return [], []
    rows = _last_rows(filled, layout)
    start = _footer_start(rows, filled, layout)
    kept, footer = rows[:start], rows[start:]
    notes = []
    if footer:
        notes.append(skipped_note([row.record for row in footer], "below", row_word))
    if len(footer) > 1 and (labels := [row.words[0] for row in footer if row.label]):
        notes.append(f"The rows {listed(labels)} are taken for a summary, and are not data.")
    notes += _doubts(kept, filled, layout, row_word)
    last_line = max((r.line for r in filled[: len(filled) - len(footer)][-1:]), default=0)
    return [record for record in records if record.line <= last_line], notes


def _last_rows(filled: Sequence[TextRecord], layout: TextLayout) -> list[_LastRow]:
    width, last = len(layout.names), filled[-LONGEST_FOOTER:]
    rows, previous, top = [], last[0], last[0].cells[0].strip()
    sample = TextSample.whole([TextRecord(line, cells[:MOST_FILE_COLUMNS]) for line, cells in last])
    for record, kinds in zip(last, sample.kinds, strict=True):
        cells = [cell.strip() for cell in record.cells]
        worded = np.flatnonzero(kinds == WORD).tolist()
        if cells[0].endswith("%") and not top.endswith("%"):  # a percentile
            worded = sorted({0, *worded})
        words, has_number = tuple(cells[j] for j in worded), bool((kinds & NUMBER).any())
        ragged, alone = len(cells) != width, np.count_nonzero(kinds) == 1
        is_prose = is_remark(record, width) or (
            width > 1
            and worded[:1] == np.flatnonzero(kinds)[:1].tolist() != []
            and (
                # A lone word may be the name of a row that has no numbers.
                (not has_number and (ragged or (alone and len(words[0].split()) > 2)))
                or (words[0].endswith(":") and (ragged or not (has_number and top.endswith(":"))))
                or (alone and bool(layout.numeric[0]) and worded == [0])
            )
        )
        label = _label(words[0]) if words else _Label.NONE
        is_misfit = any(j >= width or layout.numeric[j] for j in worded[:1]) or (
            len(cells) <= np.flatnonzero(layout.numeric).max(initial=0)
        )
        after_gap = record.line > previous.line + 1 + "".join(previous.cells).count("\n")
        rows.append(_LastRow(record, words, label, has_number, is_prose, is_misfit, after_gap))
        previous = record
    return rows


def may_be_footer(line: str) -> bool:
    first = re.split(r"[,;|\t]", line, maxsplit=1)[0].strip('" ')
    return first.endswith(":") or _label(first) >= _Label.DOUBTFUL


def _label(text: str) -> _Label:
    if len(text) > _LONGEST_LABEL:
        return _Label.NONE
    labels = [_Label.NONE]
    for word in re.findall(r"[\d.]+%|[^\W_]+", _ASIDES.sub("", text.casefold())):
        found = next((label for label, words in _WORDS.items() if words.fullmatch(word)), None)
        if found is None:
            return _Label.NONE
        labels.append(found)
    if len(labels) > 2 and max(labels) == _Label.DOUBTFUL and "standard" in text.casefold():
        return _Label.SURE
    return max(labels)


def _footer_start(rows: list[_LastRow], filled: Sequence[TextRecord], layout: TextLayout) -> int:
    start = len(rows)
    while start and (rows[start - 1].label or rows[start - 1].is_prose):
        start -= 1
    gap = _lone_gap(rows, start)
    if gap < start and _is_summary_block(rows[gap:]):
        start = gap
    if start == 0 and len(rows) == LONGEST_FOOTER:
        return len(rows)
    if any(row.label for row in rows[start:]):
        # The name of a class occurs in other rows too.
        above = _rows_above(rows[start].record, filled, layout)
        known = {cell.strip() for record in above for cell in record.cells}
        repeats = Counter(row.words for row in rows[start:])
        for i, row in list(enumerate(rows))[start:]:
            is_class = row.label and (row.words[0] in known or repeats[row.words] > 1)
            if is_class and not (row.is_misfit or row.is_prose):
                start = i + 1
    while start < len(rows) and not _begins_footer(rows[start:], start == gap, filled, layout):
        start += 1
    if gap < start and _are_statistics(rows[gap:start], filled, layout, unlabelled=True):
        return gap
    return start


def _lone_gap(rows: list[_LastRow], start: int) -> int:
    """The row under the last blank line up to `start`, unless blank lines are the rule."""
    gaps = [i for i, row in enumerate(rows[: start + 1]) if row.after_gap]
    return gaps[-1] if gaps and gaps[-1] - 1 not in gaps else len(rows)


def _is_summary_block(rows: list[_LastRow]) -> bool:
    """Set apart, a summary may also have a heading, and labels that are not known."""
    labels = [row.label for row in rows if row.has_number]
    return (
        _Label.SURE in labels
        and labels[0] >= _Label.DOUBTFUL
        and 2 * sum(map(bool, labels)) > len(labels)
        and all(row.words for row in rows)
    )


def _begins_footer(
    rows: list[_LastRow], set_apart: bool, filled: Sequence[TextRecord], layout: TextLayout
) -> bool:
    first = rows[0]
    if first.is_prose or first.label == _Label.SURE or (set_apart and not first.has_number):
        return True
    if first.label != _Label.DOUBTFUL:
        return False
    in_company = any(row.label >= _Label.DOUBTFUL for row in rows[1:])
    return set_apart or in_company or first.is_misfit or _are_statistics([first], filled, layout)


def _rows_above(
    record: TextRecord, filled: Sequence[TextRecord], layout: TextLayout
) -> list[TextRecord]:
    """Those that are at hand, from the two ends of the table."""
    head = (r for r in layout.sample.records if layout.first_line <= r.line < filled[0].line)
    return [*head, *(r for r in filled if r.line < record.line)]


def _are_statistics(
    rows: list[_LastRow], filled: Sequence[TextRecord], layout: TextLayout, unlabelled: bool = False
) -> bool:
    """Whether the numbers of each row are one statistic of the columns above them."""
    above = _rows_above(rows[0].record, filled, layout)
    if len(above) < _FEWEST_ROWS or len(rows) > _FEWEST_ROWS:
        return False
    values, stated = (_values(each, layout) for each in (above, [row.record for row in rows]))
    usable = np.count_nonzero(~np.isnan(values), axis=0) >= _FEWEST_ROWS
    if unlabelled and not np.isnan(stated[:, ~usable]).all():
        return False  # With no label to go by, every number must be borne out.
    values, stated = values[:, usable], stated[:, usable]
    count = np.count_nonzero(~np.isnan(values), axis=0)
    n = count * max(1, (above[-1].line - layout.first_line + 1) / len(above))
    with np.errstate(all="ignore"):
        mean, sd = np.nanmean(values, axis=0), np.nanstd(values, axis=0, ddof=1)
        centres = [mean, np.nansum(values, axis=0)]
        extremes = [np.nanmin(values, axis=0), np.nanmax(values, axis=0)]
        spreads = [sd, sd / np.sqrt(n), sd**2, sd / mean, 100 * sd / mean, n]

        def is_one(row: Array, statistics: list[Array], tolerance: float) -> bool:
            given = ~np.isnan(row)
            close = (np.isclose(row, each, tolerance, 0)[given] for each in statistics)
            return bool(given.any()) and any(each.all() for each in close)

        others = [*centres, *extremes, np.nanmedian(values, axis=0)]
        return (
            not unlabelled or any(is_one(r, centres, _CENTRE_TOLERANCE) for r in stated)
        ) and all(
            is_one(row, spreads, _SPREAD_TOLERANCE)
            or is_one(row, others if unlabelled else extremes, _CENTRE_TOLERANCE)
            for row in stated
        )


def _values(records: Sequence[TextRecord], layout: TextLayout) -> Array:
    columns = np.flatnonzero(layout.numeric).tolist()
    return np.array([[plain_value(r.cells[j : j + 1]) for j in columns] for r in records], float)


def _doubts(
    rows: list[_LastRow], filled: Sequence[TextRecord], layout: TextLayout, row_word: str
) -> list[str]:
    """A note on the last rows that stay, if they might be a summary."""
    doubtful = [row for row in rows if row.label == _Label.SURE]
    if not doubtful and rows and rows[-1].label == _Label.DOUBTFUL:
        above = _rows_above(rows[-1].record, filled, layout)
        is_class = any(rows[-1].words[0] in map(str.strip, record.cells) for record in above)
        doubtful = [] if is_class else rows[-1:]
    remedy = "is read as data. If it is a summary, delete it."
    if doubtful:
        first = doubtful[0]
        return [
            f"{row_word.title()} {first.record.line:,}, with {listed(first.words[:1])}, {remedy}"
        ]
    gaps = [i for i, row in enumerate(rows) if row.after_gap]
    if len(gaps) == 1 and len(rows) - gaps[0] <= _FEWEST_ROWS < gaps[0]:
        return [
            f"What follows the last blank {row_word}, {counted(len(rows) - gaps[0], 'row')} from "
            f"{row_word} {rows[gaps[0]].record.line:,}, {remedy}"
        ]
    return []
