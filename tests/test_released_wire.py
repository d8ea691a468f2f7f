"""The bytes that the released programs exchanged must keep their meaning.

If a test here fails, mend the code; never record the bytes again.
"""

import base64
import json
from pathlib import Path

import numpy as np
import pytest
from google.protobuf import descriptor_pool
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from em_coordinator.fitting.settings import Criterion
from em_coordinator.service.answer import AnswerReader
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.messages import in_python
from em_shared.wire.rpcs import RPCS, WORKER_SERVICE
from em_shared.wire.v1 import model_pb2
from em_shared.wire.v1.coordinator_pb2 import FitResponse
from tests.coordinator.service.fits import InProcess, clusters
from tests.support.workers import plain_channel
from tests.worker.doubles import Scripted

RELEASED = json.loads((Path(__file__).parent / "data" / "protocol-1.json").read_text())
# These tell how a fit got to its maximum, which a later version may do otherwise.
OF_THE_PATH = {"seconds", "trace", "e_steps", "race", "winner"}


def decoded(texts):
    return [base64.b64decode(text) for text in texts]


def assert_says_as_much(now, then, tolerance):
    """Each field that the release sent is there, with its value. There may be new ones."""
    if isinstance(then, model_pb2.Doubles):
        assert now.shape == then.shape
        values = np.frombuffer(now.data, "<f8"), np.frombuffer(then.data, "<f8")
        np.testing.assert_allclose(*values, rtol=tolerance, atol=tolerance)
    elif hasattr(then, "ListFields"):
        present = {field.name: value for field, value in now.ListFields()}
        for field, value in then.ListFields():
            if field.name not in OF_THE_PATH:
                sides = present[field.name], value
                for pair in zip(*sides, strict=True) if field.is_repeated else [sides]:
                    assert_says_as_much(*pair, tolerance)
    elif isinstance(then, str) and ". " in then:  # a failure may be reworded, but keeps its remedy
        assert now.endswith(then.rpartition(". ")[2])
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=tolerance, abs=tolerance)
    else:
        assert now == then


@pytest.mark.parametrize("number", range(3))
def test_the_proto_keeps_every_released_name_number_and_type(number):
    then = FileDescriptorProto.FromString(decoded(RELEASED["protos"])[number])
    now = FileDescriptorProto.FromString(
        descriptor_pool.Default().FindFileByName(then.name).serialized_pb
    )

    def members(file):
        found = set()
        for message in file.message_type:
            for field in message.field:
                form = field.number, field.type, field.type_name, field.label
                found.add((message.name, field.name, *form))
            found |= {(message.name, v.name, v.number) for e in message.enum_type for v in e.value}
        return found | {(s.name, m.SerializeToString()) for s in file.service for m in s.method}

    assert members(then)
    assert members(then) - members(now) == set()


@pytest.mark.parametrize("name", RELEASED["worker"])
def test_a_worker_answers_a_released_coordinator(name):
    (rpc,) = (each for each in RPCS.values() if each.name == name)
    request, response = decoded(RELEASED["worker"][name].values())
    with Scripted() as worker, plain_channel(worker.server.address.port) as channel:
        answer = channel.unary_unary(f"/{WORKER_SERVICE}/{name}")(request, timeout=300)
    assert_says_as_much(*map(rpc.response.FromString, (answer, response)), 1e-7)


@pytest.mark.parametrize("name", RELEASED["service"])
def test_the_service_answers_a_released_client(name):
    requests, responses = map(decoded, RELEASED["service"][name].values())
    with InProcess() as service, plain_channel(service.port) as channel:
        call = channel.stream_stream("/multinode_em.v1.CoordinatorService/Fit")
        answers = [*map(FitResponse.FromString, call(iter(requests), timeout=300))]
    answers = [each for each in answers if not each.HasField("progress")]
    for now, then in zip(answers, map(FitResponse.FromString, responses), strict=True):
        assert_says_as_much(now, then, 1e-3)  # the fit's own tol


def test_the_client_reads_a_released_service():
    def answer(name):
        reader = AnswerReader(Block(clusters(40)), Criterion.BIC)
        responses = map(FitResponse.FromString, decoded(RELEASED["service"][name]["responses"]))
        return [*map(reader.add, responses)][-1]

    names = [each.name for each in answer("search").result.candidates]
    assert names == ["g2-normal-tied", "g2-normal-diag"]
    best = answer("partition").result.best
    (scored,) = best.scored
    assert scored.posterior.shape == (40, 2)
    assert scored.log_density.sum() == pytest.approx(best.log_likelihood)
    error = answer("refusal").error
    assert isinstance(error, InputError)
    assert in_python(error.message).endswith("too few for 41 components. Lower n_components.")
