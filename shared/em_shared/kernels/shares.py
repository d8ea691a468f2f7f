"""Bounds on each row's posterior that need no integral, and so say how much integral it needs."""

import math

from em_shared.kernels.compiling import separate
from em_shared.kernels.elementary import decay
from em_shared.kernels.lanes import (
    LANES,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)
from em_shared.kernels.layout import (
    DRIFT,
    ENTROPY_BOUND,
    IMPOSSIBLE,
    KAPPA,
    LOG_JOINT,
    SHARE,
    Terms,
    Tile,
)


@separate
def bound_shares(terms: Terms, tile: Tile, width: int, least_share: float) -> None:
    """Set SHARE to the log of (upper bound on own joint density) / (best lower bound on any), and
    DRIFT to the log of that upper bound.

    Above, P is at most the tail beyond the farthest face. Below, Jensen's inequality holds for
    any law on the orthant: here Z_i = max(h_i, 0) + Exp(mean 1/√precision_ii), independently.
    """
    g, q = terms.u_scale.shape
    x, state = tile.x, tile.state
    for at in range(0, width, LANES):
        best = splat(IMPOSSIBLE)
        for k in range(g):
            kappa, precision = terms.scalars[k, KAPPA], terms.precision[k]
            lowest, square = splat(0.0), splat(q)
            for i in range(q):
                h = load(x, (k, 1 + i, at))
                lowest = minimum(h, lowest)
                gap = maximum(-h, 0.0) + 1.0 / math.sqrt(precision[i, i])
                store(tile.spread, (k, i, at), gap)
                inner = precision[i, i] * gap
                for j in range(i):
                    inner += 2.0 * precision[i, j] * load(tile.spread, (k, j, at))
                square += gap * inner
            base = load(state, (k, LOG_JOINT, at))
            lower = terms.scalars[k, ENTROPY_BOUND] - (1.0 + q * kappa) * decay(square, kappa)[1]
            best = maximum(base + lower, best)
            store(state, (k, DRIFT, at), base - decay(lowest * lowest, kappa)[1])
        # The slack covers the rounding of log-densities that are far from 0.
        best -= 1e-9 * maximum(best, -best)
        for k in range(g):
            share = maximum(minimum(load(state, (k, DRIFT, at)) - best, 0.0), least_share)
            possible = load(state, (k, LOG_JOINT, at)) > 0.5 * IMPOSSIBLE
            used = possible & (load(tile.weight, (at,)) > -1.0)
            store(state, (k, SHARE, at), where(used, share, IMPOSSIBLE))
