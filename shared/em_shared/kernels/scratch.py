"""Arrays for kernels, which cannot allocate.

Each thread has one buffer, `work`. A kernel cuts what it needs from the front and hands the rest to
those that it calls. When the buffer is too short, the call starts over with a longer one.
"""

import threading
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from em_shared.arrays import Array, Integers
from em_shared.kernels.pipeline import view

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_LINE = 8  # doubles in a cache line: a vector that straddles two costs twice
_FIRST_SIZE = 1 << 17
_KEPT_SIZE = 1 << 22  # a larger buffer is freed after each call


class _TooShort(Exception):
    pass


def _buffer(size: int) -> Array:
    memory = np.empty(size + _LINE)
    return memory[-memory.ctypes.data // 8 % _LINE :][:size]


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.work = _buffer(_FIRST_SIZE)


_THREAD = _PerThread()


def with_work(
    entry: Callable[Concatenate[Array, Parameters], Result],
    *arguments: Parameters.args,
    **keywords: Parameters.kwargs,
) -> Result:
    """Call an entry with this thread's buffer as its first argument."""
    work = _THREAD.work
    while True:
        try:
            return entry(work, *arguments, **keywords)
        except _TooShort:
            size = 2 * len(work)
        del work
        work = _buffer(size)
        if size <= _KEPT_SIZE:
            _THREAD.work = work


def _taking(element: Any) -> Any:
    def typed(_: Any, work: Any, shape: Any) -> Any:
        kind, sizes = types.Array(element, len(shape), "C"), types.UniTuple(types.intp, len(shape))

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            buffer = context.make_array(work)(context, builder, values[0])
            taken = view(
                context, builder, kind, buffer.data, cgutils.unpack_tuple(builder, values[1])
            )
            size = context.make_array(kind)(context, builder, taken).nitems
            size = builder.and_(builder.add(size, size.type(_LINE - 1)), size.type(-_LINE))
            with cgutils.if_unlikely(builder, builder.icmp_signed(">", size, buffer.nitems)):
                context.call_conv.return_user_exc(builder, _TooShort)
            rest = builder.gep(buffer.data, [size]), [builder.sub(buffer.nitems, size)]
            parts = taken, view(context, builder, work, *rest)
            return context.make_tuple(builder, signature.return_type, parts)

        return types.BaseTuple.from_types([kind, work])(work, sizes), lower

    return intrinsic(typed)


def _bytes_of(context: Any, builder: Any, kind: Any, value: Any) -> tuple[Any, Any]:
    array = context.make_array(kind)(context, builder, value)
    return array.data, builder.mul(array.nitems, array.nitems.type(8))


def _copy(_: Any, source: Any, target: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, size = _bytes_of(context, builder, source, values[0])
        end = _bytes_of(context, builder, target, values[1])[0]
        cgutils.raw_memmove(builder, end, start, size, 1)
        return context.get_dummy_value()

    return (types.none(source, target), lower) if source.layout == target.layout == "C" else None


def _clear(_: Any, array: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cgutils.memset(builder, *_bytes_of(context, builder, array, values[0]), ir.IntType(8)(0))
        return context.get_dummy_value()

    return (types.none(array), lower) if array.layout == "C" else None


def _flat(_: Any, array: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = context.make_array(array)(context, builder, values[0])
        return view(context, builder, signature.return_type, whole.data, [whole.nitems])

    return (types.float64[::1](array), lower) if array.layout == "C" else None


class _Take(Protocol[Result]):  # type: ignore[misc]
    def __call__(self, work: Array, shape: tuple[int, ...], /) -> tuple[Result, Array]:
        """An array of this shape, which holds anything, and the rest of `work`."""


take = cast("_Take[Array]", _taking(types.float64))
take_integers = cast("_Take[Integers]", _taking(types.int64))
# These take arrays in C order, of any shape. `copy` fills the start of its target.
copy = cast("Callable[[Array, Array], None]", intrinsic(_copy))
clear = cast("Callable[[Array | Integers], None]", intrinsic(_clear))
flat = cast("Callable[[Array], Array]", intrinsic(_flat))
