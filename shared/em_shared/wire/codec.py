"""Values to protobuf messages and back, bit for bit and without pickle.

A dataclass travels as the message whose fields have the same names, and each field's type says how
it is converted. So a new field needs a line in the dataclass, a line in the proto and no code here.
A `Block` inside another value travels as its digest; `block_to_proto` carries its content.
A message may lack a field whose default is None or (), as long as the value is left at that.
"""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from enum import StrEnum
from functools import cache, partial
from types import MappingProxyType, NoneType, UnionType
from typing import Any, NamedTuple, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from google.protobuf.message import Message
from numpy.typing import NDArray

from em_shared.arrays import Array, Integers
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.wire.v1 import model_pb2
from em_shared.wire.validation import check_block

Value = TypeVar("Value")
Blocks = Mapping[bytes, Block]  # by digest
Fields = dict[str, Any]  # as a message's constructor takes them

_MAX_DIMENSIONS = 3
_NO_BLOCKS: Blocks = MappingProxyType({})


class MissingBlockError(LookupError):
    """A message names a block that is not at hand."""

    def __init__(self, digest: bytes) -> None:
        super().__init__(digest.hex())
        self.digest = digest


def to_fields(value: object, kind: Any = None) -> Fields:
    """The fields of the message for this dataclass, or for an array of this kind."""
    written: Fields = _form(kind or type(value)).write(value)
    return written


def from_proto(kind: type[Value], message: Message, blocks: Blocks = _NO_BLOCKS) -> Value:
    """The dataclass that a message stands for. Only its arrays' byte counts are checked here."""
    value: Value = _form(kind).read(message, blocks)
    return value


def block_to_proto(block: Block) -> Fields:
    return {"digest": block.digest, **_BLOCK_CONTENT.write(block)}


def block_from_proto(message: model_pb2.Block) -> Block:
    """A block that is sound, and is what its digest says."""
    block: Block = _BLOCK_CONTENT.read(message, _NO_BLOCKS)
    check_block(block)
    if block.digest != message.digest:
        raise InputError("the digest of a block does not match its content")
    return block


class _Form(NamedTuple):
    write: Callable[[Any], Any]
    read: Callable[[Any, Blocks], Any]


def _form(kind: Any) -> _Form:
    if kind not in _FORMS:
        _FORMS[kind] = _derived_form(kind)
    return _FORMS[kind]


def _derived_form(kind: Any) -> _Form:
    if get_origin(kind) is frozenset:
        return _collection_form(_form(*get_args(kind)), frozenset, sorted)
    if get_origin(kind) in (tuple, list):
        return _collection_form(_form(get_args(kind)[0]), get_origin(kind), list)
    if is_dataclass(kind):
        return _record_form(kind)
    if issubclass(kind, StrEnum):
        return _name_form(kind)
    raise TypeError(f"The codec has no form for {kind}.")


def _record_form(kind: Any) -> _Form:
    hints = get_type_hints(kind)
    plan = []
    for field in fields(kind):
        hint = hints[field.name]
        optional = get_origin(hint) in (Union, UnionType)
        if optional:
            (hint,) = set(get_args(hint)) - {NoneType}
        # Found on first use, because a field that never travels need not have a form.
        plan.append((field.name, optional, cache(partial(_form, hint))))

    def write(value: object) -> Fields:
        return {
            name: form().write(part)
            for name, _, form in plan
            if not _is_nothing(part := getattr(value, name))
        }

    def read(message: Message, blocks: Blocks) -> object:
        present = message.DESCRIPTOR.fields_by_name
        return kind(
            **{
                name: None
                if optional and not (name in present and message.HasField(name))
                else form().read(getattr(message, name), blocks)
                for name, optional, form in plan
                if name in present or optional
            }
        )

    return _Form(write, read)


def _is_nothing(part: object) -> bool:
    return part is None or (isinstance(part, tuple) and not part)


def _array_form(element: type[np.generic]) -> _Form:
    on_wire = np.dtype(element).newbyteorder("<")

    def write(array: NDArray[Any]) -> Fields:
        return {"shape": array.shape, "data": np.asarray(array, on_wire).tobytes()}

    def read(message: model_pb2.Doubles | model_pb2.Integers, _: Blocks) -> NDArray[Any]:
        shape, data = message.shape[: _MAX_DIMENSIONS + 1], message.data
        if not 1 <= len(shape) <= _MAX_DIMENSIONS:
            raise InputError(f"an array is absent, or has more than {_MAX_DIMENSIONS} dimensions")
        if math.prod(shape) * on_wire.itemsize != len(data):
            raise InputError(f"an array of shape {tuple(shape)} comes with {len(data)} bytes")
        try:
            # The copy is aligned and writable. To Numba, any other array is of another type.
            return np.ndarray(shape, on_wire, data).astype(element)
        except ValueError:
            raise InputError(f"an array cannot have the shape {tuple(shape)}") from None

    return _Form(write, read)


def _name_form(kind: type[StrEnum]) -> _Form:
    def read(name: str, _: Blocks) -> StrEnum:
        try:
            return kind(name)
        except ValueError:
            raise InputError(f"{name[:40]!r} is not one of {', '.join(kind)}") from None

    return _Form(str, read)


def _collection_form(member: _Form, collect: Any, arrange: Any) -> _Form:
    return _Form(
        lambda values: arrange(map(member.write, values)),
        lambda values, blocks: collect(member.read(value, blocks) for value in values),
    )


def _block_named(digest: bytes, blocks: Blocks) -> Block:
    try:
        return blocks[digest]
    except KeyError:
        raise MissingBlockError(digest) from None


# The forms of all other types are derived from these on first use, and added.
_FORMS: dict[Any, _Form] = {
    # Calling the type turns a NumPy scalar into the Python one that protobuf wants.
    **{kind: _Form(kind, lambda value, _: value) for kind in (bool, int, float, str)},
    dict[str, float]: _Form(dict, lambda value, _: dict(value)),
    # Protobuf's own Struct would turn whole numbers into floats.
    dict[str, object]: _Form(json.dumps, lambda text, _: json.loads(text)),
    Array: _array_form(np.float64),
    Integers: _array_form(np.int64),
    Block: _Form(lambda block: block.digest, _block_named),
}
_BLOCK_CONTENT = _record_form(Block)
