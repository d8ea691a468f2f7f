"""Rough costs of the steps. They size the work, so that no choice depends on a clock."""

from em_shared.block import Block
from em_shared.mixture import Shape

TREE_ROWS = 1000  # a tree costs the square of its rows
WIDEST_SPHERED = 64  # columns; beyond them, sphering costs more than a diagonal fit
_USUAL_POINTS = 128


def row_seconds(shape: Shape, compact: bool = False, points: int = _USUAL_POINTS) -> float:
    """Of the E-step, for one row."""
    g, p, q = shape
    sampled = (400 * q + 12 * q**2) * points / _USUAL_POINTS
    integral = sampled if shape.sampled else (0, 10, 100, 300)[q]
    return g * (4 + (0.3 * p * (1 + q) if compact else 0.03 * (p + q) ** 2) + integral) * 1e-9


def m_step_seconds(shape: Shape, compact: bool = False) -> float:
    """Of the arithmetic of an M-step. A pattern of holes costs an E-step about as much."""
    g, p, q = shape
    return g * (2e-6 + (p * (1 + q) ** 2 * 2e-8 if compact else (p + q) ** 3 * 5e-10))


def iteration_seconds(block: Block, shape: Shape, compact: bool, points: int) -> float:
    patterns = sum(len(group.rows) for group in block.patterns or ())
    parameters = (2 + patterns) * m_step_seconds(shape, compact)
    return len(block) * row_seconds(shape, compact, points) + parameters
