from concurrent.futures import ThreadPoolExecutor

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from tests.support.workers import is_serving, plain_channel

pytest_plugins = ["tests.support.workers"]


def test_watches_that_begin_while_others_end_do_not_lock_the_server(start_worker):
    worker = start_worker().wait_ready()

    def watch(stub):
        call = stub.Watch(health_pb2.HealthCheckRequest(), timeout=10)
        try:
            return next(call).status
        finally:
            call.cancel()

    with plain_channel(worker.port) as channel, ThreadPoolExecutor(4) as pool:
        grpc.channel_ready_future(channel).result(10)
        statuses = set(pool.map(watch, [health_pb2_grpc.HealthStub(channel)] * 300))
    assert statuses == {health_pb2.HealthCheckResponse.SERVING}
    assert is_serving(worker.port)
