"""What is refused for its size, before the time or the memory is spent."""

import math
import re

import psutil

from em_shared.errors import InputError
from em_shared.machine import memory_limit, usable_memory_bytes
from em_shared.messages import Message

MOST_FILE_COLUMNS = 16_384  # as many as a spreadsheet holds
MOST_FITTED_COLUMNS = 1_000  # each component's Σ is then 8 MB


class TooLargeError(InputError):
    """The data does not fit in the memory that there is for it."""


def check_width(width: int, label: str) -> None:
    if width > MOST_FILE_COLUMNS:
        raise InputError(
            f"There are {width:,} columns in {label}, and the limit is {MOST_FILE_COLUMNS:,}. "
            "Each row must be one observation: transpose the table, or save fewer columns."
        )


def free_bytes() -> int:
    """The memory that this process can still take, within its container's limit."""
    in_container = memory_limit() - psutil.Process().memory_info().rss
    return int(min(psutil.virtual_memory().available, in_container))


def usual_memory_bytes() -> int:
    """The default of --memory. The other half is for the program, and for the cache of files."""
    return usable_memory_bytes() // 2


def parse_size(text: str) -> int:
    """Bytes. As in Kubernetes, G is 10^9 and Gi is 2^30."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *([kmgt])(i?)b?", text.strip().lower())
    if match is None or not 0 < float(match[1]) < 1e15:
        raise InputError(
            Message("{memory} is {!r}. Give a size with its unit, such as 500MB or 2GiB.", text)
        )
    unit: int = (1024 if match[3] else 1000) ** (1 + "kmgt".index(match[2]))
    return math.ceil(float(match[1]) * unit)


def check_memory(needed_bytes: float, room_bytes: float, label: str) -> None:
    if needed_bytes > room_bytes:
        text = (
            "Reading {} needs about {:,.0f} MB of memory, and there is room for {:,.0f} MB. Choose "
            "fewer columns with {columns}, or use a sample of the rows."
        )
        raise TooLargeError(Message(text, label, needed_bytes / 1e6, room_bytes / 1e6))
