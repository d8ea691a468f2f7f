"""How the library behaves in someone else's process."""

import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

import multinode_em
from em_coordinator.executors import blas
from em_coordinator.executors.threads import ThreadExecutor
from multinode_em import FiniteMixture, _estimator

SCRIPT = """
import logging, sys
import multinode_em
assert not {"numpy", "sklearn"} & set(sys.modules)
rows = multinode_em.cfust([0, 0], 1, [1, 2], 5).rvs(100, 0)
assert not {"sklearn", "numba", "scipy.stats"} & set(sys.modules)
model = multinode_em.FiniteMixture(2, family="normal").fit(rows)
model.predict(rows)
assert not {"dask", "grpc", "matplotlib", "typer"} & set(sys.modules)
logging.getLogger("em_shared.kernels").warning("unasked for")
assert (logging.root.handlers, logging.root.level) == ([], logging.WARNING)
"""


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_it_imports_what_it_uses_and_prints_nothing():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_the_public_names_load():
    assert all(hasattr(multinode_em, name) for name in dir(multinode_em))
    assert not hasattr(multinode_em, "GaussianMixture")


def test_progress_when_asked(faithful, capsys):
    model = FiniteMixture(2, family="t", n_init=1, burn_in=0, verbose=1, verbose_interval=2)
    model.fit(faithful)
    lines = capsys.readouterr().out.splitlines()
    assert "Racing the starts" in lines
    assert f"  iteration 2: log-likelihood {model.trace_[2]:.3f}" in lines
    assert not any("iteration 3" in line for line in lines)


def test_overlapping_executors_restore_blas_when_the_last_closes():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        first, second = ThreadExecutor(1), ThreadExecutor(1)
        first.close()
        first.close()
        assert blas_threads() <= {1}
        second.close()
        assert blas_threads() == before


def test_libraries_are_not_searched_for_in_every_call(skewed, faithful, monkeypatch):
    searches = []
    for _ in range(2):  # the first call may import more
        skewed.predict(faithful)
    monkeypatch.setattr(
        blas, "ThreadpoolController", lambda: searches.append(1) or ThreadpoolController()
    )
    skewed.predict(faithful)
    assert not searches


def test_an_interrupt_stops_the_fit_and_keeps_the_best_so_far(faithful, monkeypatch):
    def interrupt(progress):
        if progress.iteration == 3:
            signal.raise_signal(signal.SIGINT)

    model = FiniteMixture(2, family="skew-t", n_init=1, tol=0, warm_start=True, n_jobs=2)
    threads, limits = set(threading.enumerate()), blas_threads()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    with monkeypatch.context() as patch:
        patch.setattr(_estimator, "watcher_of", lambda _: interrupt)
        with pytest.raises(KeyboardInterrupt):
            model.fit(faithful)
    signal.signal(signal.SIGINT, handler)
    assert (model.stop_reason_, model.n_iter_, blas_threads()) == ("interrupted", 3, limits)
    for thread in set(threading.enumerate()) - threads:
        thread.join(20)
        assert not thread.is_alive()
    reached = model.log_likelihood_
    assert np.isclose(model.set_params(tol=1e-3).fit(faithful).trace_[0], reached)
