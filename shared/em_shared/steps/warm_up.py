"""Jobs that take no time but need the kernels of a fit, so that those are loaded ahead of it."""

from functools import cache

import numpy as np

from em_shared.block import Block
from em_shared.families import FAMILIES, Constraints
from em_shared.forms import FULL, Form
from em_shared.integral import MAX_EXACT_SKEW_RANK, MIN_POINTS, Lattice
from em_shared.steps.burn_in import BurnIn, Start


@cache
def tiny_race(q: int, form: Form = FULL, copies: int = 1) -> tuple[BurnIn, list[Start]]:
    q = min(q, MAX_EXACT_SKEW_RANK + 1)
    rows = np.sin(np.arange(32.0) ** 2).reshape(16, 2) ** 3
    constraints = Constraints(FAMILIES["cfust" if q else "t"], form)
    resolution, lattice = np.full(2, 1e-9), Lattice(MIN_POINTS)
    compact = form.is_compact(2, q)
    job = BurnIn(Block(rows), constraints, 2, q, None, resolution, 4, True, lattice, compact)
    return job, [Start(0)] * copies


def warm_up() -> None:
    """Compile every kernel, or load it from the cache."""
    from em_shared.kernels.compiling import Entry
    from em_shared.steps import em, initial, partitions  # noqa: F401 - they define the entries

    Entry.load_all()
