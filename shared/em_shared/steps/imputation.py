"""Each missing cell's conditional mean under a mixture."""

import numpy as np

from em_shared.arrays import Array
from em_shared.block import Block
from em_shared.kernels.calling import NO_OUTPUT, rows_of, run
from em_shared.kernels.sweep import Task
from em_shared.kernels.terms import Prepared
from em_shared.mixture import Mixture
from em_shared.steps.missing import Marginals

_POINTS = 2048


def imputed(mixture: Mixture, block: Block, posterior: Array) -> Array:
    """The block's rows with their holes filled. `posterior` is (n, g)."""
    (g, p, q), filled = mixture.delta.shape, block.rows.copy()
    task, source = Task(0, g, block.first_row, 0.0, 0.0), rows_of(Block(block.rows), None)
    out = NO_OUTPUT._replace(
        totals=np.zeros(2),
        log_joint=np.zeros((len(block), g)),
        variance=np.zeros(len(block)),
        mean_u=np.zeros((len(block), g, q)),
    )
    for group in block.patterns or ():
        if group.columns.shape[1] == p:
            continue
        laws = Marginals(mixture, group.columns)
        prepared = Prepared(laws.mixture, mixture, unweighted=True)
        for i, (columns, rows) in enumerate(zip(group.columns, group.rows, strict=True)):
            if q:
                run(prepared, i, _POINTS, source._replace(columns=columns, picks=rows), task, out)
            law = laws.mixture.select(slice(i * g, (i + 1) * g))
            z = (block.rows[rows[:, None], columns] - law.mu[:, None]) @ law.whitening.mT
            x = np.concatenate([out.mean_u[rows].transpose(1, 0, 2), z], axis=2)
            means = mixture.mu[:, None] + x @ laws.slopes[i].mT  # (g, rows, p)
            mean = (posterior[rows].T[:, :, None] * means).sum(axis=0)
            filled[rows] = np.where(np.isnan(filled[rows]), mean, filled[rows])
    return filled
