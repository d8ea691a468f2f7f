"""Compile the kernels, or load them from the cache, before they are needed."""

import numpy as np

from em_shared.block import Block
from em_shared.mixture import Mixture
from em_shared.steps.jobs import MAX_EXACT_SKEW_RANK, EStep, Lattice, Piece


def tiny_e_step(q: int, copies: int = 1) -> tuple[EStep, list[Piece]]:
    """A job that takes no time but needs the kernel for this q, and distinct pieces for it."""
    one, delta = np.ones(1), np.ones((1, 1, min(q, MAX_EXACT_SKEW_RANK + 1)))
    mixture = Mixture(one, np.zeros((1, 1)), np.ones((1, 1, 1)), delta, one)
    pieces = [Piece(Block(np.zeros((1, 1)), first_row)) for first_row in range(copies)]
    return EStep(mixture, Lattice(), 1.0), pieces


def warm_up() -> None:
    """Ready every kernel."""
    for q in range(MAX_EXACT_SKEW_RANK + 2):
        job, (piece,) = tiny_e_step(q)
        job(piece)
