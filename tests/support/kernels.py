"""Filling the cache of kernels one variant at a time, so that processes can share the work."""

from em_shared.integral import MAX_EXACT_SKEW_RANK
from em_shared.steps.jobs import tiny_e_step

SKEW_RANKS = range(MAX_EXACT_SKEW_RANK + 1, -1, -1)  # one for each variant, the slowest first


def load_kernel(q):
    job, (piece,) = tiny_e_step(q)
    job(piece)
