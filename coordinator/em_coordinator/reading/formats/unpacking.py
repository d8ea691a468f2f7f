"""A file for the libraries that want a path, or that jump about in what they read."""

import shutil
import tempfile
import weakref
from pathlib import Path

from em_coordinator.reading.files import Source


def plain_path(source: Source) -> Path:
    """The file itself or, if it is compressed, an unpacked copy that lasts as long as `source`."""
    if source.stream is source.stored:
        return Path(source.stored.name)
    with tempfile.NamedTemporaryFile(prefix="em-", delete=False) as copy:
        weakref.finalize(source, Path(copy.name).unlink, missing_ok=True)
        source.stream.seek(0)
        shutil.copyfileobj(source.stream, copy)
    return Path(copy.name)
