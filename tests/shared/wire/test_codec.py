import subprocess
import sys
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import get_args, get_type_hints

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from em_shared.block import Block, Piece
from em_shared.errors import InputError
from em_shared.families import FAMILIES, Constraints, Parameter
from em_shared.forms import FORMS
from em_shared.integral import Lattice
from em_shared.mixture import Mixture
from em_shared.steps.burn_in import BurnIn, Finish
from em_shared.sums import Scores, Sums
from em_shared.wire import codec
from em_shared.wire.rpcs import RPCS
from em_shared.wire.v1 import model_pb2, worker_pb2
from tests.shared.wire.cases import bits, pieces

ROOT = Path(__file__).parents[3]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=50)

arrays = hnp.arrays(np.float64, hnp.array_shapes(max_dims=3, min_side=0, max_side=3))
floats = st.floats(allow_nan=False)
integers = st.integers(-(2**63), 2**63 - 1)
mixtures = st.builds(Mixture, arrays, arrays, arrays, arrays, arrays)
sums = st.builds(Sums, floats, floats, arrays, arrays, arrays)
constraints = st.builds(
    Constraints,
    st.sampled_from(list(FAMILIES.values())),
    st.sampled_from(list(FORMS.values())),
    st.frozensets(st.sampled_from(Parameter)),
)
blocks = st.builds(
    Block,
    hnp.arrays(np.float64, (3, 2), elements=st.floats(allow_infinity=False)),
    st.integers(0, 2**40),
    st.none() | hnp.arrays(np.float64, 3, elements=st.floats(0, 1e300)),
    st.none() | hnp.arrays(np.int64, 3, elements=st.integers(-1, 2**62)),
)


def sent(message_type, fields):
    return message_type.FromString(message_type(**fields).SerializeToString())


@seeded
@given(st.builds(Finish, st.none() | mixtures, st.none() | sums, st.text(), integers))
def test_a_result_keeps_every_bit(finish):
    message = sent(worker_pb2.Finish, codec.to_fields(finish))
    assert bits(codec.from_proto(Finish, message)) == bits(finish)


@seeded
@given(
    st.builds(
        BurnIn,
        *(blocks, constraints, integers, integers, st.none() | floats, arrays, integers),
        *(st.booleans(), st.builds(Lattice, integers, integers)),
    )
)
def test_a_job_and_its_block_keep_every_bit(job):
    block = codec.block_from_proto(sent(model_pb2.Block, codec.block_to_proto(job.block)))
    message = sent(worker_pb2.StartJob, codec.to_fields(job))
    assert bits(codec.from_proto(BurnIn, message, {block.digest: block})) == bits(job)


@seeded
@given(
    st.lists(st.sampled_from([0, 1, 2, 3, 2**31, 2**32 - 1]), max_size=5),
    st.sampled_from([0, 7, 8, 16, 24, 48]),
)
def test_an_array_is_refused_or_has_exactly_its_bytes(shape, size):
    array = {"shape": shape, "data": bytes(size)}
    try:
        scores = codec.from_proto(Scores, model_pb2.Scores(log_joint=array, variance=array))
    except InputError:
        is_ordinary = 1 <= len(shape) <= 3 and max(shape) <= 3
        assert not (is_ordinary and 8 * np.prod(shape) == size)
    else:
        assert (scores.variance.shape, scores.variance.nbytes) == (tuple(shape), size)


def test_any_layout_arrives_as_the_kernels_want_it():
    source = np.arange(12, dtype=">f8").reshape(3, 4).T[::2]
    message = sent(model_pb2.Scores, codec.to_fields(Scores(source, np.ones(2))))
    arrived = codec.from_proto(Scores, message).log_joint
    assert message.log_joint.data[8:16] == np.array(4.0, "<f8").tobytes()
    assert np.array_equal(arrived, source)
    assert arrived.flags.carray
    assert arrived.dtype.isnative


@pytest.mark.parametrize(
    "change",
    [{"first_row": 1}, {"digest": b""}, {"weights": {"shape": [20], "data": bytes(160)}}],
    ids=lambda change: next(iter(change)),
)
def test_a_block_must_match_its_digest(change):
    message = model_pb2.Block(**codec.block_to_proto(pieces()[0].block) | change)
    with pytest.raises(InputError, match="digest"):
        codec.block_from_proto(message)


def test_an_unknown_block_is_named():
    piece = pieces()[0]
    with pytest.raises(codec.MissingBlockError) as caught:
        codec.from_proto(Piece, worker_pb2.Piece(**codec.to_fields(piece)))
    assert caught.value.digest == piece.block.digest


def test_an_unknown_name_is_refused():
    message = model_pb2.Constraints(family={"skew": "none"}, covariance="banded")
    with pytest.raises(InputError, match="'banded' is not one of full"):
        codec.from_proto(Constraints, message)


def assert_same_fields(kind, descriptor):
    assert {field.name for field in fields(kind)} == set(descriptor.fields_by_name), kind
    for name, hint in get_type_hints(kind).items():
        options, field = get_args(hint) or (hint,), descriptor.fields_by_name[name]
        assert field.has_presence or type(None) not in options, name
        if is_dataclass(options[0]) and options[0] is not Block:
            assert_same_fields(options[0], field.message_type)


@pytest.mark.parametrize("rpc", RPCS.values(), ids=lambda rpc: rpc.name)
def test_the_proto_has_the_fields_of_the_dataclasses(rpc):
    request, outcome = rpc.request.DESCRIPTOR, worker_pb2.Outcome.DESCRIPTOR
    assert_same_fields(rpc.job, request.fields_by_name["job"].message_type)
    assert_same_fields(rpc.item, request.fields_by_name["items"].message_type)
    assert_same_fields(rpc.result, outcome.fields_by_name[rpc.outcome].message_type)


def test_the_stubs_are_those_of_the_proto():
    command = [sys.executable, "tools/generate_stubs.py", "--check"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
