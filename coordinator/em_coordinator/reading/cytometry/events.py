"""Where the events of an FCS data set lie, and how many there are.

HEADER and TEXT both give the place. A program that edits TEXT often leaves one of them stale, and
events read from a stale place are wrong numbers that look like any others. So neither is preferred:
the bytes of the file decide, or it is refused.
"""

import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from em_coordinator.reading.cytometry.channels import Channel, stated_extents
from em_coordinator.reading.cytometry.keywords import Keywords
from em_coordinator.reading.files import Source, damaged
from em_shared.errors import InputError
from em_shared.messages import WarningNote, counted

_BYTES_JUDGED = 1 << 16
_BLANK = b" \r\n"
_WRITTEN = _BLANK + b"0123456789"  # between segments: blanks, and the digits of the checksum
_CHECKSUM = re.compile(rb"(\d{8})?")
# Shares of the values that their channels cannot hold.
_FEW_IMPOSSIBLE, _MANY_IMPOSSIBLE = 0.01, 0.1


@dataclass(frozen=True)
class Events:
    start: int  # byte of the file
    count: int
    notes: list[str]


def find_events(
    source: Source, keywords: Keywords, channels: Sequence[Channel], next_set: int | None
) -> Events:
    label, extents = keywords.label, stated_extents(keywords)
    event_bytes = sum(channel.size for channel in channels)
    rooms = [last - first + 1 for first, last in extents.values()]
    count, notes = keywords.whole("$TOT"), []
    if not count:
        count = _count_from(rooms, event_bytes, label)
        if count and (text := keywords.text("$TOT")):
            notes.append(f"$TOT of {label} is {text[:20]!r}, so the size of DATA gives the count.")
    if not count:
        return Events(0, 0, notes)
    if not extents:
        raise damaged(label, "neither HEADER nor TEXT says where DATA lies")

    finder = _StartFinder(source, keywords, channels, count, next_set)
    start, reason = finder.start()
    if max(rooms) < finder.size - 1 and not finder.closes(start):
        raise damaged(label, f"DATA has no room for {count:,} events")
    if reason:
        notes.append(
            WarningNote(
                f"In {label}, {finder.claims}. They are read from byte {start:,}, as {reason}."
            )
        )
    elif (spare := (min(rooms) - finder.size - 1) // event_bytes + 1) > 1:
        notes.append(
            WarningNote(
                f"$TOT of {label} counts {counted(count, 'event')}, and only those are read. "
                f"Its DATA has room for about {count + spare:,}."
            )
        )
    return Events(start, count, notes)


def _count_from(rooms: Sequence[int], event_bytes: int, label: str) -> int:
    """Many writers are one byte off in the end of DATA."""
    slack = event_bytes > 2
    whole = [room for room in rooms if (room + slack) % event_bytes <= 2 * slack]
    counts = {(room + slack) // event_bytes for room in whole or rooms if room > 0}
    if len(counts) > 1:
        raise damaged(label, "$TOT gives no count, and HEADER and TEXT differ on the size of DATA")
    return max(counts, default=0)


class _StartFinder:
    """What speaks for and against each byte as the start of the events."""

    def __init__(
        self,
        source: Source,
        keywords: Keywords,
        channels: Sequence[Channel],
        count: int,
        next_set: int | None,
    ) -> None:
        self._source, self._keywords, self._channels = source, keywords, channels
        self._extents, self._next_set = stated_extents(keywords), next_set
        self._event_bytes = sum(channel.size for channel in channels)
        self.size = count * self._event_bytes
        self._after_text = keywords.text_end, keywords.header_text[1] + 1
        self._others = [*filter(None, map(keywords.extent, ["STEXT", "ANALYSIS"]))]

    @property
    def claims(self) -> str:
        (name, (first, _)), *others = self._extents.items()
        rest = "".join(f" and {other} at {at:,}" for other, (at, _) in others)
        return f"{name} puts the events at byte {first:,}{rest}"

    def start(self) -> tuple[int, str]:
        """With the reason, unless all is as the file says."""
        stated = sorted({first for first, _ in self._extents.values()})
        if (unstated := self._unstated(stated)) is not None:
            return unstated, "they then fill the room after TEXT exactly"
        starts = [start for start in stated if not self._overlaps_text(start)]
        if not starts:
            raise self._refusal("that is within its keywords")
        if len(stated) == 1:
            return starts[0], ""
        if len(starts) == 1:
            if self._impossible(starts[0]) > _MANY_IMPOSSIBLE and not self._is_likely(starts[0]):
                raise self._refusal("one place is within its keywords, and the other has no events")
            return starts[0], "the other place is within the keywords"
        inside = [start for start in starts if start + self.size <= self._end]
        if not inside:
            raise damaged(self._keywords.label, "DATA is cut short")
        if len(inside) == 1:
            # A file that was cut short may have lost the end of the right place.
            if self._is_padding(self._read(starts[0], starts[1])):
                raise damaged(self._keywords.label, "DATA is cut short")
            return inside[0], "the other place runs past the end"
        return self._either(*starts)

    def closes(self, start: int) -> bool:
        """Whether the events would end just where the data set, or its next segment, begins."""
        end = start + self.size
        return end <= self._end and bool(_CHECKSUM.fullmatch(self._following(start)))

    def _either(self, early: int, late: int) -> tuple[int, str]:
        """The strongest evidence comes first."""
        other = {early: late, late: early}
        # The bytes that are events for the one and not for the other.
        own = {
            early: self._read(early, min(late, early + self.size)),
            late: self._read(max(late, early + self.size), late + self.size),
        }
        impossible = {start: self._impossible(start) for start in other}
        accounts = {start: self._leaves_only_padding(start) for start in other}
        tests: dict[str, Callable[[int, int], bool]] = {
            "the other place holds values that its channels cannot have": lambda a, b: (
                impossible[a] < _FEW_IMPOSSIBLE and impossible[b] > _MANY_IMPOSSIBLE
            ),
            "the other place takes in padding": lambda a, b: (
                self._is_padding(own[b]) and not self._is_padding(own[a])
            ),
            "only padding then lies around them": lambda a, b: accounts[a] and not accounts[b],
            "the other place takes in blanks or the checksum": lambda a, b: (
                accounts[a]
                and (self.closes(a) or (b < a and not self._opens(b)))
                and not own[b].strip(_WRITTEN)
                and bool(own[a].strip(_WRITTEN))
            ),
            "only that place has just the room for $TOT events": lambda a, b: (
                self._misfit(a) <= 1 and self._misfit(a) < self._misfit(b) and not self._opens(b)
            ),
            "they then follow TEXT directly": lambda a, b: (
                self._opens(a)
                and not self._opens(b)
                and bool(own[a].strip(_BLANK))
                and self._misfit(a) <= max(1, self._misfit(b))
                and not (self.closes(b) and (accounts[b] or b >= a + self.size))
            ),
        }
        for reason, favours in tests.items():
            for start, rival in other.items():
                if favours(start, rival):
                    return start, reason
        raise self._refusal("nothing in the file shows which is right")

    def _unstated(self, stated: Sequence[int]) -> int | None:
        """The byte after TEXT, if every offset is stale and the events fit there to the byte."""
        start = self._after_text[1]
        if any(map(self._opens, stated)):
            return None
        gap = self._read(start, stated[0])
        if gap and (not gap.strip(_BLANK) or self._is_padding(gap)):
            return None
        if any(self.closes(at) and not self._overlaps_text(at) for at in stated):
            return None
        return start if self.closes(start) and self._impossible(start) < _FEW_IMPOSSIBLE else None

    def _overlaps_text(self, start: int) -> bool:
        keywords = self._keywords
        return start < keywords.text_end and start + self.size > keywords.header_text[0]

    def _opens(self, start: int) -> bool:
        return start in self._after_text or any(start == last + 1 for _, last in self._others)

    def _is_likely(self, start: int) -> bool:
        return self._opens(start) or self._leaves_only_padding(start)

    def _misfit(self, start: int) -> int:
        """By how many bytes the stated end is off."""
        last = next(last for first, last in self._extents.values() if first == start)
        return abs(last + 1 - start - self.size)

    def _leaves_only_padding(self, start: int) -> bool:
        ends = [self._after_text[1], *(last + 1 for _, last in self._others if last < start)]
        return not (self._read(max(ends), start) + self._following(start)).strip(_WRITTEN + b"\0")

    def _is_padding(self, data: bytes) -> bool:
        """A few such bytes may be values, and zeros most of all: a clock begins with them."""
        if data.strip(_WRITTEN + b"\0"):
            return False
        return len(data) >= 2 * self._event_bytes + 4 or (len(data) >= 4 and b"\0" not in data)

    def _impossible(self, start: int) -> float:
        """The share among the first events' values."""
        count = max(min(self.size, _BYTES_JUDGED) // self._event_bytes, 1)
        data = self._source.read_at(start, count * self._event_bytes)
        if len(data) < count * self._event_bytes:
            return 1.0
        events = np.frombuffer(data, np.uint8).reshape(count, -1)
        return float(np.mean([channel.impossible(events) for channel in self._channels]))

    def _following(self, start: int) -> bytes:
        end = start + self.size
        firsts = [first for first, _ in [*self._others, self._keywords.header_text] if first >= end]
        return self._read(end, min([self._end, *firsts]))

    def _read(self, start: int, stop: int) -> bytes:
        return self._source.read_at(start, min(max(stop - start, 0), _BYTES_JUDGED))

    @cached_property
    def _end(self) -> int:
        """Of the data set. To find it a compressed file is unpacked, so it is asked for last."""
        return self._next_set or self._source.stream.seek(0, io.SEEK_END)

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"Cannot tell where the events of {self._keywords.label} lie: {self.claims}, and "
            f"{cause}. A wrong offset would give wrong numbers. Export the file again."
        )
