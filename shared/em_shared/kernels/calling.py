"""Calling the kernel from Python."""

import numpy as np

from em_shared.arrays import Array
from em_shared.block import Block
from em_shared.kernels.layout import Output, Rows
from em_shared.kernels.sweep import Task, sweep
from em_shared.kernels.terms import Prepared

_NO_VECTOR, _NO_MATRIX, _NO_STACK = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0))
_NO_INTEGERS = np.empty(0, dtype=np.int64)
_NO_ROWS = Rows(_NO_MATRIX, _NO_INTEGERS, _NO_INTEGERS, _NO_VECTOR, _NO_INTEGERS, _NO_MATRIX)
NO_OUTPUT = Output(_NO_VECTOR, _NO_MATRIX, _NO_STACK, _NO_MATRIX, _NO_VECTOR, _NO_STACK)


def rows_of(block: Block, log_joint: Array | None) -> Rows:
    """All rows and columns of a block, in the types that the kernel takes on trust."""
    return Rows(
        np.ascontiguousarray(block.rows, np.float64),
        np.arange(block.rows.shape[1], dtype=np.int64),
        _NO_INTEGERS,
        _NO_VECTOR if block.weights is None else np.ascontiguousarray(block.weights, np.float64),
        _NO_INTEGERS if block.labels is None else np.ascontiguousarray(block.labels, np.int64),
        _NO_MATRIX if log_joint is None else np.ascontiguousarray(log_joint, np.float64),
    )


def run(prepared: Prepared, pattern: int, points: int, rows: Rows, task: Task, out: Output) -> None:
    name, method, terms, tile = prepared.for_this_thread(pattern, points)
    if name not in sweep.variants:
        # Read-only rows are another type to Numba, but the same code serves them.
        sweep.prepare(name, (method, terms, _NO_ROWS, tile, task, out))
    sweep.variants[name](method, terms, rows, tile, task, out)
