"""Seeded mutations of sound requests, sent to every RPC of both servers, in this process."""

import math
import os
from contextlib import suppress
from dataclasses import replace

import grpc
import numpy as np
import pytest
from google.protobuf.descriptor import FieldDescriptor
from grpc_health.v1.health_pb2 import HealthCheckRequest
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest

from em_coordinator.service.servicer import COORDINATOR_SERVICE
from em_coordinator.service.upload import Order, chunk_requests, order_request
from em_shared.block import Block
from em_shared.wire.limits import MIB
from em_shared.wire.rpcs import WORKER_SERVICE
from em_shared.wire.v1 import model_pb2, worker_pb2
from tests.coordinator.service.fits import InProcess, clusters, locally, single
from tests.shared.wire.cases import KINDS, case, mixture, regularised_case, request
from tests.support.workers import is_serving, plain_channel
from tests.worker.doubles import Scripted

pytestmark = pytest.mark.filterwarnings("ignore")  # NumPy's, of overflow

ROUNDS = int(os.environ.get("EM_MUTATIONS", 150))  # for each RPC
FAIR = {"OK", "INVALID_ARGUMENT", "FAILED_PRECONDITION"}  # the last is for another protocol
NUMBERS = [0.0, -1.0, 5e-324, 1e-300, 1e-30, 1e30, 1e160, 1.7e308, -1.7e308, math.inf, math.nan]
INTEGERS = [0, 1, 2, 3, 7, -1, -2, 4097, 2**31 - 1, 2**63 - 1, -(2**63), 2**64 - 1]
TEXTS = ["", "\x00", "é" * 9000, "none", "diagonal", "column", "tied", "diag", "nu", "components"]
TEXTS += ["EVI", "VEE", "EVE", "VEV"]


def places(message):
    """Every field of the message and of those within it."""
    for field in message.DESCRIPTOR.fields:
        yield message, field
    for field, value in message.ListFields():
        for inner in () if field.message_type is None else value if field.is_repeated else [value]:
            yield from places(inner)


def pick(rng, values):
    return values[rng.integers(len(values))]


def mutate_array(array, rng):
    is_real = isinstance(array, model_pb2.Doubles)
    values = np.frombuffer(array.data, "<f8" if is_real else "<i8").reshape(array.shape).copy()
    value = pick(rng, NUMBERS if is_real else INTEGERS[:-1])
    match rng.integers(5):
        case 0:
            values.flat[rng.integers(values.size)] = value
        case 1:
            values[..., -1] = value
        case 2:
            values[...] = value
        case 3:
            values[...] = values * value
        case 4:
            values = values[: rng.integers(3)]
    array.shape[:], array.data = values.shape, values.tobytes()


def mutate_field(message, field, rng):
    value = getattr(message, field.name)
    choices = {
        FieldDescriptor.TYPE_DOUBLE: NUMBERS,
        FieldDescriptor.TYPE_STRING: TEXTS,
        FieldDescriptor.TYPE_BYTES: [b"", bytes(8), bytes(32)],
        FieldDescriptor.TYPE_BOOL: [False, True],
    }.get(field.type, INTEGERS)
    if rng.random() < 0.15:
        message.ClearField(field.name)
    elif field.is_repeated and field.message_type:
        value.add()
    elif field.is_repeated:
        value[rng.integers(len(value) + 1) :] = [pick(rng, choices)]
    elif isinstance(value, model_pb2.Doubles | model_pb2.Integers) and value.data:
        mutate_array(value, rng)
    elif field.message_type:
        value.SetInParent()
    else:
        setattr(message, field.name, pick(rng, choices))


def renamed_blocks(message, wire):
    """Give each changed block its true digest, or its content would never get past that check."""
    for block in (each for each, field in places(message) if field.name == "digest"):
        arrays = (getattr(block, name) for name in ("rows", "weights", "labels"))
        with suppress(ValueError, TypeError, OverflowError):
            rows, weights, labels = (
                np.frombuffer(array.data, kind).reshape(array.shape) if array.shape else None
                for array, kind in zip(arrays, ("<f8", "<f8", "<i8"), strict=True)
            )
            if len(block.digest) == 32 and rows is not None and rows.ndim == 2:
                digest = Block(rows, block.first_row, weights, labels).digest
                wire = wire.replace(block.digest, digest) if any(block.digest) else wire
    return wire


def mutated(sound, rng):
    """As bytes. Most are changed by field, which gets further than changed bytes do."""
    wire = bytearray(sound.SerializeToString())
    if rng.random() < 0.2 or not sound.DESCRIPTOR.fields:
        at = rng.integers(len(wire) + 1)
        wire[at : at + pick(rng, [0, 1, 1, 2, len(wire)])] = rng.bytes(rng.integers(3))
        return bytes(wire)
    message = type(sound).FromString(bytes(wire))
    for _ in range(pick(rng, [1, 1, 2, 3])):
        with suppress(ValueError, OverflowError):  # the field cannot hold that value
            mutate_field(*pick(rng, list(places(message))), rng)
    return renamed_blocks(message, message.SerializeToString())


def statuses(port, method, conversations, rounds=ROUNDS, seconds=120):
    rng, found = np.random.default_rng(0), {}
    with plain_channel(port) as channel:
        for _ in range(rounds):
            sound = pick(rng, conversations)
            messages = [each.SerializeToString() for each in sound]
            victim = rng.integers(len(sound))
            messages[victim] = mutated(sound[victim], rng)
            call = channel.stream_stream(method)(iter(messages), timeout=seconds)
            with suppress(grpc.RpcError):
                list(call)
            found.setdefault(call.code().name, set()).add(call.details())
    assert is_serving(port)
    return found


def assert_fair(found, also=()):
    assert {code: why for code, why in found.items() if code not in {*FAIR, *also}} == {}
    assert "INVALID_ARGUMENT" in found


@pytest.fixture(scope="module")
def worker():
    with Scripted(work_bytes=200 * MIB) as worker:
        worker.server.health.set_serving()
        yield worker.server.address.port


def untidy(block):
    rows, n = block.rows.copy(), len(block)
    rows[::7, 0] = np.nan
    return Block(rows, block.first_row, np.arange(n) % 3 + 1.0, np.where(np.arange(n) < 2, 1, -1))


def job_request(kind, q, is_tidy, form=None):
    job, items = regularised_case(kind, form, q) if form else case(kind, q)
    items = items[2:4] if kind == "Start" else items[:1]
    if not is_tidy and kind == "Start":
        job = replace(job, block=untidy(job.block))
    elif not is_tidy and kind != "MStep":
        items = [replace(item, block=untidy(item.block)) for item in items]
    job(items[0])  # It loads the kernel, which no call should wait for.
    return request(job, items)


@pytest.mark.parametrize("kind", KINDS)
def test_a_job(worker, kind):
    sound = [[job_request(kind, q, is_tidy)] for q in (0, 1, 2, 4) for is_tidy in (True, False)]
    assert_fair(found := statuses(worker, f"/{WORKER_SERVICE}/{kind}", sound))
    assert "OK" in found


@pytest.mark.parametrize("kind", KINDS)
def test_a_job_of_the_second_protocol(worker, kind):
    sound = [
        [job_request(kind, q, is_tidy, form)]
        for form in ("VEI", "EVI", "VVE", "EEV")
        for q, is_tidy in ((0, True), (1, False))
    ]
    assert_fair(found := statuses(worker, f"/{WORKER_SERVICE}/{kind}", sound))
    assert "OK" in found


@pytest.mark.parametrize(
    ("method", "sound"),
    [
        (f"{WORKER_SERVICE}/Describe", worker_pb2.DescribeRequest()),
        ("grpc.health.v1.Health/Check", HealthCheckRequest(service=WORKER_SERVICE)),
        ("grpc.health.v1.Health/Watch", HealthCheckRequest(service=WORKER_SERVICE)),
        (
            "grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
            ServerReflectionRequest(file_containing_symbol=WORKER_SERVICE),
        ),
    ],
)
def test_a_call_about_the_server(worker, method, sound):
    if "Watch" in method:  # a sound one never ends
        found = statuses(worker, f"/{method}", [[sound]], ROUNDS // 4, 0.03)
        found.pop("DEADLINE_EXCEEDED", None)
    else:
        found = statuses(worker, f"/{method}", [[sound]])
    assert_fair(found, also=["NOT_FOUND"] * ("Check" in method))


def test_a_fit():
    data, brief = Block(clusters(40)), {"max_iter": 2, "burn_in": 2}
    fits = [
        (data, single("t", **brief), None),
        (untidy(data), single(**brief), None),
        (data, single(init=mixture(2, 2, 1), **brief), None),
        (data, single("normal", **brief), np.arange(40) % 2),
        (data, single("t", form="VEI", ridge=(0.1, 0.2), prior=3.0, **brief), None),
        (data, replace(single("cfusn", **brief), skew_ranks=(1, 2)), None),
        (data, single("cfusn", q_rises=True, **brief), None),
    ]
    for rows, settings, _ in fits:
        locally(rows, settings)  # It loads the kernels.
    sound = [
        [order_request(Order("test", ("a", "b"), 40, settings)), *chunk_requests(rows, partition)]
        for rows, settings, partition in fits
    ]
    with InProcess(max_queue=ROUNDS, work_bytes=200 * MIB) as service:
        service.server.health.set_serving()
        found = statuses(service.port, f"/{COORDINATOR_SERVICE}/Fit", sound, seconds=1)
    assert_fair(found, also=["DEADLINE_EXCEEDED"])  # a sound order may ask for thousands of starts
    assert "OK" in found
