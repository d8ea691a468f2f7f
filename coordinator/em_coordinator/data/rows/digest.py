"""A digest of rows that does not depend on how they are cut or kept.

It lets a checkpoint tell its data from other data. It guards against mistakes, not forgery.
"""

import hashlib

import numpy as np

from em_coordinator.data.rows.base import Rows, scan_runs
from em_coordinator.data.rows.picks import scrambled
from em_shared.block import Block


def digest_of(*datas: Rows) -> bytes:
    totals = [(rows.facts.n, rows.facts.p, sum(rows.scan(_total)) % 2**64) for rows in datas]
    return hashlib.sha256(repr(totals).encode()).digest()


def _total(block: Block) -> int:
    return sum(_run_total(block.take(slice(*run))) for run in scan_runs(*block.rows.shape))


def _run_total(block: Block) -> int:
    """The sum of a hash of each row and its position."""
    hashes = scrambled(np.arange(len(block), dtype=np.uint64) + np.uint64(block.first_row))
    for values in block.rows, block.weights, block.labels:
        if values is not None and len(values):
            words = np.ascontiguousarray(values).view(np.uint64).reshape(len(block), -1)
            factors = scrambled(np.arange(1, 1 + words.shape[1], dtype=np.uint64)) | np.uint64(1)
            # A product carries a bit only upward, so the sign and exponent are folded down first.
            hashes += (words ^ (words >> np.uint64(32))) @ factors
        hashes = scrambled(hashes)
    return int(hashes.sum())
