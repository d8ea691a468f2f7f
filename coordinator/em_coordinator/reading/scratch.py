"""The temporary folder for rows that do not fit in memory."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from em_coordinator.data.disk import scratch_errors
from em_shared.logs import get_logger
from em_shared.machine import is_empty_dir

_log = get_logger(__name__)

# Many systems keep /tmp in memory, and this on a disk.
_FOR_LARGE_FILES = Path("/var/tmp")


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with scratch_errors():
        parent = Path(tempfile.gettempdir())
        if (
            "TMPDIR" not in os.environ
            and _in_memory(parent)
            and os.access(_FOR_LARGE_FILES, os.W_OK)
        ):
            parent = _FOR_LARGE_FILES
        if is_empty_dir(parent):
            _log.warning(
                f"The rows are copied to {parent}, an emptyDir of Kubernetes. Past its sizeLimit "
                "the pod is evicted with no further message. Set TMPDIR to a volume with room."
            )
        # Windows cannot remove a file while an array still maps it.
        folder = tempfile.TemporaryDirectory(prefix="em-", dir=parent, ignore_cleanup_errors=True)
    with folder as name:
        yield Path(name)


def room_bytes(folder: Path) -> int:
    """A folder in memory has none: it would take what --memory is meant to spare."""
    return 0 if _in_memory(folder) else shutil.disk_usage(folder).free


def _in_memory(folder: Path) -> bool:
    kinds = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    path = folder.resolve()
    return next((kinds[p] for p in (path, *path.parents) if p in kinds), "") in ("tmpfs", "ramfs")
