"""`Lanes`: a Numba type for a short vector of doubles, with arithmetic on all lanes at once.

LLVM's loop vectoriser gives up on loops as long as ours, so the kernels say what they mean. The
type is LLVM's generic vector, which it lowers to whatever the processor has. Multiplies and adds
may fuse, but nothing is reassociated: range reduction and the grid of the sums rely on that.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from em_shared.arrays import Array


def _lane_count() -> int:
    """Two registers' worth, so that a chain of dependent operations has a twin to overlap."""
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return 16 if "+avx512f" in features else 8 if "+avx" in features else 4


LANES = _lane_count()

if TYPE_CHECKING:

    class Mask:
        def __and__(self, other: Mask) -> Mask: ...
        def __or__(self, other: Mask) -> Mask: ...

    class Lanes:
        def __add__(self, other: Lanes | float) -> Lanes: ...
        def __radd__(self, other: float) -> Lanes: ...
        def __sub__(self, other: Lanes | float) -> Lanes: ...
        def __rsub__(self, other: float) -> Lanes: ...
        def __mul__(self, other: Lanes | float) -> Lanes: ...
        def __rmul__(self, other: float) -> Lanes: ...
        def __truediv__(self, other: Lanes | float) -> Lanes: ...
        def __rtruediv__(self, other: float) -> Lanes: ...
        def __lt__(self, other: Lanes | float) -> Mask: ...
        def __gt__(self, other: Lanes | float) -> Mask: ...
        def __neg__(self) -> Lanes: ...
else:
    Lanes = Mask = object


class _LanesType(types.Type):  # type: ignore[misc]
    pass


class _MaskType(types.Type):  # type: ignore[misc]
    pass


_LANES, _MASK = _LanesType(f"Lanes{LANES}"), _MaskType(f"Mask{LANES}")
_I32 = ir.IntType(32)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)
_BITS = ir.VectorType(ir.IntType(1), LANES)
_FUSE = ("contract",)

register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))
register_model(_MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS))

Emit = Callable[..., Any]  # (builder, *LLVM values) → LLVM value
Function = TypeVar("Function", bound=Callable[..., Any])


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, len(picks))(picks))


def _lowering(emit: Emit) -> Emit:
    """Wrap `emit` so that it sees each plain number as a vector of copies."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def widen(value: Any, kind: Any) -> Any:
            if not isinstance(kind, types.Number):
                return value
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_DOUBLES(ir.Undefined), number, _I32(0))
            return _shuffle(builder, first, [0] * LANES)

        return emit(builder, *map(widen, values, signature.args))

    return lower


def _define(function: Callable[..., Any], arity: int, result: Any, emit: Emit) -> None:
    """Teach Numba a function of Lanes, Masks and numbers. Operators keep their other meanings."""
    ours = function.__module__ == __name__

    def choose(*kinds: Any) -> Any:
        return result if ours or _LANES in kinds or _MASK in kinds else None

    typers = [lambda a: choose(a), lambda a, b: choose(a, b), lambda a, b, c: choose(a, b, c)]
    type_callable(function)(lambda _: typers[arity - 1])
    if ours:
        lower_builtin(function, *[types.Any] * arity)(_lowering(emit))
        return
    pairs = (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)
    for kinds in [(_LanesType,)] if arity == 1 else [*pairs, (_MaskType, _MaskType)]:
        lower_builtin(function, *kinds)(_lowering(emit))


def _primitive(result: Any, emit: Emit) -> Callable[[Function], Function]:
    def define(function: Function) -> Function:
        _define(function, function.__code__.co_argcount, result, emit)
        return function

    return define


def _call(name: str) -> Emit:
    def emit(builder: Any, vector: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        full_name = f"llvm.{name}.v{LANES}f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, full_name), [vector]
        )

    return emit


def _arithmetic(name: str) -> Emit:
    return lambda builder, *vectors: getattr(builder, name)(*vectors, flags=_FUSE)


def _choose(comparison: str) -> Emit:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _reduce(combine: Emit) -> Emit:
    def emit(builder: Any, vector: Any) -> Any:
        while (half := vector.type.count // 2) > 0:
            halves = (_shuffle(builder, vector, list(range(i, i + half))) for i in (0, half))
            vector = combine(builder, *halves)
        return builder.extract_element(vector, _I32(0))

    return emit


lane_total = _reduce(lambda builder, a, b: builder.fadd(a, b))


def _on_bits(name: str, operand: int) -> Emit:
    return lambda builder, x: builder.bitcast(
        getattr(builder, name)(builder.bitcast(x, _WORDS), _WORDS([operand] * LANES)), _DOUBLES
    )


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), 2, _LANES, _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), 2, _LANES, _arithmetic(_instruction))
_define(operator.neg, 1, _LANES, _arithmetic("fneg"))
_define(operator.lt, 2, _MASK, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_define(operator.gt, 2, _MASK, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_define(operator.and_, 2, _MASK, lambda builder, a, b: builder.and_(a, b))
_define(operator.or_, 2, _MASK, lambda builder, a, b: builder.or_(a, b))

_COMPILED_ONLY = "This function exists only inside a kernel."


@_primitive(_LANES, lambda _, x: x)
def splat(x: float) -> Lanes:
    raise TypeError(_COMPILED_ONLY)


@_primitive(_LANES, lambda builder, x: builder.fadd(x, _DOUBLES([*map(float, range(LANES))])))
def count_from(start: float) -> Lanes:
    raise TypeError(_COMPILED_ONLY)


@_primitive(_LANES, lambda builder, mask, a, b: builder.select(mask, a, b))
def where(mask: Mask, a: Lanes | float, b: Lanes | float) -> Lanes:
    raise TypeError(_COMPILED_ONLY)


@_primitive(_LANES, _choose("<"))
def minimum(a: Lanes, b: Lanes | float) -> Lanes:
    """The smaller one, and b where a is NaN."""
    raise TypeError(_COMPILED_ONLY)


@_primitive(_LANES, _choose(">"))
def maximum(a: Lanes, b: Lanes | float) -> Lanes:
    """The larger one, and b where a is NaN."""
    raise TypeError(_COMPILED_ONLY)


@_primitive(_LANES, _call("sqrt"))
def sqrt(x: Lanes) -> Lanes:
    raise TypeError(_COMPILED_ONLY)


@_primitive(_LANES, _call("fabs"))
def absolute(x: Lanes) -> Lanes:
    raise TypeError(_COMPILED_ONLY)


@_primitive(_LANES, _call("floor"))
def floor(x: Lanes) -> Lanes:
    raise TypeError(_COMPILED_ONLY)


@_primitive(types.float64, lane_total)
def total(x: Lanes) -> float:
    raise TypeError(_COMPILED_ONLY)


@_primitive(types.float64, _reduce(_choose(">")))
def largest(x: Lanes) -> float:
    raise TypeError(_COMPILED_ONLY)


@_primitive(_LANES, _on_bits("or_", 1))
def with_last_bit_set(x: Lanes) -> Lanes:
    raise TypeError(_COMPILED_ONLY)


@_primitive(_LANES, _on_bits("shl", 52))
def low_bits_to_exponent(x: Lanes) -> Lanes:
    raise TypeError(_COMPILED_ONLY)


@_primitive(_LANES, lambda b, x: _on_bits("or_", 0x433 << 52)(b, _on_bits("lshr", 52)(b, x)))
def exponent_to_low_bits(x: Lanes) -> Lanes:
    """2^52 plus the biased exponent of a positive number."""
    raise TypeError(_COMPILED_ONLY)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_kinds = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    indices = [
        context.cast(builder, index, index_kind, types.intp)
        for index, index_kind in zip(
            cgutils.unpack_tuple(builder, values[1]), index_kinds, strict=True
        )
    ]
    pointer = cgutils.get_item_pointer(context, builder, kind, array, indices)
    return builder.bitcast(pointer, _DOUBLES.as_pointer())


def _load(_: Any, array: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8, typ=_DOUBLES)

    return (_LANES(array, index), lower) if array.layout == "C" else None


def _store(_: Any, array: Any, index: Any, x: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, _LANES), lower) if array.layout == "C" else None


# Each moves the LANES numbers that start at an index, along the last axis. Nothing checks bounds.
load = cast("Callable[[Array, tuple[int, ...]], Lanes]", intrinsic(_load))
store = cast("Callable[[Array, tuple[int, ...], Lanes], None]", intrinsic(_store))
