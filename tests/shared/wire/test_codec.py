import subprocess
import sys
from dataclasses import MISSING, fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from google.protobuf.message_factory import GetMessageClass
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from em_shared.block import Block, Piece
from em_shared.errors import InputError
from em_shared.families import FAMILIES, UNREGULARISED, Constraints, Parameter, Regularisation
from em_shared.forms import FORMS
from em_shared.integral import Lattice
from em_shared.mixture import Mixture
from em_shared.steps.burn_in import BurnIn, Start
from em_shared.steps.iterates import Finish
from em_shared.steps.jobs import EStep, MStep, Part, Score
from em_shared.sums import Scores, Sums
from em_shared.wire import codec
from em_shared.wire.rpcs import RPCS, protocol_for
from em_shared.wire.v1 import model_pb2, worker_pb2
from tests.shared.wire.cases import KINDS, bits, case, mixture, pieces, regularised_case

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
    floats,
    st.builds(Regularisation, *(st.none() | arrays, st.floats(0)), *[st.none() | arrays] * 2),
)
blocks = st.builds(
    Block,
    hnp.arrays(np.float64, (3, 2), elements=st.floats(allow_infinity=False)).filter(
        lambda rows: not np.isnan(rows).all(axis=1).any()
    ),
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
        *(st.booleans(), st.none() | integers, st.none() | floats),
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


def filled(kind):
    """A value in which no field is absent, empty, zero or equal to another of its type."""
    parameters, block = mixture(), replace(pieces()[0].block, first_row=7)
    family = FAMILIES["cauchy"]
    extra = Regularisation(np.full(3, 0.1), 7.5, np.eye(3), np.full(3, 0.2))
    rules = Constraints(family, FORMS["tied"], frozenset({Parameter.MU}), 0.25, extra)
    lattice, totals = Lattice(32, 5), Sums(1.5, 2.5, np.ones(2), np.zeros(2), np.ones((2, 6, 6)))
    values = (
        EStep(parameters, lattice, 3.5),
        Score(parameters, lattice, 0.5),
        MStep(rules, 4.5),
        BurnIn(block, rules, 2, 3, 6.5, np.ones(3), 4, True, lattice, True, 11, -8.5, 0.125, True),
        Piece(block, 1, np.ones((20, 2))),
        Part(parameters, totals),
        Start(9, parameters),
        totals,
        Scores(np.ones((20, 2)), np.ones(20)),
        parameters,
        Finish(parameters, totals, "why", 8),
    )
    return {type(value): value for value in values}[kind], {block.digest: block}


def unset(message):
    present = {field.name: value for field, value in message.ListFields()}
    for field in message.DESCRIPTOR.fields:
        if field.name not in present:
            yield field.full_name
        elif field.message_type:
            yield from unset(present[field.name])


def assert_is_filled(value):
    """So that a field which is added to a class must be added to `filled`, and then travel."""
    for field in fields(value):
        part = getattr(value, field.name)
        assert field.default is MISSING or bits(part) != bits(field.default), field.name
        if is_dataclass(part) and not isinstance(part, Block):
            assert_is_filled(part)


@pytest.mark.parametrize("rpc", RPCS.values(), ids=lambda rpc: rpc.name)
def test_the_codec_names_every_field_of_the_proto_and_of_the_dataclasses(rpc):
    request, outcome = rpc.request.DESCRIPTOR.fields_by_name, worker_pb2.Outcome.DESCRIPTOR
    for kind, field in (
        (rpc.job, request["job"]),
        (rpc.item, request["items"]),
        (rpc.result, outcome.fields_by_name[rpc.outcome]),
    ):
        value, known = filled(kind)
        assert_is_filled(value)
        message = sent(GetMessageClass(field.message_type), codec.to_fields(value))
        assert list(unset(message)) == []
        assert bits(codec.from_proto(kind, message, known)) == bits(value)


@pytest.mark.parametrize(
    ("kind", "absent"),
    [
        (Score, {"standard_error": None}),
        (Piece, {"component": None, "log_joint": None}),
        (Start, {"initial": None}),
        (BurnIn, {"regroupings": None, "target": None}),
        (BurnIn, {"regroupings": 0, "target": 0.0}),
    ],
)
def test_none_is_not_zero_on_the_wire(kind, absent):
    message_type = {Score: worker_pb2.ScoreJob, Piece: worker_pb2.Piece, Start: worker_pb2.Entrant}
    message_type[BurnIn] = worker_pb2.StartJob
    value, known = filled(kind)
    message = sent(message_type[kind], codec.to_fields(value := replace(value, **absent)))
    assert bits(codec.from_proto(kind, message, known)) == bits(value)


def test_no_regularisation_travels_as_nothing():
    message = sent(model_pb2.Constraints, codec.to_fields(Constraints(FAMILIES["t"])))
    assert not message.HasField("regularisation")
    assert codec.from_proto(Constraints, message).regularisation is UNREGULARISED


@pytest.mark.parametrize("kind", KINDS)
def test_a_request_names_the_second_protocol_only_if_it_needs_it(kind):
    assert protocol_for(*case(kind)) == 1
    job, items = regularised_case(kind, "diag")
    if kind in ("MStep", "Start"):
        assert protocol_for(*regularised_case(kind, "full")) == 2
        job = replace(job, constraints=replace(job.constraints, regularisation=UNREGULARISED))
        for name, protocol in ("tied", 1), ("VEV", 2):
            plain, its_items = case(kind)
            rules = replace(plain.constraints, form=FORMS[name])
            assert protocol_for(replace(plain, constraints=rules), its_items) == protocol
    assert protocol_for(job, items[:1]) == 2  # for its compact sigma alone


@pytest.mark.parametrize("new", [{"resamples": True}, {"settled_gain": 1e-6}])
def test_a_bootstrap_names_the_third_protocol(new):
    job, items = case("Start")
    assert protocol_for(replace(job, **new), items) == 3


def test_the_stubs_are_those_of_the_proto():
    command = [sys.executable, "tools/generate_stubs.py", "--check"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
