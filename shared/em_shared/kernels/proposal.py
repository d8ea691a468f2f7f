"""Each row's importance proposal for the sampled orthant, found for LANES rows at once.

The coordinates are ordered least likely first (Gibson, Glasbey and Elston 1994), and tilted to
the saddle point of Botev (2017). With L the unit Cholesky factor and λ(t) = φ(t)/Φ(t), his
equations reduce to t = h s + (L L' - I) λ(t), with the tilt (L - I)'λ and s = √V. Any tilt gives
an unbiased integral, so a rough solution costs variance and nothing else.
"""

from em_shared.arrays import Array
from em_shared.kernels.compiling import inline, kernel
from em_shared.kernels.lanes import (
    Lanes,
    absolute,
    largest,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from em_shared.kernels.normal_tail import hazard

# `matrices` is (MATRICES, q, q, LANES), and `vectors` is (VECTORS, q, LANES).
LOWER = 0  # L, in the row's order
_PRODUCT = 1  # L L'
_FACTOR = 2
MATRICES = 3

ORDER = 0  # the coordinate drawn at each step
SCALE = 1  # its standard deviation given the earlier ones
HEIGHT = 2  # h, in that order and on that scale
HAZARD = 3  # λ at the saddle point
HAZARD_FALL = 4  # -dλ/ds there
CENTRE = 5  # only its first entry: s at the saddle point
SHAPE = 6  # only its first entry: the gamma shape that matches the curvature there
_PICK, _MEAN, _VARIANCE, _LIMIT, _STEP, _RESIDUAL, _SOLVED = range(7, 14)
VECTORS = 14

_NEWTON_STEPS = 30
_RESIDUAL_SQUARED = 1e-3  # a tilt this close to the saddle point loses nothing measurable


@kernel
def order_coordinates(r: Array, h: Array, matrices: Array, vectors: Array) -> None:
    """A pivoted Cholesky factor of r for each lane. A one-hot vector stands in for indexing."""
    q, columns = len(r), matrices[_FACTOR]  # columns[i, step], in the original order
    for i in range(q):
        store(vectors, (_MEAN, i, 0), load(h, (i, 0)))
        store(vectors, (_VARIANCE, i, 0), splat(1.0))
    for step in range(q):
        limit, chosen, variance = splat(1e300), splat(0.0), splat(1.0)
        for i in range(q):
            left = load(vectors, (_VARIANCE, i, 0))  # negative once the coordinate is used
            mean = load(vectors, (_MEAN, i, 0))
            signed_square = minimum(mean * absolute(mean) / left, 1e299)
            better = (left > 0.0) & (signed_square < limit)
            limit, chosen = where(better, signed_square, limit), where(better, i, chosen)
            variance = where(better, left, variance)
        limit = where(limit < 0.0, -1.0, 1.0) * sqrt(absolute(limit))
        inverse, height = 1.0 / sqrt(variance), splat(0.0)
        for i in range(q):
            pick = where(absolute(chosen - i) < 0.5, 1.0, 0.0)
            store(vectors, (_PICK, i, 0), pick)
            height += pick * load(h, (i, 0))
        store(vectors, (ORDER, step, 0), chosen)
        store(vectors, (SCALE, step, 0), variance * inverse)
        store(vectors, (HEIGHT, step, 0), height * inverse)
        store(vectors, (_LIMIT, step, 0), limit)
        for j in range(step):
            entry = splat(0.0)
            for i in range(q):
                entry += load(vectors, (_PICK, i, 0)) * load(columns, (i, j, 0))
            store(matrices, (LOWER, step, j, 0), entry * inverse)
        store(matrices, (LOWER, step, step, 0), splat(1.0))
        pull = hazard(limit)
        for i in range(q):
            entry, known = splat(0.0), splat(0.0)
            for j in range(q):
                entry += r[i, j] * load(vectors, (_PICK, j, 0))
            for j in range(step):
                known += load(columns, (i, j, 0)) * load(matrices, (LOWER, step, j, 0))
            entry = entry * inverse - known
            store(columns, (i, step, 0), entry)
            store(vectors, (_MEAN, i, 0), load(vectors, (_MEAN, i, 0)) + entry * pull)
            left = load(vectors, (_VARIANCE, i, 0))
            used = (left < 0.0) | (load(vectors, (_PICK, i, 0)) > 0.5)
            store(
                vectors, (_VARIANCE, i, 0), where(used, -1.0, maximum(left - entry * entry, 1e-16))
            )


@inline
def _dot(a: Array, b: Array, terms: int) -> Lanes:
    value = splat(0.0)
    for j in range(terms):
        value += load(a, (j, 0)) * load(b, (j, 0))
    return value


@kernel
def _factorise(product: Array, vectors: Array, factor: Array) -> None:
    """Cholesky factor of L L' - I + D⁻¹, with D = -dλ/dt. The diagonal holds inverses."""
    for i in range(len(product)):
        for j in range(i):
            entry = load(product, (i, j, 0)) - _dot(factor[i], factor[j], j)
            store(factor, (i, j, 0), entry * load(factor, (j, j, 0)))
        t, pull = load(vectors, (_LIMIT, i, 0)), load(vectors, (HAZARD, i, 0))
        fall = where(t < -100.0, 1.0, minimum(maximum(pull * (t + pull), 1e-14), 1.0))
        entry = load(product, (i, i, 0)) - 1.0 + 1.0 / fall - _dot(factor[i], factor[i], i)
        store(factor, (i, i, 0), 1.0 / sqrt(maximum(entry, 1e-3)))


@kernel
def _solve(factor: Array, right: Array, out: Array) -> None:
    q = len(factor)
    for i in range(q):
        value = load(right, (i, 0)) - _dot(factor[i], out, i)
        store(out, (i, 0), value * load(factor, (i, i, 0)))
    for i in range(q - 1, -1, -1):
        value = load(out, (i, 0))
        for j in range(i + 1, q):
            value -= load(factor, (j, i, 0)) * load(out, (j, 0))
        store(out, (i, 0), value * load(factor, (i, i, 0)))


@kernel
def _residual(product: Array, vectors: Array, s: Lanes, kappa: float) -> Lanes:
    """Set λ and the residual at the current t, and return the squared length of the residual."""
    q = len(product)
    for i in range(q):
        store(vectors, (HAZARD, i, 0), hazard(load(vectors, (_LIMIT, i, 0))))
    size = splat(0.0)
    for i in range(q):
        value = s * load(vectors, (HEIGHT, i, 0)) + _dot(product[i], vectors[HAZARD], q)
        value -= load(vectors, (HAZARD, i, 0)) + load(vectors, (_LIMIT, i, 0))
        store(vectors, (_RESIDUAL, i, 0), value)
        size += value * value
    if kappa > 0.0:
        value = s - 1.0 / s - kappa * _dot(vectors[HEIGHT], vectors[HAZARD], q)
        size += value * value * minimum(s * s, 1.0) / kappa
    return size


@kernel
def find_tilt(kappa: float, matrices: Array, vectors: Array) -> None:
    """Damped Newton steps on t and s. A lane's answer does not depend on the other lanes."""
    lower, product, factor = matrices[LOWER], matrices[_PRODUCT], matrices[_FACTOR]
    q, height, fall, solved = len(lower), vectors[HEIGHT], vectors[HAZARD_FALL], vectors[_SOLVED]
    for i in range(q):
        for j in range(i + 1):
            entry = _dot(lower[i], lower[j], j + 1)
            store(product, (i, j, 0), entry)
            store(product, (j, i, 0), entry)
        store(vectors, (_STEP, i, 0), splat(0.0))
    s, s_step, best, stiffness = splat(1.0), splat(0.0), splat(1e300), splat(0.0)
    for count in range(_NEWTON_STEPS + 1):
        size = _residual(product, vectors, s, kappa)
        _factorise(product, vectors, factor)
        _solve(factor, height, fall)
        stiffness = _dot(height, fall, q)
        going = where(size > _RESIDUAL_SQUARED, 1.0, 0.0)
        if count == _NEWTON_STEPS or largest(going) == 0.0:
            break
        # The first full steps often raise the residual on their way to the right active set.
        improved = size < (best if count > 2 else splat(1e300))
        best = where(improved, size, best)
        _solve(factor, vectors[_RESIDUAL], solved)
        # s² = 1 + κ s h·λ, with λ linear in s.
        linear = kappa * (
            _dot(height, vectors[HAZARD], q) - _dot(height, solved, q) + s * stiffness
        )
        square = 1.0 + kappa * stiffness
        root = sqrt(linear * linear + 4.0 * square)
        new_s = where(linear > 0.0, (linear + root) / (2.0 * square), 2.0 / (root - linear))
        # A step that did not help is halved; s_step and _STEP hold what is left of it.
        s_step = where(going > 0.0, where(improved, new_s - s, 0.5 * s_step), 0.0)
        s += where(improved, s_step, -s_step)
        for i in range(q):
            store(solved, (i, 0), load(solved, (i, 0)) + s_step * load(fall, (i, 0)))
        for i in range(q):
            newton = load(vectors, (_RESIDUAL, i, 0)) + s_step * load(height, (i, 0))
            newton += load(solved, (i, 0)) - _dot(product[i], solved, q)
            step = where(improved, newton, 0.5 * load(vectors, (_STEP, i, 0)))
            step = where(going > 0.0, step, 0.0)
            store(vectors, (_STEP, i, 0), step)
            moved = load(vectors, (_LIMIT, i, 0)) + where(improved, step, -step)
            store(vectors, (_LIMIT, i, 0), moved)
    store(vectors, (CENTRE, 0, 0), s)
    if kappa > 0.0:
        store(vectors, (SHAPE, 0, 0), 0.25 * ((1.0 + s * s) / kappa + s * s * stiffness))
