"""How a channel is stored, and what its stored values mean (FCS 3.1, section 3.2.20)."""

import math
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from em_coordinator.data.cytometry.keywords import Keywords
from em_coordinator.data.limits import check_width
from em_coordinator.data.names import tidy
from em_coordinator.data.source import damaged
from em_shared.arrays import Array, Flags
from em_shared.errors import InputError

_BITS = {"I": range(8, 65, 8), "F": (32,), "D": (64,)}


@dataclass(frozen=True)
class Channel:
    name: str
    marker: str
    offset: int  # bytes from the start of an event
    size: int  # bytes
    integer: bool
    big_endian: bool
    top: float  # $PnR: stored values lie below it
    decades: float  # of a logarithmic amplifier; 0 for a linear one
    factor: float  # the value of 0 on a logarithmic amplifier, or of 1 on a linear one

    def stored(self, events: NDArray[np.uint8]) -> Array:
        """(m,) values as the file has them, from (m, bytes of an event)."""
        cells = events[:, self.offset : self.offset + self.size]
        wide = np.zeros((len(events), 8 if self.integer else self.size), np.uint8)
        wide[:, : self.size] = cells[:, ::-1] if self.big_endian else cells
        if not self.integer:
            return wide.view(f"<f{self.size}")[:, 0].astype(np.float64)
        # Bits above the range hold flags, not signal.
        bits = (math.ceil(self.top) - 1).bit_length() if self.top > 1 else 64
        return np.asarray(wide.view("<u8")[:, 0] & np.uint64((1 << min(bits, 64)) - 1), np.float64)

    def scaled(self, stored: Array) -> Array:
        if self.decades:
            return np.asarray(self.factor * 10 ** (self.decades * stored / self.top))
        return stored * self.factor

    def at_margin(self, stored: Array) -> Flags:
        """Floats go below zero once the baseline is taken off, so they have no lower limit."""
        high = stored >= (self.top - 1 if self.top > 1 else math.inf)
        return high | (stored == 0) if self.integer else high


def is_time(name: str) -> bool:
    return re.fullmatch(r"(?i)(hdr-t|time)\b.*", name) is not None


def read_channels(keywords: Keywords) -> list[Channel]:
    count = int(keywords.number("$PAR"))
    check_width(count, keywords.label)
    if not count:
        raise damaged(keywords.label, "$PAR is 0")
    if keywords.text("$MODE").upper() not in ("L", ""):
        raise _unsupported(keywords, "histograms, not events")
    order = re.findall(r"\d", keywords.text("$BYTEORD"))
    if not order or order not in (sorted(order), sorted(order, reverse=True)):
        raise _unsupported(keywords, f"the byte order {keywords.text('$BYTEORD')!r}")
    channels, offset = [], 0
    for n in range(1, count + 1):
        kind = (keywords.text(f"$P{n}DATATYPE") or keywords.text("$DATATYPE")).upper()
        if kind not in _BITS or (bits := int(keywords.number(f"$P{n}B"))) not in _BITS[kind]:
            width = keywords.text(f"$P{n}B")
            raise _unsupported(keywords, f"values of type {kind!r} and width {width!r}")
        name, marker = tidy(keywords.text(f"$P{n}N")), tidy(keywords.text(f"$P{n}S"))
        integer, big_endian = kind == "I", order != sorted(order)
        top = keywords.number(f"$P{n}R", 0)
        scaling = (0.0, 1.0) if is_time(name) else _scaling(keywords, n, integer, top)
        channels.append(
            Channel(name, marker, offset, bits // 8, integer, big_endian, top, *scaling)
        )
        offset += bits // 8
    return channels


def _scaling(keywords: Keywords, n: int, integer: bool, top: float) -> tuple[float, float]:
    """Decades and factor. The standard has floats linear, and no gain on a logarithmic scale."""
    text = keywords.text(f"$P{n}E") or "0,0"
    try:
        decades, at_zero = map(float, text.split(","))
    except ValueError:
        decades = at_zero = math.nan
    if not (0 <= decades < 100 and 0 <= at_zero < math.inf) or (decades and integer and not top):
        raise damaged(keywords.label, f"$P{n}E is {text} and $P{n}R is {top:g}")
    if decades and integer:
        return decades, at_zero or 1.0  # the standard reads "4,0" as "4,1"
    return 0.0, 1 / (keywords.number(f"$P{n}G", 1) or 1)


def _unsupported(keywords: Keywords, what: str) -> InputError:
    return InputError(
        f"{keywords.label} holds {what}, which cannot be read. Export it as FCS 3.1 list mode."
    )
