"""Filling the cache of kernels in shares, so that processes can divide the work."""

from em_shared.kernels.compiling import Entry
from em_shared.steps import em, initial, partitions  # noqa: F401 - they define the entries


def load_share(number, shares):
    for entry in list(Entry._named.values())[number::shares]:
        entry.load()
