"""Numba's compiler, cut down to what the kernels need. That halves the time to compile them."""

import gc
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils, compiler, lowering, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.registry import cpu_target
from numba.np.arrayobj import populate_array


def machine_code(function: Any, signature: Any, from_python: bool) -> Any:
    library = _MachineCode(cpu_target.target_context.codegen(), function.__name__)
    library.enable_object_caching()
    options = {"release_gil": True, "no_cpython_wrapper": not from_python}
    collects = gc.isenabled()
    gc.disable()  # Numba makes millions of objects, and searching them takes long.
    try:
        return _compile(function, signature.args, signature.return_type, library, options)
    finally:
        if collects:
            gc.enable()


def translation(function: Any, arguments: tuple[Any, ...], inline: bool) -> Any:
    """LLVM code that is only ever linked into other code."""
    library = _Translation(cpu_target.target_context.codegen(), function.__name__)
    options = {"no_compile": True, "no_cpython_wrapper": True, "forceinline": inline}
    return _compile(function, arguments, None, library, options)


def _compile(
    function: Any, arguments: Any, result: Any, library: Any, more: dict[str, bool]
) -> Any:
    flags = compiler.Flags()
    # Python's error model would test every division.
    for name, value in dict(nrt=False, error_model="numpy", no_cfunc_wrapper=True, **more).items():
        setattr(flags, name, value)
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(
        *contexts, function, arguments, result, flags, {}, library, _Compiler
    )


def view(context: Any, builder: Any, kind: Any, data: Any, shape: Any, strides: Any = None) -> Any:
    """LLVM code for an array at this address; in C order unless it has strides, in bytes."""
    array, item = context.make_array(kind)(context, builder), context.get_constant(types.intp, 8)
    if strides is None:
        strides = [item]
        for size in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
    pointer = builder.bitcast(data, array.data.type)
    populate_array(array, pointer, shape, strides, item, None)
    return array._getvalue()


class _MachineCode(JITCodeLibrary):  # type: ignore[misc]
    """Optimised once. Numba's earlier rounds serve its reference counts, and we have none."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = binding.Linkage.internal
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Translation(_MachineCode):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Lower(lowering.Lower):  # type: ignore[misc]
    """Indexing by whole numbers, with no test for a negative one."""

    def lower_getitem(
        self, kind: Any, expression: Any, array: Any, index: Any, signature: Any
    ) -> Any:
        if (found := self._address(array, index)) is None:
            return super().lower_getitem(kind, expression, array, index, signature)
        pointer, shape, strides = found
        if shape:
            return view(self.context, self.builder, kind, pointer, shape, strides)
        return self.context.cast(
            self.builder, self.builder.load(pointer), signature.return_type, kind
        )

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (found := self._address(array, index)) is None or found[1]:
            return super().lower_setitem(array, index, value, signature)
        return self.builder.store(self._cast_var(value, signature.args[0].dtype), found[0])

    def _address(self, array: Any, index: Any) -> tuple[Any, list[Any], list[Any]] | None:
        """Where the item begins, with its shape and strides; None for other kinds of indexing."""
        kind, index_kind = self.typeof(array.name), types.unliteral(self.typeof(index.name))
        is_tuple = isinstance(index_kind, types.BaseTuple)
        if not isinstance(kind, types.Array) or {*(index_kind if is_tuple else [index_kind])} != {
            types.intp
        }:
            return None
        builder, value = self.builder, self.loadvar(index.name)
        fields = self.context.make_array(kind)(self.context, builder, self.loadvar(array.name))
        indices = cgutils.unpack_tuple(builder, value) if is_tuple else [value]
        shape, strides = (
            cgutils.unpack_tuple(builder, each) for each in (fields.shape, fields.strides)
        )
        zeros = [indices[0].type(0)] * (kind.ndim - len(indices))
        pointer = cgutils.get_item_pointer2(
            self.context, builder, fields.data, shape, strides, kind.layout, indices + zeros
        )
        return pointer, shape[len(indices) :], strides[len(indices) :]

    def incref(self, kind: Any, value: Any) -> None:
        pass

    def decref(self, kind: Any, value: Any) -> None:
        pass

    def delvar(self, name: str) -> None:
        """Numba would fill the variable with zeros, for the sake of its reference counts."""


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.BaseNativeLowering):  # type: ignore[misc]
    _name = "em_shared_lowering"
    lowering_class = _Lower


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        passes = PassManager("kernel")
        for each in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.GenericRewrites,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.IRLegalization,
            typed_passes.AnnotateTypes,
            _Lowering,
            typed_passes.NoPythonBackend,
        ):
            passes.add_pass(each, each.name())
        passes.finalize()
        return [passes]
