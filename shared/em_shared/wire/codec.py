"""Values to protobuf messages and back, bit for bit and without pickle.

Every field of the wire is written out here, or in the service's own table, with the attribute that
it carries. So Python's names may change, and the wire's never do. A `Block` inside another value
travels as its digest; `block_to_proto` carries its content.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from enum import StrEnum
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np
from google.protobuf.message import Message as Proto
from numpy.typing import NDArray

from em_shared.block import Block, Piece
from em_shared.errors import InputError
from em_shared.families import UNREGULARISED, Constraints, Family, Parameter, Regularisation, Skew
from em_shared.forms import FORMS
from em_shared.integral import Lattice
from em_shared.mixture import Mixture
from em_shared.steps.burn_in import BurnIn, Start
from em_shared.steps.iterates import Finish
from em_shared.steps.jobs import EStep, MStep, Part, Score
from em_shared.sums import Scores, Sums
from em_shared.wire.v1 import model_pb2
from em_shared.wire.validation import check_block

Value = TypeVar("Value")
Blocks = Mapping[bytes, Block]  # by digest
Fields = dict[str, Any]  # as a message's constructor takes them

_MAX_DIMENSIONS = 3
NO_BLOCKS: Blocks = MappingProxyType({})


class MissingBlockError(LookupError):
    """A message names a block that is not at hand."""

    def __init__(self, digest: bytes) -> None:
        super().__init__(digest.hex())
        self.digest = digest


class Codec(NamedTuple):
    """How one field travels."""

    write: Callable[[Any], Any]
    read: Callable[[Any, Blocks], Any]
    may_be_absent: bool = False

    @property
    def optional(self) -> "Codec":
        return self._replace(may_be_absent=True)


Field = tuple[str, str, Codec]  # its name on the wire, and the attribute that it carries
_BY_TYPE: dict[type, Codec] = {}


def to_fields(value: object) -> Fields:
    """The fields of the message for this value."""
    fields: Fields = _BY_TYPE[type(value)].write(value)
    return fields


def from_proto(kind: type[Value], message: Proto, blocks: Blocks = NO_BLOCKS) -> Value:
    """The value that a message stands for. Only its arrays' byte counts are checked here."""
    value: Value = _BY_TYPE[kind].read(message, blocks)
    return value


def block_to_proto(block: Block) -> Fields:
    return {"digest": block.digest, **_BLOCK_CONTENT.write(block)}


def block_from_proto(message: model_pb2.Block) -> Block:
    """A block that is sound, and is what its digest says."""
    block: Block = _BLOCK_CONTENT.read(message, NO_BLOCKS)
    check_block(block)
    if block.digest != message.digest:
        raise InputError("the digest of a block does not match its content")
    return block


def written(value: object, fields: Sequence[Field]) -> Fields:
    return {
        name: codec.write(part)
        for name, attribute, codec in fields
        if (part := getattr(value, attribute)) is not None
    }


def read(message: Proto, fields: Sequence[Field], blocks: Blocks = NO_BLOCKS) -> dict[str, Any]:
    """The values by attribute."""
    return {
        attribute: None
        if codec.may_be_absent and not message.HasField(name)
        else codec.read(getattr(message, name), blocks)
        for name, attribute, codec in fields
    }


def record(kind: type, *fields: Field) -> Codec:
    """The codec of a type that travels as one message. `to_fields` knows it from here on."""
    _BY_TYPE[kind] = Codec(
        lambda value: written(value, fields),
        lambda message, blocks: kind(**read(message, fields, blocks)),
    )
    return _BY_TYPE[kind]


def choice(table: Mapping[str, Any] | type[StrEnum]) -> Codec:
    """One of a few values, by its name."""
    named = table if isinstance(table, Mapping) else {str(each): each for each in table}

    def read(name: str, _: Blocks) -> Any:
        if name not in named:
            raise InputError(f"{name[:40]!r} is not one of {', '.join(named)}")
        return named[name]

    return Codec(str, read)


def repeated(member: Codec, collect: Any = tuple, arrange: Any = list) -> Codec:
    return Codec(
        lambda values: arrange(map(member.write, values)),
        lambda values, blocks: collect(member.read(value, blocks) for value in values),
    )


def _unless(usual: Any, codec: Codec) -> Codec:
    """For a field that a release lacks: its usual value travels as nothing."""
    return Codec(
        lambda value: None if value is usual else codec.write(value),
        lambda message, blocks: codec.read(message, blocks) if message.ByteSize() else usual,
    )


def _array(element: type[np.generic]) -> Codec:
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

    return Codec(write, read)


def _block_named(digest: bytes, blocks: Blocks) -> Block:
    try:
        return blocks[digest]
    except KeyError:
        raise MissingBlockError(digest) from None


# Calling the type turns a NumPy scalar into the Python one that protobuf wants.
BOOL, INT, FLOAT, TEXT = (Codec(kind, lambda value, _: value) for kind in (bool, int, float, str))
DOUBLES, INTEGERS = _array(np.float64), _array(np.int64)
FORM = choice(FORMS)
PARAMETERS = repeated(choice(Parameter), frozenset, sorted)
_BLOCK = Codec(lambda block: block.digest, _block_named)

_BLOCK_CONTENT = record(
    Block,
    ("rows", "rows", DOUBLES),
    ("first_row", "first_row", INT),
    ("weights", "weights", DOUBLES.optional),
    ("labels", "labels", INTEGERS.optional),
)
MIXTURE = record(
    Mixture,
    ("weights", "weights", DOUBLES),
    ("mu", "mu", DOUBLES),
    ("sigma", "sigma", DOUBLES),
    ("delta", "delta", DOUBLES),
    ("nu", "nu", DOUBLES),
)
_SUMS = record(
    Sums,
    ("log_likelihood", "log_likelihood", FLOAT),
    ("variance", "variance", FLOAT),
    ("counts", "counts", DOUBLES),
    ("tails", "tails", DOUBLES),
    ("moments", "moments", DOUBLES),
)
record(Scores, ("log_joint", "log_joint", DOUBLES), ("variance", "variance", DOUBLES))
FAMILY = record(
    Family, ("name", "name", TEXT), ("skew", "skew", choice(Skew)), ("nu", "nu", FLOAT.optional)
)
_REGULARISATION = record(
    Regularisation,
    ("ridge", "ridge", DOUBLES.optional),
    ("prior_rows", "prior_rows", FLOAT),
    ("pooled", "pooled", DOUBLES.optional),
    ("floor", "floor", DOUBLES.optional),
)
CONSTRAINTS = record(
    Constraints,
    ("family", "family", FAMILY),
    ("covariance", "form", FORM),
    ("fixed", "fixed", PARAMETERS),
    ("sigma_share", "sigma_share", FLOAT),
    ("regularisation", "regularisation", _unless(UNREGULARISED, _REGULARISATION)),
)
_LATTICE = record(Lattice, ("points", "points", INT), ("seed", "seed", INT))
_OVER_ROWS = ("mixture", "mixture", MIXTURE), ("lattice", "lattice", _LATTICE)
record(EStep, *_OVER_ROWS, ("total_weight", "total_weight", FLOAT))
record(Score, *_OVER_ROWS, ("standard_error", "standard_error", FLOAT.optional))
record(
    Piece,
    ("block", "block", _BLOCK),
    ("component", "component", INT.optional),
    ("log_joint", "log_joint", DOUBLES.optional),
)
record(MStep, ("constraints", "constraints", CONSTRAINTS), ("total_count", "total_count", FLOAT))
record(Part, ("mixture", "mixture", MIXTURE), ("sums", "sums", _SUMS))
record(
    BurnIn,
    ("sample", "block", _BLOCK),
    ("constraints", "constraints", CONSTRAINTS),
    ("g", "g", INT),
    ("q", "q", INT),
    ("nu", "nu", FLOAT.optional),
    ("resolution", "resolution", DOUBLES),
    ("burn_in", "iterations", INT),
    ("accelerate", "accelerate", BOOL),
    ("lattice", "lattice", _LATTICE),
    ("compact", "compact", BOOL),
    ("regroupings", "regroupings", INT.optional),
    ("target", "target", FLOAT.optional),
    ("settled_gain", "settled_gain", FLOAT.optional),
    ("resamples", "resamples", BOOL),
)
record(Start, ("number", "number", INT), ("initial", "initial", MIXTURE.optional))
record(
    Finish,
    ("mixture", "mixture", MIXTURE.optional),
    ("sums", "sums", _SUMS.optional),
    ("failure", "failure", TEXT),
    ("e_steps", "e_steps", INT),
)
