"""`em-coordinator fit` when it is killed, interrupted, out of disk, or loses workers."""

import json
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from em_coordinator.executors.cluster import ClusterExecutor
from em_coordinator.results.checkpoint import FILE_NAME
from em_shared.steps.burn_in import BurnIn
from em_shared.steps.jobs import EStep, MStep
from tests.coordinator.service.fits import DATA, clusters, essence, locally, single
from tests.support.cases import searched
from tests.support.workers import Fitting, addresses, results, wait_until
from tests.worker.doubles import Scripted, hang

pytest_plugins = ["tests.support.workers"]

SMALL = "--example", "faithful", "--family", "skew-t", "--starts", 2, "--tol", 0, "--max-iter", 12


class Stalling(Scripted):
    """Answers the last of some M-steps so late that a checkpoint is due, and none after it."""

    def __init__(self, m_steps):
        super().__init__(self._script)
        self._left = m_steps
        self.stalled, self.cancelled = threading.Event(), threading.Event()

    def _script(self, request, response, context):
        if request.DESCRIPTOR.name == "MStepRequest":
            self._left -= 1
            if self._left == 0:
                time.sleep(1.1)
            elif self._left < 0:
                self.stalled.set()
                hang(request, response, context)
                self.cancelled.set()


@pytest.fixture
def stalled_fit(keep):
    """Starts a fit, and gives it with its worker once it stands at a known iteration."""

    def start(out, options, m_steps=5):
        worker = keep(Stalling(m_steps))
        fit = keep(Fitting(out, *options, "--workers", worker.address))
        return fit.wait_for(worker.stalled.is_set), worker

    return start


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    with Fitting(out := tmp_path_factory.mktemp("unbroken"), *SMALL) as fit:
        fit.ends_with(0)
    return out


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("options", "m_steps"),
    [(("--family", "cfust", "-g", 1), 5), (("--family", "t", "-g", "1-3"), 12)],
    ids=["q = 4", "a search"],
)
def test_after_sigkill_resume_ends_on_the_same_bits(options, m_steps, stalled_fit, keep, tmp_path):
    np.save(tmp_path / "rows.npy", clusters(80, 4))
    options = tmp_path / "rows.npy", *options, "--starts", 2, "--tol", 0, "--max-iter", 8
    whole = keep(Fitting(tmp_path / "whole", *options))
    fit, _ = stalled_fit(tmp_path / "broken", options, m_steps)
    fit.kill()
    resumed = keep(Fitting(tmp_path / "broken", *options, "--resume")).ends_with(0)
    whole.ends_with(0)
    assert "Resuming from" in resumed.log()
    assert results(tmp_path / "broken") == results(tmp_path / "whole")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda each: each.name)
def test_a_signal_saves_the_best_model_and_cancels_the_remote_work(
    number, stalled_fit, unbroken, keep, tmp_path
):
    fit, worker = stalled_fit(tmp_path, SMALL)
    fit.process.send_signal(number)
    fit.ends_with(130, 20)
    assert worker.cancelled.wait(10)
    assert "--resume" in fit.log()
    record = json.loads((tmp_path / "model.json").read_bytes())["fit"]
    assert (record["stop_reason"], record["converged"]) == ("interrupted", False)
    assert record["trace"] == results(unbroken)["model.json"]["fit"]["trace"][:6]
    keep(Fitting(tmp_path, *SMALL, "--resume")).ends_with(0)
    assert results(tmp_path) == results(unbroken)


def test_resume_refuses_what_is_not_its_checkpoint_and_leaves_it(stalled_fit, keep, tmp_path):
    stalled_fit(out := tmp_path / "out", SMALL)[0].kill()
    before = files(out)
    (tmp_path / FILE_NAME).write_bytes(before[FILE_NAME][:-100])
    fits = {
        "other data": keep(Fitting(out, *SMALL, "--resume", "--transform", "log")),
        "seed was 0": keep(Fitting(out, *SMALL, "--resume", "--seed", 1)),
        "is damaged": keep(Fitting(tmp_path, *SMALL, "--resume")),
    }
    for words, fit in fits.items():
        assert words in fit.ends_with(2).log()
    assert files(out) == before


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="needs a limit on file size")
def test_a_full_disk_leaves_the_earlier_results_whole(unbroken, keep):
    before = files(unbroken)
    fit = keep(Fitting(unbroken, *SMALL, "--seed", 1))
    room = len(before["assignments.csv"]) // 2  # enough for the model, and for the log
    fit.process.rlimit(psutil.RLIMIT_FSIZE, (room, room))
    assert "Cannot write to" in fit.ends_with(1).log()
    assert files(unbroken).items() >= before.items()
    assert not list(unbroken.glob(".partial*"))


def test_an_unwritable_folder_is_reported_before_the_fit(keep, tmp_path):
    (tmp_path / "file").touch()
    worker = keep(Scripted())
    fit = keep(Fitting(tmp_path / "file" / "out", *SMALL, "--workers", worker.address))
    assert "Choose another place with --out" in fit.ends_with(2).log()
    assert not worker.calls


class Murderous(ClusterExecutor):
    """In the first job of each kind after the race has begun, kills a worker that has a call."""

    def __init__(self, workers):
        super().__init__(addresses(workers))
        self.alive, self.stages = list(workers), [BurnIn, MStep, EStep]

    def map(self, job, items):
        if not self.stages or not isinstance(job, self.stages[0]):
            return super().map(job, items)
        self.stages.pop(0)
        before = self._calls()
        for worker in self.alive:
            worker.process.suspend()  # so that the call is still open

        def called():
            return [w for w in self.alive if self._calls()[w.address] > before[w.address]]

        with ThreadPoolExecutor(1) as pool:
            outcomes = pool.submit(super().map, job, items)
            wait_until(called)
            self.alive.remove(victim := called()[0])
            victim.kill()
            for worker in self.alive:
                worker.process.resume()
            return outcomes.result(10)

    def _calls(self):
        return {record["address"]: record["calls"] for record in self.usage()}


def test_a_fit_loses_a_worker_in_the_race_the_m_step_and_the_e_step(start_worker):
    search = single(blocks=8, starts=4)
    expected = essence(locally(DATA, search))
    workers = [start_worker() for _ in range(4)]
    with Murderous([worker.wait_ready() for worker in workers]) as executor:
        assert essence(searched(DATA, search, executor)) == expected
    assert len(executor.alive) == 1
