"""How a channel is stored, and what its stored values mean (FCS 3.1, section 3.2.20)."""

import math
import re
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from em_coordinator.reading.cytometry.keywords import Extent, Keywords
from em_coordinator.reading.cytometry.naming import bookkeeping, has_metal
from em_coordinator.reading.files import damaged
from em_coordinator.reading.limits import check_width
from em_coordinator.reading.names import tidy
from em_shared.arrays import Array, Flags
from em_shared.errors import InputError
from em_shared.messages import listed, quoted

_FLOAT_BYTES = {"F": 4, "D": 8}
_WORD_BYTES = 1, 2, 4, 8
# The ranges of converters and of vendors' scales. Any other was worked out from the values.
_FULL_SCALES = {2**k for k in range(8, 65)} | {10**k for k in range(3, 10)}
_LEAST_PILE = 3  # times as many events as on each of the next lower values
_LEAST_LEVELS = 10  # distinct values, below which they all pile up


@dataclass(frozen=True)
class Channel:
    name: str
    marker: str
    bookkeeping: str | None  # what it is, if it is a clock or a counter
    offset: int  # bytes from the start of an event
    size: int  # bytes
    bits: int  # of an integer, that hold signal; those above hold flags. 0 for a float
    big_endian: bool
    top: float  # $PnR: stored values lie below it; 0 if it is unknown
    decades: float  # of a logarithmic amplifier; 0 for a linear one
    factor: float  # the value of 0 on a logarithmic amplifier, or of 1 on a linear one
    fault: str | None  # why its values cannot be scaled

    def stored(self, events: NDArray[np.uint8]) -> Array:
        """(m,) values as the file has them, from (m, bytes of an event)."""
        words = self.words(events)
        if 0 < self.bits < 8 * words.itemsize:
            words = words & ((1 << self.bits) - 1)
        with np.errstate(invalid="ignore"):  # a signalling NaN is a missing value like any other
            return words.astype(np.float64)

    def scaled(self, stored: Array) -> Array:
        if self.decades:
            return np.asarray(self.factor * 10 ** (self.decades * stored / self.top))
        return stored if self.factor == 1 else stored * self.factor

    def impossible(self, events: NDArray[np.uint8]) -> Flags:
        """(m,) values that no instrument gives, as bytes that are read out of step do."""
        if self.bits:
            return np.asarray(self.words(events) > (self.top or math.inf))
        size = np.abs(self.stored(events))
        return np.asarray((size != 0) & ~((size > 1e-12) & (size < 1e12)))

    def upper_limit(self, stored: Array) -> float:
        """The stored value at which the detector saturates, from a sample; inf if none is known.

        Mass cytometers, and programs that write transformed values, give as the range the largest
        value rounded up. Such a ceiling is a limit only if events pile up under it.
        """
        scales = _FULL_SCALES | {2**self.bits}
        is_full_scale = self.top > 1 and (self.top in scales or self.top + 1 in scales)
        if is_full_scale and (self.bits or not has_metal(self.name)):
            return self.top - 1
        levels, counts = np.unique(stored[np.isfinite(stored)], return_counts=True)
        if not self.top or len(levels) < _LEAST_LEVELS or levels[-1] < self.top - 1:
            return math.inf
        piles_up = counts[-1] >= _LEAST_PILE * counts[-_LEAST_LEVELS:-1].mean()
        return float(levels[-1]) if piles_up else math.inf

    def at_margin(self, stored: Array, upper_limit: float) -> Flags:
        """Floats go below zero once the baseline is taken off, so they have no lower limit."""
        high = stored >= upper_limit
        return high | (stored == 0) if self.bits else high

    def words(self, events: NDArray[np.uint8]) -> NDArray[Any]:
        """(m,) values in their own type, with any flags."""
        cells = events[:, self.offset : self.offset + self.size]
        if self.size in _WORD_BYTES:
            order, kind = ">" if self.big_endian else "<", "u" if self.bits else "f"
            return cells.view(f"{order}{kind}{self.size}")[:, 0]
        wide = np.zeros((len(events), 8), np.uint8)
        wide[:, : self.size] = cells[:, ::-1] if self.big_endian else cells
        return wide.view("<u8")[:, 0]


def stated_extents(keywords: Keywords) -> dict[str, Extent]:
    """Of DATA, by the segment that states it."""
    both = {"HEADER": keywords.header_data, "TEXT": keywords.extent("DATA")}
    return {name: extent for name, extent in both.items() if extent is not None}


def read_channels(keywords: Keywords) -> tuple[list[Channel], list[str]]:
    """The channels, and notes on the keywords that are passed over."""
    if not (count := keywords.whole("$PAR")):
        raise damaged(keywords.label, f"$PAR is {keywords.text('$PAR') or 'absent'}")
    check_width(count, keywords.label)
    if keywords.text("$MODE").upper() in ("U", "C"):
        raise _unsupported(keywords, "histograms, not events")
    numbers = range(1, count + 1)
    kinds = [
        (keywords.text(f"$P{n}DATATYPE") or keywords.text("$DATATYPE")).upper() for n in numbers
    ]
    sizes, notes = _sizes(keywords, kinds)
    order = re.findall(r"\d", keywords.text("$BYTEORD"))
    if max(sizes) > 1 and (not order or order not in (sorted(order), sorted(order, reverse=True))):
        raise _unsupported(keywords, f"the byte order {quoted(keywords.text('$BYTEORD'))}")
    big_endian = order != sorted(order)
    channels, ignored = [], []
    for n, kind, size, offset in zip(numbers, kinds, sizes, accumulate([0, *sizes]), strict=False):
        name, marker = tidy(keywords.text(f"$P{n}N")), tidy(keywords.text(f"$P{n}S"))
        role = bookkeeping(name, marker, keywords.text(f"$P{n}TYPE"))
        top, gain = keywords.number(f"$P{n}R"), keywords.number(f"$P{n}G")
        amplifier = _amplifier(keywords.text(f"$P{n}E"))
        # The standard has floats linear, and no gain on a logarithmic scale.
        decades, factor, fault = 0.0, 1.0 if role else 1 / (gain or 1), None
        if kind == "I" and not role and (amplifier is None or amplifier[0]):
            if amplifier is None or not top:
                key = f"$P{n}E" if amplifier is None else f"$P{n}R"
                fault = f"{key} is {quoted(keywords.text(key))}"
            else:
                decades, factor = amplifier[0], amplifier[1] or 1.0  # "4,0" is read as "4,1"
        read = {f"$P{n}R": top, f"$P{n}G": gain, f"$P{n}E": amplifier}
        ignored += [k for k, value in read.items() if value is None and keywords.text(k)] * (
            not fault
        )
        bits = 0
        if kind == "I":
            bits = keywords.whole(f"$P{n}B") or 8 * size
            bits = min(bits, (math.ceil(top) - 1).bit_length()) if top and top > 1 else bits
        storage = offset, size, bits, big_endian
        channels.append(Channel(name, marker, role, *storage, top or 0, decades, factor, fault))
    if ignored:
        notes.append(
            f"{keywords.label} has no valid value for {listed(ignored)}, and is read without."
        )
    return channels, notes


def _sizes(keywords: Keywords, kinds: list[str]) -> tuple[list[int], list[str]]:
    """The bytes of each channel, and a note if $PnB does not give them.

    $PnB may count only the bits of a word that hold signal. The size of DATA tells that from
    values that are packed.
    """
    keys = [f"$P{n}B" for n in range(1, len(kinds) + 1)]
    widths = [keywords.whole(key) or 0 for key in keys]
    tight = [_FLOAT_BYTES.get(k) or -(-bits // 8) for k, bits in zip(kinds, widths, strict=True)]
    odd = [j for j, bits in enumerate(widths) if bits != 8 * tight[j]]
    unknown = [j for j, k in enumerate(kinds) if k not in ("I", "F", "D") or not 0 < tight[j] <= 8]
    if not odd and not unknown:
        return tight, []
    count = keywords.whole("$TOT") or 0
    rooms = [last - first + 1 for first, last in stated_extents(keywords).values()]
    words = [1 << (size - 1).bit_length() if j in odd else size for j, size in enumerate(tight)]
    for sizes in [] if unknown else [tight, words]:
        misfit = min((abs(room - count * sum(sizes)) for room in rooms), default=math.inf)
        if_packed = min((abs(room - count * sum(widths) / 8) for room in rooms), default=0)
        if count and misfit <= 1 and misfit < if_packed:
            note = (
                f"{keys[odd[0]]} of {keywords.label} is {quoted(keywords.text(keys[odd[0]]))}, but "
                f"the size of DATA shows words of {8 * sizes[odd[0]]} bits. They are read as such."
            )
            return sizes, [note]
    j = (unknown or odd)[0]
    what = f"values of type {quoted(kinds[j])} and width {quoted(keywords.text(keys[j]))}"
    raise _unsupported(keywords, what)


def _amplifier(text: str) -> tuple[float, float] | None:
    """Decades, and the value of 0, from $PnE. None if it is malformed."""
    fields = (text or "0").split(",")
    if len(fields) == 4:  # decimal commas
        fields = [".".join(fields[:2]), ".".join(fields[2:])]
    try:
        decades, at_zero = map(float, fields if len(fields) > 1 else [*fields, "0"])
    except ValueError:
        return None
    return (decades, at_zero) if 0 <= decades < 100 and 0 <= at_zero < math.inf else None


def _unsupported(keywords: Keywords, what: str) -> InputError:
    return InputError(
        f"{keywords.label} holds {what}, which cannot be read. Export it as FCS 3.1 list mode."
    )
