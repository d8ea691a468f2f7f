"""Linear algebra for kernels, on SciPy's BLAS and LAPACK.

A *scale* is a p × p matrix that is symmetric or triangular, or else a p × 1 column that stands
for a diagonal one. The functions here take either, so the steps are written once for both.
"""

import math
from collections.abc import Callable
from typing import Any, cast

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from em_shared.arrays import Array
from em_shared.kernels.compiling import Matrix, Strided, Vector, inline, kernel, separate
from em_shared.kernels.lanes import LANES, load, splat, store, total
from em_shared.kernels.pipeline import view
from em_shared.kernels.scratch import clear, copy, take

_SMALL_PRODUCT = 100  # multiplications; below it, calling BLAS costs more than they do
# To Fortran, a lower triangle in C order is an upper one.
_NO, _TRANSPOSED, _UPPER, _VECTORS = map(ord, "NTUV")


def _fortran(library: str, name: str) -> Callable[[tuple[Any, ...]], int]:
    """A routine that takes its arguments as a tuple, and returns what it leaves in the last."""
    symbol = f"{__name__}.{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        for kind, value in zip(
            signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True
        ):
            if isinstance(kind, types.Array):
                pointers.append(context.make_array(kind)(context, builder, value).data)
            else:  # The low bytes of an integer come first, and serve as an int or a letter.
                pointers.append(cgutils.alloca_once(builder, value.type))
                builder.store(value, pointers[-1])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        routine = cgutils.get_or_insert_function(builder.module, kind, symbol)
        builder.call(routine, [builder.bitcast(each, cgutils.voidptr_t) for each in pointers])
        return builder.load(pointers[-1])

    typed = intrinsic(lambda _, arguments: (types.int64(types.unliteral(arguments)), lower))
    return cast("Callable[[tuple[Any, ...]], int]", typed)


_dgemm = _fortran("blas", "dgemm")
_dpotrf, _dpotrs = _fortran("lapack", "dpotrf"), _fortran("lapack", "dpotrs")
_dsyev = _fortran("lapack", "dsyev")


def _diagonal(_: Any, scale: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(scale)(context, builder, values[0])
        rows, columns = cgutils.unpack_tuple(builder, array.shape)
        down, across = cgutils.unpack_tuple(builder, array.strides)
        is_square = builder.icmp_signed("==", rows, columns)
        size = builder.select(is_square, rows, array.nitems)
        stride = builder.select(is_square, builder.add(down, across), array.itemsize)
        return view(context, builder, signature.return_type, array.data, [size], [stride])

    return types.float64[:](scale), lower


def _part(_: Any, matrix: Any, corner: Any, shape: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(matrix)(context, builder, values[0])
        first, sizes = (cgutils.unpack_tuple(builder, value) for value in values[1:])
        start = cgutils.get_item_pointer(context, builder, matrix, array, first)
        strides = cgutils.unpack_tuple(builder, array.strides)
        return view(context, builder, signature.return_type, start, sizes, strides)

    pair = types.UniTuple(types.intp, 2)
    return types.float64[:, :](matrix, pair, pair), lower


# A view of the diagonal of a scale.
diagonal = cast("Callable[[Array], Array]", intrinsic(_diagonal))
# A view from this corner, of this shape. It compiles far quicker than a slice.
part = cast("Callable[[Array, tuple[int, int], tuple[int, int]], Array]", intrinsic(_part))


@kernel
def dot(a: Vector, b: Vector) -> float:
    whole, lanes, rest = len(a) - len(a) % LANES, splat(0.0), 0.0
    for at in range(0, whole, LANES):
        lanes += load(a, (at,)) * load(b, (at,))
    for at in range(whole, len(a)):
        rest += a[at] * b[at]
    return total(lanes) + rest


@kernel
def combine(keep: float, out: Vector, factor: float, x: Vector) -> None:
    """out = keep out + factor x"""
    whole = len(x) - len(x) % LANES
    for at in range(0, whole, LANES):
        store(out, (at,), keep * load(out, (at,)) + factor * load(x, (at,)))
    for at in range(whole, len(x)):
        out[at] = keep * out[at] + factor * x[at]


@kernel
def place(source: Strided, factor: float, out: Strided) -> None:
    """out = factor source"""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            out[i, j] = factor * source[i, j]


@inline
def _layout(a: Strided) -> tuple[int, int]:
    if a.strides[1] == 8 and a.strides[0] >= 8 * a.shape[1]:
        return _NO, a.strides[0] >> 3
    return _TRANSPOSED, a.strides[1] >> 3


@separate
def product(keep: float, out: Strided, factor: float, a: Strided, b: Strided) -> None:
    """out = keep out + factor a b. With keep = 0, `out` may hold anything. It is no transpose."""
    (m, n), inner = out.shape, a.shape[1]
    if m * n * inner > _SMALL_PRODUCT:
        (a_way, a_step), (b_way, b_step), step = _layout(a), _layout(b), out.strides[0] >> 3
        _dgemm((b_way, a_way, n, m, inner, factor, b, b_step, a, a_step, keep, out, step))
        return
    for i in range(m):
        for j in range(n):
            value = 0.0
            for at in range(inner):
                value += a[i, at] * b[at, j]
            out[i, j] = factor * value + (keep * out[i, j] if keep else 0.0)


@separate
def times(scale: Strided, x: Strided, out: Strided) -> None:
    """out = scale x"""
    if scale.shape[0] == scale.shape[1]:
        product(0.0, out, 1.0, scale, x)
        return
    factors = diagonal(scale)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            out[i, j] = factors[i] * x[i, j]


@separate
def add_outer(scale: Matrix, factor: float, x: Strided, y: Strided) -> None:
    """scale += factor x y', made symmetric; or the diagonal of that."""
    p, width = scale.shape
    if width == p:
        product(1.0, scale, factor, x, y.T)
        for i in range(p):
            for j in range(i):
                scale[i, j] = scale[j, i] = 0.5 * (scale[i, j] + scale[j, i])
        return
    for j in range(x.shape[1]):
        for i in range(p):
            scale[i, 0] += factor * (x[i, j] * y[i, j])


@kernel
def sandwich(work: Vector, outer: Strided, inner: Strided, out: Matrix) -> None:
    """out = outer inner outer', for three scales."""
    half, work = take(work, out.shape)
    times(outer, inner, half)
    if out.shape[1] == 1:
        times(outer, half, out)
    else:
        times(outer, half.T, out)


@separate
def factor(work: Vector, scale: Matrix, root: Matrix, whitening: Matrix) -> bool:
    """The lower Cholesky factor and its inverse. False unless the scale is positive definite.

    One elimination turns [scale, I] into [root', whitening]. Up to a hundred columns, that is
    several times as quick as LAPACK's two calls.
    """
    (p, width), is_definite = scale.shape, True
    if width == 1:
        for i in range(p):
            is_definite &= 0.0 < scale[i, 0] < math.inf
            root[i, 0] = math.sqrt(scale[i, 0])
            whitening[i, 0] = 1.0 / root[i, 0]
        return is_definite
    # Row i has its part of root' from column i to p, and then its part of the whitening.
    rows, work = take(work, (p, 2 * p + 2 * LANES))
    clear(rows)
    for i in range(p):
        copy(scale[i], rows[i])
        rows[i, p + i] = 1.0
        inverse = 0.0
        for at in range(i, p + i + 1, 2 * LANES):
            left, right = load(rows, (i, at)), load(rows, (i, at + LANES))
            for j in range(i):
                left -= root[i, j] * load(rows, (j, at))
                right -= root[i, j] * load(rows, (j, at + LANES))
            if at == i:
                store(rows, (i, at), left)
                is_definite &= 0.0 < rows[i, i] < math.inf
                inverse = 1.0 / math.sqrt(rows[i, i])
            store(rows, (i, at), left * inverse)
            store(rows, (i, at + LANES), right * inverse)
        for j in range(p):
            root[j, i], whitening[i, j] = rows[i, j] if j >= i else 0.0, rows[i, p + j]
    return is_definite


@kernel
def log_determinant(triangle: Matrix) -> float:
    pivots, logs, running = diagonal(triangle), 0.0, 1.0
    for i in range(len(pivots)):
        running *= pivots[i]
        if not 1e-100 < running < 1e100:
            logs, running = logs + math.log(running), 1.0
    return logs + math.log(running)


@kernel
def solve(matrix: Matrix, rows: Matrix) -> bool:
    """rows = rows matrix⁻¹. It destroys the matrix, and is False unless that was definite."""
    size = len(matrix)
    if _dpotrf((_UPPER, size, matrix, size, 0)):
        return False
    return _dpotrs((_UPPER, size, len(rows), matrix, size, rows, size, 0)) == 0


@kernel
def eigen(work: Vector, matrix: Matrix, values: Vector) -> None:
    """The rising eigenvalues of a symmetric matrix, whose rows become its eigenvectors."""
    size = len(matrix)
    room, work = take(work, (8 * size,))
    _dsyev((_VECTORS, _UPPER, size, matrix, size, values, room, len(room), 0))
