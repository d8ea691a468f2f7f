"""What is refused for its size, before the time or the memory is spent."""

from pathlib import Path

import psutil

from em_shared.errors import InputError

MOST_FILE_COLUMNS = 16_384  # as many as a spreadsheet holds
MOST_FITTED_COLUMNS = 1_000  # each component's Σ is then 8 MB
_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def check_width(width: int, label: str) -> None:
    if width > MOST_FILE_COLUMNS:
        raise InputError(
            f"There are {width:,} columns in {label}, and the limit is {MOST_FILE_COLUMNS:,}. "
            "Each row must be one observation: transpose the table, or save fewer columns."
        )


def free_bytes() -> int:
    """The memory that this process can still take, within its container's limit."""
    free = int(psutil.virtual_memory().available)
    for path in _CGROUP_LIMITS:
        try:
            limit = int(Path(path).read_text())
        except (OSError, ValueError):
            continue
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free


def check_memory(needed_bytes: float, free: int, label: str) -> None:
    if needed_bytes > free:
        raise InputError(
            f"Reading {label} needs about {needed_bytes / 1e6:,.0f} MB of memory, and "
            f"{free / 1e6:,.0f} MB are free. Choose fewer columns with --columns, fit a sample "
            "of the rows, or use a larger machine."
        )
