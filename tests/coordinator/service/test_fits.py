"""A search on the service is a local one: the same bits, errors and end on an interrupt."""

import logging
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, replace

import numpy as np
import pytest

from em_coordinator.executors.cluster import ClusterExecutor
from em_coordinator.fitting.result import Interrupted
from em_coordinator.fitting.settings import Criterion, Settings, Split, Stop
from em_coordinator.service import running_fit, servicer, upload
from em_shared.block import Block
from em_shared.errors import EmError, UnavailableError
from em_shared.families import FAMILIES, Parameter
from em_shared.forms import FORMS
from em_shared.steps.iterates import StopReason
from em_shared.wire.credentials import Credentials
from tests.coordinator.service.fits import (
    DATA,
    ENDLESS,
    InProcess,
    clusters,
    essence,
    locally,
    remotely,
    single,
)
from tests.support.workers import HOST, wait_until
from tests.worker.doubles import Scripted, hang

pytest_plugins = ["tests.support.workers"]

HALVES = np.arange(len(DATA)) % 2
SEVERAL = FAMILIES["normal"], FAMILIES["skew-t"]
UPWARD = replace(single("normal", g=1), components=())


@pytest.fixture(scope="module")
def service():
    with InProcess() as service:
        yield service


def with_holes():
    rows = DATA.rows.copy()
    rows[::7, 0] = np.nan
    labels = np.where(np.arange(len(rows)) < 9, HALVES, -1)
    return Block(rows, 0, 1.0 + HALVES, labels)


CASES = {
    "plain": lambda: (DATA, single()),
    "sampled": lambda: (Block(clusters(60, 4), 5), single("cfust", g=1, max_iter=2, points=16)),
    "holes, weights and labels": lambda: (with_holes(), single()),
    "weights of zero": lambda: (Block(DATA.rows, 0, np.arange(len(DATA)) % 3.0), single()),
    "partition": lambda: (DATA, single(blocks=6, split=Split.COMPONENTS), HALVES),
    "start": lambda: (DATA, single(init=locally().best.mixture, fixed=frozenset({Parameter.MU}))),
    "upward": lambda: (DATA, UPWARD),
    "search with a failure": lambda: (
        DATA,
        Settings((1, 2, 300), SEVERAL, (FORMS["diag"],), (), Criterion.ICL, starts=2, max_iter=10),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_result_has_the_bits_of_a_local_one(service, name, monkeypatch):
    monkeypatch.setattr(upload, "_CHUNK_BYTES", 1000)
    case = CASES[name]()
    assert essence(remotely(service, *case)) == essence(locally(*case))


def test_every_setting_travels():
    changed = Settings(
        (),
        (*SEVERAL, FAMILIES["cfusn"]),
        (FORMS["tied"],),
        (1, 2),
        Criterion.AIC,
        upward_from=2,
        ridge=(0.1, 0.2),
        prior=3.0,
        nu=5.0,
        fixed=frozenset({Parameter.NU}),
        starts=3,
        burn_in=4,
        seed=5,
        max_iter=6,
        tol=0.7,
        stop=Stop.PARAMETERS,
        accelerate=False,
        points=16,
        blocks=8,
        split=Split.COMPONENTS,
    )
    started = single(init=locally().best.mixture, q=1, upward_from=2)  # a start rules out a search
    rising = Settings(q_rises=True)
    for settings in changed, started, rising:
        request = upload.order_request(upload.Order("test", ("a", "b"), 9, settings))
        assert essence(upload.read_order(request, 1000).settings) == essence(settings)
    for field in fields(Settings):
        assert any(
            getattr(each, field.name) != field.default for each in (changed, started, rising)
        )


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        (Block(np.column_stack([DATA.rows[:, 0], np.ones(len(DATA))])), single()),
        (Block(DATA.rows * [1, 1e200]), single()),
    ],
    ids=["a constant column", "no valid start"],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the second case overflows
def test_a_failure_has_the_class_and_the_words_of_a_local_one(service, data, settings):
    with pytest.raises(EmError) as local:
        locally(data, settings)
    with pytest.raises(local.type) as remote:
        remotely(service, data, settings)
    assert str(remote.value) == str(local.value)


def test_progress_comes_back_and_both_sides_log_one_fit_id(service, caplog):
    caplog.set_level(logging.INFO, "em_coordinator")
    seen = []
    best = remotely(service, watch=seen.append).best
    assert {progress.stage for progress in seen} == set(best.seconds)
    assert best.trace[-1] in [progress.log_likelihood for progress in seen]
    sides = {r.name for r in caplog.records if getattr(r, "fit_id", "") == service.begun[-1]}
    assert sides == {"em_coordinator.service.client", "em_coordinator.service.servicer"}


def interrupt_at(stage, iteration=0):
    def watch(progress):
        if progress.stage == stage and progress.iteration >= iteration:
            raise KeyboardInterrupt

    return watch


def test_an_interrupt_brings_the_best_model_so_far(service):
    with pytest.raises(Interrupted) as caught:
        remotely(service, settings=ENDLESS, watch=interrupt_at("em", 1))
    best = caught.value.result.best
    assert best.reason is StopReason.INTERRUPTED
    assert best.log_likelihood == best.trace[-1] > best.trace[0]
    wait_until(lambda: not service.queue.running)


def test_an_interrupt_cancels_a_call_that_hangs_on_a_worker(keep):
    ended = []
    worker = keep(Scripted(lambda *call: ended.append(hang(*call))))
    service = keep(InProcess(executor=lambda: ClusterExecutor([worker.address], Credentials())))

    def watch(_):
        wait_until(lambda: worker.calls)
        raise KeyboardInterrupt

    with pytest.raises(Interrupted) as caught:
        remotely(service, watch=watch)
    assert caught.value.result is None
    wait_until(lambda: ended and not service.queue.running)


def test_a_client_that_leaves_cancels_its_fit(service):
    with pytest.raises(ZeroDivisionError):
        remotely(service, settings=ENDLESS, watch=lambda _: 1 / 0)
    wait_until(lambda: not service.queue.running)


def test_the_queue_is_bounded_and_keeps_its_order(keep, caplog):
    caplog.set_level(logging.INFO, "em_coordinator")
    pool = keep(ThreadPoolExecutor(4))
    service = keep(InProcess(max_fits=1, max_queue=2))
    service.go.clear()
    fits = []
    for count in 1, 2, 3:
        fits.append(pool.submit(remotely, service))
        wait_until(lambda count=count: caplog.text.count("Accepted a fit") == count)
    with pytest.raises(UnavailableError, match="queue is full, with 1 running and 2 waiting"):
        remotely(service)
    fits.append(pool.submit(remotely, service, wait=60))
    wait_until(lambda: "Waiting up to 60 s" in caplog.text)
    assert len(service.begun) == 1
    service.go.set()
    assert [essence(fit.result(60)) for fit in fits] == [essence(locally())] * 4
    assert service.begun == [r.fit_id for r in caplog.records if r.msg == "Accepted a fit."]
    assert "number 2 in the queue" in caplog.text


def test_a_search_upward_ends_at_the_limit_of_candidates(service, monkeypatch):
    monkeypatch.setattr(running_fit, "MAX_CANDIDATES", 1)
    first, second = remotely(service, settings=UPWARD).candidates
    assert not first.failure
    assert "at most 1 candidates" in second.failure


def test_what_is_down_is_named(keep):
    holder = keep(socket.socket())
    holder.bind((HOST, 0))
    closed = f"{HOST}:{holder.getsockname()[1]}"
    with pytest.raises(UnavailableError, match=f"coordinator {closed} cannot be used.*refused"):
        remotely(closed)
    service = keep(InProcess(executor=lambda: ClusterExecutor([closed], Credentials(), 0)))
    with pytest.raises(UnavailableError, match=f"No worker can be used.\n  {closed}: .*refused"):
        remotely(service)
    with pytest.raises(UnavailableError, match="another kind of server"):
        remotely(keep(Scripted()), wait=600)


def test_a_service_that_stops_midway_is_named(keep):
    service = keep(InProcess())
    with pytest.raises(UnavailableError, match=f"{service.address} did not finish the fit"):
        remotely(service, settings=ENDLESS, watch=lambda _: service.server.stop(0), wait=600)


@pytest.mark.parametrize("lost", ["candidate", "scored", "choice"])
def test_an_answer_with_a_part_missing_is_refused(service, lost, monkeypatch):
    whole = servicer.answer_responses

    def damaged(*answer):
        for response in whole(*answer):
            if response.HasField("scored") and lost == "scored":
                response.scored.variance.shape[0] -= 1
                response.scored.variance.data = response.scored.variance.data[8:]
                yield response
            elif not response.HasField(lost):
                yield response

    monkeypatch.setattr(servicer, "answer_responses", damaged)
    with pytest.raises(UnavailableError, match="is unsound"):
        remotely(service)
