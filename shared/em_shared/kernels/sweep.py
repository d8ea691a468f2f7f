"""The E-step kernel: one sweep over complete rows, tile by tile, for every family and form."""

import math

from em_shared.integral import MAX_EXACT_SKEW_RANK
from em_shared.kernels.compiling import (
    Entry,
    Indices,
    Matrix,
    Stack,
    Vector,
    inline,
    kernel,
    separate,
)
from em_shared.kernels.elementary import decay, exp, log
from em_shared.kernels.gram import GRAM_ROWS, add_gram, add_gram_edge, whiten
from em_shared.kernels.lanes import (
    LANES,
    absolute,
    largest,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    total,
    where,
    with_last_bit_set,
)
from em_shared.kernels.layout import (
    DISTANCE,
    DRIFT,
    IMPOSSIBLE,
    INVERSE_NU,
    LOG_JOINT,
    LOG_PEAK_RATIO,
    LOG_RATIO,
    LOG_SCALE,
    MEAN_LOG_V,
    MEAN_V,
    NEGLIGIBLE,
    RATIO,
    SHARE,
    STATE_ROWS,
    TAU,
    VARIANCE,
    Cells,
    ScoreArrays,
    Task,
    Terms,
    Tile,
    padded,
)
from em_shared.kernels.orthant_cone import integrate_cone, integrate_wedge
from em_shared.kernels.orthant_line import integrate_line
from em_shared.kernels.orthant_sampled import integrate_sampled
from em_shared.kernels.scratch import clear, flat, take, take_integers
from em_shared.kernels.shares import bound_shares
from em_shared.kernels.terms import take_terms
from em_shared.kernels.values import (
    FAR_ROWS,
    SIGMA_WHITENING,
    SOUND,
    WHITENING,
    Factored,
    SumArrays,
    total_of,
)

# Not a power of two, which would map every row of a tile to the same few cache sets.
_TILE_ROWS = 240
_TILE_CELLS = 1 << 20
_SHORTEST_TILE = 16
# A row may lie this many scales away before its distance is cut short; squares then stay finite.
_FAR = 1e130
# Below this share of a tile, it pays to gather the rows that a component owns before summing.
_SPARSE = 0.4


@kernel
def _read(cells: Cells, tile: Tile, start: int, count: int, width: int) -> None:
    """Transpose rows into the tile. The padding repeats the last row, with weight -1."""
    values, columns = cells.values, tile.columns
    for at in range(width):
        row = start + (at if at < count else count - 1)
        if len(cells.rows):
            row = cells.rows[row]
        tile.number[at] = row
        tile.weight[at] = -1.0 if at >= count else cells.weights[row] if len(cells.weights) else 1.0
    for first in range(0, width, 4):  # Four rows at a time fill half a cache line of each column.
        a, b = values[tile.number[first]], values[tile.number[first + 1]]
        c, d = values[tile.number[first + 2]], values[tile.number[first + 3]]
        for j in range(len(columns)):
            column, into = cells.columns[j] if len(cells.columns) else j, columns[j]
            into[first], into[first + 1] = a[column], b[column]
            into[first + 2], into[first + 3] = c[column], d[column]


@kernel
def _full_distances(mixture: Factored, skew: Matrix, tile: Tile, k: int, width: int) -> None:
    """z, d, and h at a/b = 1."""
    x, (q, p) = tile.x[k], skew.shape
    z = x[1 + q :]
    whiten(tile.columns, mixture.mu[k], mixture.factors[k, WHITENING], width, z)
    for at in range(0, width, LANES):
        distance = splat(0.0)
        for j in range(p):
            distance += load(z, (j, at)) * load(z, (j, at))
        if largest(where(distance < _FAR * _FAR, 0.0, 1.0)):
            distance = splat(0.0)
            for j in range(p):
                near = minimum(maximum(load(z, (j, at)), -_FAR), _FAR)
                store(z, (j, at), near)
                distance += near * near
        store(tile.state, (k, DISTANCE, at), distance)
        for i in range(q):
            h = splat(0.0)
            for j in range(p):
                h += skew[i, j] * load(z, (j, at))
            store(x, (1 + i, at), h)


@inline
def _diagonal_distances(mixture: Factored, terms: Terms, tile: Tile, k: int, at: int) -> None:
    """The same for LANES rows. With c = Δ'Ω⁻¹r, d is |c|² + |r - Δc|² in Σ's metric."""
    x, columns, mu, skew = tile.x[k], tile.columns, mixture.mu[k], terms.skew[k]
    (q, p), whitening = skew.shape, flat(mixture.factors[k, SIGMA_WHITENING])
    distance = other = splat(0.0)  # two sums, so that neither waits for itself
    for i in range(q):
        h = splat(0.0)
        for j in range(p):
            h += skew[i, j] * (load(columns, (j, at)) - mu[j])
        h = minimum(maximum(h, -_FAR), _FAR)
        store(x, (1 + i, at), h)
        distance += (h * terms.u_scale[k, i]) * (h * terms.u_scale[k, i])
    paired = 0 if q else p - p % 2
    for j in range(0, paired, 2):
        z = (load(columns, (j, at)) - mu[j]) * whitening[j]
        next_z = (load(columns, (j + 1, at)) - mu[j + 1]) * whitening[j + 1]
        distance, other = distance + z * z, other + next_z * next_z
    for j in range(paired, p):
        z = (load(columns, (j, at)) - mu[j]) * whitening[j]
        for i in range(q):
            z -= (mixture.strength[k, j, i] * terms.u_scale[k, i]) * load(x, (1 + i, at))
        distance += z * z
    store(tile.state, (k, DISTANCE, at), minimum(distance + other, _FAR * _FAR))


@separate
def _all_diagonal_distances(mixture: Factored, terms: Terms, tile: Tile, width: int) -> None:
    for at in range(
        0, width, LANES
    ):  # Wide rows stay in the cache while each component has a turn.
        for k in range(len(mixture.nu)):
            _diagonal_distances(mixture, terms, tile, k, at)


@kernel
def _symmetric_part(scalars: Vector, p: int, q: int, x: Matrix, state: Matrix, width: int) -> None:
    """The log of the symmetric density, a/b and h."""
    inverse_nu = scalars[INVERSE_NU]
    for at in range(0, width, LANES):
        distance = load(state, (DISTANCE, at))
        log_u, drop = decay(distance, inverse_nu)
        store(state, (LOG_JOINT, at), scalars[LOG_SCALE] - (1.0 + p * inverse_nu) * drop)
        ratio = splat(1.0)
        if inverse_nu > 0.0:
            ratio = (1.0 + p * inverse_nu) / (1.0 + inverse_nu * distance)
            store(state, (LOG_RATIO, at), scalars[LOG_PEAK_RATIO] - log_u)
            for i in range(q):
                store(x, (1 + i, at), load(x, (1 + i, at)) * sqrt(ratio))
        store(state, (RATIO, at), ratio)


@separate
def _apply_labels(labels: Indices, tile: Tile, width: int) -> None:
    for at in range(width):
        label = labels[tile.number[at]]
        for k in range(len(tile.state)):
            if label >= 0 and k != label:
                tile.state[k, LOG_JOINT, at] = IMPOSSIBLE


@separate
def _integrate(work: Vector, terms: Terms, tile: Tile, width: int, task: Task) -> None:
    q = terms.u_scale.shape[1]
    if q > 1:
        bound_shares(terms, tile, width, task.least_share)
    if q > MAX_EXACT_SKEW_RANK:
        integrate_sampled(work, terms, tile, width, task)
    for k in range(task.first, task.stop):
        if q == 1:
            integrate_line(terms, tile, k, width)
            continue
        if q == 2:
            integrate_wedge(work, terms, tile, k, width)
        elif q == 3:
            integrate_cone(work, terms, tile, k, width)
        state = tile.state[k]
        for at in range(0, width, LANES):
            kept = load(state, (SHARE, at)) > NEGLIGIBLE
            store(state, (LOG_JOINT, at), where(kept, load(state, (LOG_JOINT, at)), IMPOSSIBLE))


@kernel
def _normalise(tile: Tile, task: Task, q: int, width: int, totals: Vector) -> None:
    """τ and ℓ. Densities of far rows underflow, so this works in logs."""
    state, likelihood, variance = tile.state, splat(0.0), splat(0.0)
    for at in range(0, width, LANES):
        peak, density = splat(IMPOSSIBLE), splat(0.0)
        for k in range(len(state)):
            peak = maximum(load(state, (k, LOG_JOINT, at)), peak)
        for k in range(len(state)):
            joint = exp(load(state, (k, LOG_JOINT, at)) - peak)
            store(state, (k, TAU, at), joint)
            density += joint
        weight = maximum(load(tile.weight, (at,)), 0.0)
        likelihood += weight * (peak + log(density))
        scale = weight / density
        for k in range(task.first, task.stop):
            tau = load(state, (k, TAU, at)) * scale
            store(state, (k, TAU, at), tau)
            if q > 1:
                variance += tau * tau * load(state, (k, VARIANCE, at))
    if task.first == 0:  # Of the tasks that share a block, one reports its ℓ.
        totals[0] += total(likelihood)
    totals[1] += total(variance)


@kernel
def _weigh(terms: Terms, tile: Tile, k: int, width: int, anchor: float, sums: SumArrays) -> int:
    """Add the counts and tails, and scale (1, U) by √(τ E[W]), so that a Gram matrix has the rest.

    Returns how many rows count. SHARE marks them; the others' products would all round to 0.
    """
    x, state, scalars, u_scale = tile.x[k], tile.state[k], terms.scalars[k], terms.u_scale[k]
    count = tail = counted = splat(0.0)
    for at in range(0, width, LANES):
        tau, ratio = load(state, (TAU, at)), load(state, (RATIO, at))
        owned = tau > 0.0
        mean_v = where(owned, load(state, (MEAN_V, at)), 0.0) if len(u_scale) else splat(1.0)
        count += (tau + anchor) - anchor
        if scalars[INVERSE_NU] > 0.0:
            drift = load(state, (DRIFT, at)) if len(u_scale) else splat(0.0)
            mean_log = load(state, (LOG_RATIO, at)) + scalars[MEAN_LOG_V] + drift
            excess = where(owned, (ratio * mean_v - 1.0) - mean_log, 0.0)
            tail += (tau * (excess * (1.0 / scalars[INVERSE_NU])) + anchor) - anchor
        square = tau * mean_v * ratio
        root, length = sqrt(square), square * (1.0 + load(state, (DISTANCE, at)))
        # A root of exactly 1 would make products tie on the grid, and ties round by order.
        store(x, (0, at), where(root > 0.0, with_last_bit_set(root), 0.0))
        for i in range(len(u_scale)):
            u = where(owned, load(x, (1 + i, at)), 0.0) * (u_scale[i] * sqrt(tau * mean_v))
            store(x, (1 + i, at), u)
            length += u * u
        counts = where(absolute(length) < anchor * 2.0**-54, 0.0, 1.0)
        store(state, (SHARE, at), counts)
        counted += counts
    sums.counts[k] += total(count)
    sums.tails[k] += total(tail)
    return int(total(counted))


@kernel
def _gather(x: Matrix, z: Matrix, marks: Vector, width: int, rows: Indices, out: Matrix) -> int:
    """The marked columns of x and then of z. Returns their number, with padding."""
    count = 0
    for at in range(width):
        rows[count] = at
        count += marks[at] > 0.0
    for i in range(len(x) + len(z)):
        source, into = x[i] if i < len(x) else z[i - len(x)], out[i]
        if count:
            store(into, (padded(count, LANES) - LANES,), splat(0.0))
        for at in range(count):
            into[at] = source[rows[at]]
    return padded(count, LANES)


@kernel
def _add_moments(
    work: Vector,
    mixture: Factored,
    tile: Tile,
    k: int,
    width: int,
    count: int,
    anchor: float,
    y: Matrix,
    out: Matrix,
) -> None:
    """`count` rows count, and `y` is room for their (1, U, z)."""
    (p, q), x = mixture.delta.shape[1:], tile.x[k]
    is_full = mixture.sigma.shape[2] == p
    latent, source = x[: 1 + q], x[1 + q :] if is_full else tile.columns
    z = y[1 + q :]
    if count < _SPARSE * width:
        rows, work = take_integers(work, (width + 1,))
        width = _gather(latent, source, tile.state[k, SHARE], width, rows, y)
        source = z
    else:
        for i in range(1 + q):
            for at in range(0, width, LANES):
                store(y, (i, at), load(x, (i, at)))
    for j in range(p):
        centre = 0.0 if is_full else mixture.mu[k, j]
        scale = 1.0 if is_full else mixture.factors[k, WHITENING, j, 0]
        for at in range(0, width, LANES):
            # In this order, a far row of no weight stays finite.
            store(z, (j, at), (load(source, (j, at)) - centre) * (scale * load(y, (0, at))))
    if is_full:
        add_gram(y, width, anchor, out)
    else:
        add_gram_edge(y, width, anchor, out)


@separate
def _add_spread(
    u_scale: Vector, tile: Tile, k: int, width: int, anchor: float, out: Matrix
) -> None:
    for i in range(len(u_scale)):
        for j in range(i + 1):
            value = splat(0.0)
            for at in range(0, width, LANES):
                tau = load(tile.state, (k, TAU, at))
                spread = where(tau > 0.0, load(tile.spread, (k, i * (i + 1) // 2 + j, at)), 0.0)
                value += (tau * (u_scale[i] * u_scale[j] * spread) + anchor) - anchor
            out[1 + i, 1 + j] += total(value)


@separate
def _take_scores(log_joint: Matrix, tile: Tile, width: int) -> None:
    for k in range(len(tile.state)):
        for at in range(width):
            tile.state[k, LOG_JOINT, at] = log_joint[tile.number[at], k]


@separate
def _give_scores(u_scale: Matrix, tile: Tile, task: Task, count: int, out: ScoreArrays) -> None:
    for at in range(count):
        row, variance = tile.number[at], 0.0
        for k in range(task.first, task.stop):
            state = tile.state[k]
            out.log_joint[row, k - task.first] = state[LOG_JOINT, at]
            if u_scale.shape[1] > 1:
                variance += state[TAU, at] * state[TAU, at] * state[VARIANCE, at]
            for i in range(out.mean_u.shape[2]):
                scale = u_scale[k, i] / math.sqrt(state[RATIO, at])
                out.mean_u[row, k, i] = scale * tile.x[k, 1 + i, at]
        out.variance[row] = variance


@kernel
def _take_tile(work: Vector, n: int, g: int, p: int, q: int, kept: int) -> tuple[Tile, Vector]:
    triangle = q * (q + 1) // 2
    rows = _TILE_CELLS // (2 * p + g * (1 + q + kept + triangle + STATE_ROWS)) + 1
    rows = rows if rows < _TILE_ROWS else _TILE_ROWS
    rows = padded(rows if rows < n else n, _SHORTEST_TILE)
    columns, work = take(work, (p, rows))
    x, work = take(work, (g, 1 + q + kept, rows))
    spread, work = take(work, (g, triangle, rows))
    state, work = take(work, (g, STATE_ROWS, rows))
    weight, work = take(work, (rows,))
    number, work = take_integers(work, (rows,))
    if q > 1:  # The stages leave out the rows that a component cannot own.
        clear(state)
    return Tile(columns, x, spread, state, weight, number), work


@kernel
def _unpad(lower: Stack, moments: Stack) -> None:
    size, width = moments.shape[1:]
    square = size if width == size else width - 1
    for k in range(len(moments)):
        for i in range(size):
            for j in range(width):
                moments[k, i, j] = lower[k, j, i] if i < j < square else lower[k, i, j]


@kernel
def finiteness(sums: SumArrays) -> int:
    everything = total_of(flat(sums.moments)) + total_of(sums.tails) + total_of(sums.totals)
    return SOUND if math.isfinite(everything) else FAR_ROWS


@Entry
def sweep(
    work: Vector, mixture: Factored, cells: Cells, task: Task, sums: SumArrays, scores: ScoreArrays
) -> int:
    """Fill the sums, or else the scores. Returns the cause of a fault."""
    (g, p, q), n = mixture.delta.shape, len(cells.rows) or len(cells.values)
    is_full, size = mixture.sigma.shape[2] == p, padded(1 + q + p, GRAM_ROWS)
    terms, work = take_terms(work, mixture, scores.mean_u.size > 0)
    tile, work = _take_tile(work, n, g, p, q, p if is_full else 0)
    y, work = take(work, (size, len(tile.weight)))
    shape = (len(sums.counts), size, size) if is_full else sums.moments.shape
    lower, work = take(work, shape)
    clear(y[1 + q + p :])
    clear(lower)
    clear(sums.totals)
    clear(sums.counts)
    clear(sums.tails)
    for start in range(0, n, len(tile.weight)):
        count = n - start if n - start < len(tile.weight) else len(tile.weight)
        width = padded(count, LANES)
        _read(cells, tile, start, count, width)
        if not is_full:
            _all_diagonal_distances(mixture, terms, tile, width)
        for k in range(g):
            if is_full:
                _full_distances(mixture, terms.skew[k], tile, k, width)
            _symmetric_part(terms.scalars[k], p, q, tile.x[k], tile.state[k], width)
        if len(cells.labels):
            _apply_labels(cells.labels, tile, width)
        if q:
            _integrate(work, terms, tile, width, task)
        if len(cells.log_joint):
            _take_scores(cells.log_joint, tile, width)
        _normalise(tile, task, q, width, sums.totals)
        if len(scores.log_joint):
            _give_scores(terms.u_scale, tile, task, count, scores)
            continue
        for k in range(task.first, task.stop):
            counted = _weigh(terms, tile, k, width, task.anchor, sums)
            if counted:
                _add_moments(work, mixture, tile, k, width, counted, task.anchor, y, lower[k])
            if q:
                _add_spread(terms.u_scale[k], tile, k, width, task.anchor, lower[k])
    _unpad(lower, sums.moments)
    return finiteness(sums)
