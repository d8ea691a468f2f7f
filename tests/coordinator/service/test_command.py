"""`em-coordinator serve` and `fit --coordinator` as an operator meets them."""

import json
import os
import signal
import urllib.request

import pytest
import trustme

from em_coordinator.cli.serve import ExecutorOptions
from em_shared.errors import InputError, UnavailableError
from em_shared.wire.credentials import Credentials
from tests.coordinator.service.fits import ENDLESS, essence, locally, remotely, single
from tests.support.workers import HOST, Fitting, Service, addresses, is_serving, results
from tests.worker.certificates import identity, tls_options

pytest_plugins = ["tests.support.workers"]


def test_a_client_writes_the_files_of_a_local_fit(shared_workers, keep, tmp_path):
    options = "--example", "faithful", "-g", "1-2", "--family", "t,skew-t", "--starts", 2
    local = keep(Fitting(tmp_path / "local", *options))
    service = keep(Service("--workers", ",".join(addresses(shared_workers)), "--metrics-port", 0))
    where = "--coordinator", service.address, "--workers", f"{HOST}:1"
    remote = keep(Fitting(tmp_path / "remote", *options, *where))
    local.ends_with(0)
    remote.ends_with(0)
    assert results(tmp_path / "remote") == results(tmp_path / "local")
    assert "--workers is not used" in remote.log()

    record = json.loads((tmp_path / "remote" / "model.json").read_bytes())["fit"]["workers"]
    assert [each["address"] for each in record] == addresses(shared_workers)
    assert all(type(each["items"]) is int for each in record)
    fit_id = remote.field("fit_id")
    assert service.field("fit_id") == fit_id
    assert any(fit_id in worker.log() for worker in shared_workers)
    assert is_serving(service.port)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{HOST}:{service.field('metrics_port')}/metrics") as page:
        assert 'em_fits_total{outcome="fitted"} 1.0' in page.read().decode()


def test_one_token_and_one_certificate_serve_both_roles(start_worker, keep, tmp_path):
    authority = trustme.CA()
    root = authority.cert_pem.bytes()
    options = tls_options(tmp_path, **identity(authority, HOST), authority=root)
    worker = start_worker(*options, EM_TOKEN="sesame")
    service = keep(Service(*options, "--workers", worker.address, EM_TOKEN="sesame"))
    tls = {**identity(authority, "user"), "authority": root}
    assert essence(remotely(service, credentials=Credentials("sesame", **tls))) == essence(
        locally()
    )
    for credentials, words in (
        (Credentials("wrong", **tls), "The token is wrong"),
        (Credentials("sesame", authority=root), "--tls-cert"),
        (Credentials("sesame"), "TLS"),
    ):
        with pytest.raises(UnavailableError, match=words):
            remotely(service, credentials=credentials)
    assert "sesame" not in service.log()


def test_tls_for_callers_never_means_plain_text_to_workers_unasked(shared_workers, tmp_path):
    authority = trustme.CA()
    own, workers = Credentials(**identity(authority, HOST)), shared_workers[0].address
    with pytest.raises(InputError, match=r"--workers-ca .* or --plain-workers"):
        ExecutorOptions(workers).opener(own)
    with pytest.raises(InputError, match="contradict"):
        ExecutorOptions(workers, workers_ca=tmp_path, plain_workers=True).opener(own)
    with pytest.raises(InputError, match="Add --workers"):
        ExecutorOptions(plain_workers=True).opener(own)
    authority.cert_pem.write_to_path(tmp_path / "ca")
    with pytest.raises(UnavailableError, match="TLS"):
        ExecutorOptions(workers, 0, workers_ca=tmp_path / "ca").opener(own)("test")
    with ExecutorOptions(workers, plain_workers=True).opener(own)("test") as executor:
        assert executor.slots == 1


@pytest.mark.parametrize("workers", ["", "host:port"])
def test_a_bad_list_of_workers_is_an_error_at_start_up(workers):
    with pytest.raises(InputError, match="is not an address"):
        ExecutorOptions(workers).opener(Credentials())


def test_a_caller_outside_allow_is_told_how_to_get_in(keep):
    service = keep(Service("--allow", "10.0.0.0/8", "--workers", f"{HOST}:1"))
    with pytest.raises(UnavailableError, match="--allow CIDR"):
        remotely(service, wait=600)
    assert "Accepting callers from 10.0.0.0/8" in service.log()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_it_fits_on_its_own_threads_and_drains_on_sigterm(keep):
    service = keep(Service("--threads", 2, "--drain-seconds", 300)).wait_ready()
    settings = single(tol=0, max_iter=400)

    def stop(progress):
        if progress.stage == "compile":
            service.process.send_signal(signal.SIGTERM)

    assert essence(remotely(service, settings=settings, watch=stop)) == essence(
        locally(settings=settings)
    )
    service.ends_with(0, 20)
    with pytest.raises(UnavailableError, match="refused"):
        remotely(service, settings=ENDLESS)
