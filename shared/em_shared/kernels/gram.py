"""The two matrix products of the E-step, blocked so that their sums stay in registers."""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from em_shared.arrays import Array
from em_shared.kernels.compiling import Matrix, Vector, kernel, separate
from em_shared.kernels.lanes import LANES, lane_total, load, splat, store, total

GRAM_ROWS = 3
_WHITEN_ROWS = 4
_REGISTER = ir.VectorType(ir.DoubleType(), LANES // 2)


@kernel
def whiten(columns: Matrix, mu: Vector, matrix: Matrix, width: int, out: Matrix) -> None:
    """out = matrix (columns - mu), for a lower triangular matrix."""
    odd = len(mu) % _WHITEN_ROWS
    for i in range(odd):
        for at in range(0, width, LANES):
            z0 = splat(0.0)
            for j in range(i + 1):
                z0 += (load(columns, (j, at)) - mu[j]) * matrix[i, j]
            store(out, (i, at), z0)
    for i in range(odd, len(mu), _WHITEN_ROWS):
        m0, m1, m2, m3 = matrix[i], matrix[i + 1], matrix[i + 2], matrix[i + 3]
        for at in range(0, width, LANES):
            z0 = z1 = z2 = z3 = splat(0.0)
            for j in range(i + 2):
                r = load(columns, (j, at)) - mu[j]
                z0, z1, z2, z3 = z0 + r * m0[j], z1 + r * m1[j], z2 + r * m2[j], z3 + r * m3[j]
            r, last = load(columns, (i + 2, at)) - mu[i + 2], load(columns, (i + 3, at)) - mu[i + 3]
            store(out, (i, at), z0)
            store(out, (i + 1, at), z1)
            store(out, (i + 2, at), z2 + r * m2[i + 2])
            store(out, (i + 3, at), z3 + r * m3[i + 2] + last * m3[i + 3])


def _gram_block(_: Any, x: Any, out: Any, i: Any, j: Any, width: Any, anchor: Any) -> Any:
    """In LLVM's own terms, since nine sums as wide as Lanes would not fit in 16 registers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def address(which: int, row: Any, column: Any) -> Any:
            kind = signature.args[which]
            array = context.make_array(kind)(context, builder, values[which])
            return cgutils.get_item_pointer(context, builder, kind, array, [row, column])

        def register(row: Any, at: Any) -> Any:
            pointer = builder.bitcast(address(0, row, at), _REGISTER.as_pointer())
            return builder.load(pointer, align=8, typ=_REGISTER)

        rows, columns = (
            [builder.add(first, first.type(step)) for step in range(GRAM_ROWS)]
            for first in values[2:4]
        )
        anchors, stop = _REGISTER(ir.Undefined), values[4]
        for lane in range(_REGISTER.count):
            anchors = builder.insert_element(anchors, values[5], ir.IntType(32)(lane))
        sums = [[cgutils.alloca_once_value(builder, anchors) for _ in columns] for _ in rows]
        step = stop.type(_REGISTER.count)
        with cgutils.for_range_slice(builder, stop.type(0), stop, step) as (at, _):
            right = [register(column, at) for column in columns]
            for row, line in zip(rows, sums, strict=True):
                left = register(row, at)
                for other, cell in zip(right, line, strict=True):
                    term = builder.fmul(left, other, flags=("contract",))
                    builder.store(builder.fadd(builder.load(cell), term, flags=("contract",)), cell)
        for row, line in zip(rows, sums, strict=True):
            for column, cell in zip(columns, line, strict=True):
                value = lane_total(builder, builder.fsub(builder.load(cell), anchors))
                target = address(1, row, column)
                builder.store(builder.fadd(builder.load(target), value), target)
        return context.get_dummy_value()

    return types.none(x, out, types.intp, types.intp, types.intp, types.float64), lower


_add_block = cast("Callable[[Array, Array, int, int, int, float], None]", intrinsic(_gram_block))


@separate
def add_gram(x: Matrix, width: int, anchor: float, out: Matrix) -> None:
    """out[i, j] += x[i] · x[j], at least for i >= j. The size of `out` divides by GRAM_ROWS.

    Every sum starts at `anchor`, which rounds each product to a multiple of the anchor's ulp.
    """
    for i in range(0, len(out), GRAM_ROWS):
        for j in range(0, i + 1, GRAM_ROWS):
            _add_block(x, out, i, j, width, anchor)


@separate
def add_gram_edge(x: Matrix, width: int, anchor: float, out: Matrix) -> None:
    """The same for the first few columns alone, and then the diagonal as a last column."""
    last = out.shape[1] - 1
    for i in range(len(out)):
        for j in range(last + 1):
            other, value = i if j == last else j, splat(anchor)
            for at in range(0, width, LANES):
                value += load(x, (i, at)) * load(x, (other, at))
            out[i, j] += total(value - anchor)
