"""How Python functions become kernels, in as little time as Numba allows.

Numba would optimise and assemble a function once for itself, again inside each caller, and all that
again for each constant argument. Here an inner kernel is only translated, and becomes machine code
as part of an entry. Entries call one another through a table of addresses, so each is compiled
once, and only if some fit reaches it.

Kernels run without the GIL and without Numba's runtime: they cannot allocate, and check no bounds.
An index never counts from the end. Numba mistranslates assignment expressions, so they use none.
"""

import ctypes
import inspect
import logging
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import (
    Annotated,
    Any,
    Generic,
    ParamSpec,
    TypeVar,
    cast,
    get_args,
    get_origin,
    get_type_hints,
)

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from em_shared.arrays import Array, Integers
from em_shared.errors import InputError
from em_shared.kernels import pipeline
from em_shared.kernels.cache import CacheFile, digest

Function = TypeVar("Function", bound=Callable[..., Any])
Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

# An entry is compiled for the types that its annotations name, and takes them on trust.
Vector = Annotated[Array, types.float64[::1]]
Matrix = Annotated[Array, types.float64[:, ::1]]
Stack = Annotated[Array, types.float64[:, :, ::1]]
Stacks = Annotated[Array, types.float64[:, :, :, ::1]]
Strided = Annotated[Array, types.float64[:, :]]  # a matrix, or a part or the transpose of one
Indices = Annotated[Integers, types.int64[::1]]

_log = logging.getLogger("em_shared.kernels")
_PLAIN = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}
_QUIET_SECONDS = 30.0  # one notice covers the entries that are compiled this soon after each other


def kernel(function: Function) -> Function:
    """Let kernels call this function. In Python it stays as it is."""
    return _inner(function, inline=False)


def inline(function: Function) -> Function:
    """A small kernel that becomes part of its caller's loop."""
    return _inner(function, inline=True)


class _NotLoaded(Exception):
    """A kernel called the entry of this name, whose address is not yet in the table."""


class Entry(Generic[Parameters, Result]):
    """A kernel that Python and other kernels call. It is compiled on first use, and cached.

    When it reaches another that is not loaded, that one is loaded and the call is made again. So an
    entry that Python calls must be able to start over.
    """

    _named: dict[str, "Entry[..., Any]"] = {}  # noqa: RUF012
    _last_compiled = -_QUIET_SECONDS

    def __init__(self, function: Callable[Parameters, Result], from_python: bool = True) -> None:
        self._from_python = from_python
        self._function, self._name = function, f"{function.__module__}.{function.__name__}"
        self._source = _source_of(inspect.getfile(function))
        hints = get_type_hints(function, include_extras=True)
        self._signature = _type_of(hints.pop("return"))(*map(_type_of, hints.values()))
        self._code: Callable[..., Result] | None = None
        self._address = ctypes.c_void_p()
        self._named[self._name] = self
        binding.add_symbol(self._name, ctypes.addressof(self._address))
        _declare(self, lambda _: self._signature, self._emit_call)

    def __call__(self, *arguments: Parameters.args, **_: Parameters.kwargs) -> Result:
        while True:
            try:
                return (self._code or self.load())(*arguments)
            except _NotLoaded as missing:
                self._named[missing.args[0]].load()

    @classmethod
    def load_all(cls) -> None:
        for entry in list(cls._named.values()):
            entry.load()

    def load(self) -> Callable[..., Result]:
        with global_compiler_lock:
            if self._code is None:
                self._compiled = compiled = self._cached_or_compiled()
                name = compiled.fndesc.llvm_func_name
                self._address.value = compiled.library.get_pointer_to_function(name)
                self._code = compiled.entry_point if self._from_python else self._function
            return self._code

    def _cached_or_compiled(self) -> Any:
        if numba.config.DISABLE_JIT:
            raise InputError(
                "NUMBA_DISABLE_JIT is set, but the kernels of multinode-em only run compiled. "
                "Unset it, or set it to 0."
            )
        cpu_target.target_context.refresh()  # It registers the helpers that the code links to.
        file = CacheFile(self._name, (self._source, self._signature), cpu_target.target_context)
        if (compiled := file.load()) is None:
            if time.monotonic() > Entry._last_compiled + _QUIET_SECONDS:
                # A program that has not set up logging would show nothing.
                say = _log.info if logging.getLogger().handlers else partial(print, file=sys.stderr)
                say("Compiling the kernels of multinode-em. This happens once.")
            _log.debug("Compiling %s.", self._name)
            compiled = pipeline.machine_code(self._function, self._signature, self._from_python)
            file.save(compiled)
            Entry._last_compiled = time.monotonic()
        return compiled

    def _emit_call(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, result = context.call_conv, signature.return_type
        kind = convention.get_function_type(result, signature.args)
        slot = builder.module.globals.get(self._name) or ir.GlobalVariable(
            builder.module, kind.as_pointer(), self._name
        )
        callee = builder.load(slot)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, callee)):
            convention.return_user_exc(builder, _NotLoaded, (self._name,))

        status, value = convention.call_function(builder, callee, result, signature.args, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value


def separate(function: Function) -> Function:
    """An entry for kernels alone: one that many call, or that few fits need."""
    return cast("Function", Entry(function, from_python=False))


def _inner(function: Function, inline: bool) -> Function:
    @cache
    def translated(arguments: tuple[Any, ...]) -> Any:
        return pipeline.translation(function, arguments, inline)

    def signature_for(arguments: tuple[Any, ...]) -> Any:
        hints = [*function.__annotations__.values()]
        kinds = (
            _type_of(hint) if hint in _PLAIN or get_origin(hint) is Annotated else kind
            for hint, kind in zip(hints[:-1], map(types.unliteral, arguments), strict=True)
        )
        return translated(tuple(kinds)).signature

    def emit_call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        compiled = translated(signature.args)
        context.add_linking_libs([compiled.library])
        return context.call_internal(builder, compiled.fndesc, signature, values)

    _declare(function, signature_for, emit_call)
    return function


def _declare(callee: Any, signature_for: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Teach Numba what it means to call this object."""

    class Template(AbstractTemplate):  # type: ignore[misc]
        key = staticmethod(callee)
        prefer_literal = True  # or it would try again with the constants' types widened

        def generic(self, arguments: tuple[Any, ...], _: Any) -> Any:
            return signature_for(arguments)

        def get_impl_key(self, _: Any) -> Any:
            return callee

    infer_global(callee, types.Function(Template))
    lower_builtin(callee, types.VarArg(types.Any))(emit)


@cache
def _type_of(hint: Any) -> Any:
    if hint in _PLAIN:
        return _PLAIN[hint]
    if get_origin(hint) is Annotated:
        return get_args(hint)[1]
    fields = get_type_hints(hint, include_extras=True).values()
    return types.BaseTuple.from_types([*map(_type_of, fields)], hint)


@cache
def _source_of(path: str) -> str:
    return digest(Path(path).read_bytes())
