"""What keeps the whole suite quick, in one process or in several."""

import gc
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import pytest

from tests.support.kernels import load_share


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes(specs):
    # A library's idle threads spin, and would take the other processes' cores.
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
        os.environ.setdefault(name, "1")
    # Each kernel is then compiled once, and never while a test waits for something else.
    with ProcessPoolExecutor(len(specs), multiprocessing.get_context("spawn")) as pool:
        list(pool.map(load_share, range(len(specs)), [len(specs)] * len(specs)))


@pytest.fixture(scope="module", autouse=True)
def _old_objects_are_not_searched_for_garbage():
    """The service collects garbage after each fit, which takes long with every library loaded."""
    gc.collect()
    gc.freeze()
