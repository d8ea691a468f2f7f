"""`em-worker` as an operator meets it: options, access, signals and memory."""

import signal
import socket
import subprocess

import grpc
import pytest
import trustme
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from em_coordinator.executors.cluster import ClusterExecutor
from em_shared.errors import UnavailableError
from em_shared.wire.credentials import Credentials
from em_shared.wire.limits import MIB
from em_shared.wire.rpcs import RPCS
from em_shared.wire.v1 import worker_pb2_grpc
from tests.shared.wire.cases import bits, e_step, local_bits, pieces, request
from tests.support.workers import COMMAND, HOST, environment, is_serving, plain_channel, wait_until
from tests.worker.certificates import identity, tls_options

pytest_plugins = ["tests.support.workers"]
posix = pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs POSIX signals")


def failure(*options):
    done = subprocess.run(
        [*COMMAND, *options], capture_output=True, text=True, env=environment(), timeout=60
    )
    assert (done.returncode, done.stdout) == (2, "")
    (line,) = done.stderr.splitlines()
    return line


def refusal(address, credentials):
    with pytest.raises(UnavailableError) as caught:
        ClusterExecutor([address], credentials, wait_seconds=0)
    assert address.rpartition(":")[2] in str(caught.value)
    return str(caught.value)


def works(address, credentials):
    job, items = e_step(), pieces()
    with ClusterExecutor([address], credentials) as executor:
        return bits(executor.map(job, items)) == local_bits(job, items)


def test_a_port_that_another_worker_holds_is_a_clear_failure(shared_workers):
    line = failure("--port", str(shared_workers[0].port))
    assert f"{shared_workers[0].address}: the port is taken" in line


@pytest.mark.parametrize("option", ["--health-port", "--metrics-port"])
def test_a_taken_side_port_is_named(option):
    with socket.create_server((HOST, 0)) as holder:
        assert option in failure("--port", "0", option, str(holder.getsockname()[1]))


def test_half_of_tls_is_an_error(tmp_path):
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca")
    assert "Add --tls-cert" in failure("--port", "0", "--tls-ca", str(tmp_path / "ca"))


def test_it_says_at_start_up_who_may_call(shared_workers):
    assert "10.0.0.0/8" in shared_workers[0].events()[0]["event"]


def test_a_caller_outside_allow_is_told_how_to_get_in(start_worker):
    worker = start_worker("--allow", "127.0.0.2/32")
    message = refusal(worker.address, Credentials())
    assert "callers from 127.0.0.1" in message
    assert "--allow" in message
    assert "Refused a call." in worker.log()


def test_the_token_covers_every_call_but_health_and_is_never_logged(start_worker):
    worker = start_worker("--debug", EM_TOKEN="right-token").wait_ready()
    assert "token is missing" in refusal(worker.address, Credentials())
    assert "token is wrong" in refusal(worker.address, Credentials("other-token"))
    assert works(worker.address, Credentials("right-token"))
    assert is_serving(worker.port)
    with plain_channel(worker.port) as channel:
        stub = worker_pb2_grpc.WorkerServiceStub(channel)
        codes = {getattr(stub, rpc.name).future(rpc.request()).code() for rpc in RPCS.values()}
        assert codes == {grpc.StatusCode.UNAUTHENTICATED}
        with pytest.raises(grpc.RpcError, match="token is missing"):
            ProtoReflectionDescriptorDatabase(channel).get_services()
    assert "right-token" not in worker.log()
    assert "other-token" not in worker.log()


def test_tls_checks_the_server_by_the_name_that_was_typed(start_worker, tmp_path):
    authority = trustme.CA()
    options = tls_options(tmp_path, **identity(authority, "localhost"))
    worker = start_worker(*options, "--health-port", "0").wait_ready()
    trusting = Credentials(authority=authority.cert_pem.bytes())
    stranger = Credentials(authority=trustme.CA().cert_pem.bytes())
    assert works(f"localhost:{worker.port}", trusting)
    assert "name in the server's certificate" in refusal(worker.address, trusting)
    assert "TLS fails" in refusal(f"localhost:{worker.port}", stranger)
    assert "--tls-ca" in refusal(worker.address, Credentials())
    assert is_serving(worker.field("health_port"))
    assert all("event" in event for event in worker.events())  # gRPC's core adds no lines


def test_mutual_tls_checks_the_caller(start_worker, shared_workers, tmp_path):
    authority = trustme.CA()
    root = authority.cert_pem.bytes()
    worker = start_worker(*tls_options(tmp_path, **identity(authority, HOST), authority=root))
    member = Credentials(**identity(authority, "coordinator"), authority=root)
    outsider = Credentials(**identity(trustme.CA(), "coordinator"), authority=root)
    assert works(worker.address, member)
    assert "--tls-cert" in refusal(worker.address, outsider)
    assert "--tls-cert" in refusal(worker.address, Credentials(authority=root))
    assert "TLS" in refusal(shared_workers[0].address, member)  # never a fall-back to plain text


def long_call(worker, channel, count):
    """A call that is running when this returns. Each item takes some tens of milliseconds."""
    message = request(e_step(q=4), pieces(1, rows=5000))
    message.items.extend([message.items[0]] * (count - 1))
    future = worker_pb2_grpc.WorkerServiceStub(channel).EStep.future(message)
    wait_until(lambda: "Serving a fit." in worker.log())
    return future


@posix
def test_sigterm_lets_running_calls_finish(start_worker):
    worker = start_worker("--drain-seconds", "100").wait_ready()
    # An idle coordinator must not hold the drain up.
    with ClusterExecutor([worker.address]), plain_channel(worker.port) as channel:
        future = long_call(worker, channel, 60)
        worker.process.terminate()
        wait_until(lambda: "Stopping." in worker.log())
        assert not future.done()
        assert len(future.result().outcomes) == 60
        assert worker.process.wait(10) == 0


@posix
@pytest.mark.parametrize(
    ("name", "drain", "status"), [("SIGTERM", "0.2", 0), ("SIGINT", "100", 130)]
)
def test_a_call_does_not_keep_a_stopped_worker_alive(start_worker, name, drain, status):
    worker = start_worker("--drain-seconds", drain).wait_ready()
    with plain_channel(worker.port) as channel:
        future = long_call(worker, channel, 4000)
        worker.process.send_signal(getattr(signal, name))
        assert worker.process.wait(10) == status
        assert future.code() is not grpc.StatusCode.OK
    assert worker.events()[-1]["event"] == "Stopping."


def test_it_answers_while_it_compiles_but_is_not_serving(start_worker, tmp_path):
    worker = start_worker(NUMBA_CACHE_DIR=str(tmp_path))
    with ClusterExecutor([worker.address]) as executor:
        assert executor.slots == 1
    assert not is_serving(worker.port)


def test_memory_stays_bounded_however_much_data_passes(start_worker):
    worker, job = start_worker("--cache-mib", "16").wait_ready(), e_step()
    resident = []
    with ClusterExecutor([worker.address]) as executor:
        for seed in range(60):
            executor.map(job, pieces(2, rows=100_000, seed=seed))
            resident.append(worker.process.memory_info().rss)
    # The last 50 calls carry 230 MiB.
    assert resident[-1] - resident[9] < 80 * MIB
