"""The blocks that a worker remembers. Forgetting one costs only its transfer."""

import threading
from collections.abc import Iterator, Mapping
from pathlib import Path

from cachetools import LRUCache

from em_shared import machine
from em_shared.block import Block
from em_shared.wire.rpcs import footprint

# As much again is for computing. The rest is for the compiled kernels, and for messages.
_SHARE_OF_MEMORY = 0.4


class BlockCache(Mapping[bytes, Block]):
    """Blocks by digest; the least recently used go first. Threads may share it."""

    def __init__(self, capacity_bytes: int) -> None:
        self.capacity_bytes = capacity_bytes
        self._blocks: LRUCache[bytes, Block] = LRUCache(capacity_bytes, footprint)
        self._lock = threading.Lock()

    @property
    def used_bytes(self) -> float:
        return self._blocks.currsize

    def add(self, block: Block) -> None:
        if footprint(block) <= self.capacity_bytes:
            with self._lock:
                self._blocks[block.digest] = block

    def __getitem__(self, digest: bytes) -> Block:
        with self._lock:
            return self._blocks[digest]

    def __iter__(self) -> Iterator[bytes]:
        with self._lock:
            return iter(list(self._blocks))

    def __len__(self) -> int:
        return len(self._blocks)


def default_capacity_bytes(cgroup: Path = machine.CGROUP) -> int:
    return int(_SHARE_OF_MEMORY * machine.usable_memory_bytes(cgroup))
