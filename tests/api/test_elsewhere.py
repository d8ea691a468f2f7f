"""Fits on workers, on a coordinator service and on Dask."""

import socket

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from multinode_em import FiniteMixture, InputError, UnavailableError, plots
from tests.coordinator.service.fits import InProcess
from tests.support import cases
from tests.support.workers import Service, addresses

pytest_plugins = ["tests.support.workers"]

METHODS = "predict", "predict_proba", "score_samples", "outlier_score", "impute"


def test_workers_give_the_same_bits(shared_workers, skewed, faithful, tmp_path):
    model = clone(skewed).set_params(workers=addresses(shared_workers)).fit(faithful)
    assert_array_equal(model.skews_, skewed.skews_)
    names = [text.get_text() for text in plots.workers(model).get_yticklabels()]
    assert sorted(names) == sorted(addresses(shared_workers))
    model.report(tmp_path / "report.html", faithful)
    assert "How the workers shared the work" in (tmp_path / "report.html").read_text("utf-8")


def test_a_coordinator_gives_the_same_bits(shared_workers, skewed, faithful):
    with Service("--workers", shared_workers[0].address) as service:
        model = clone(skewed).set_params(coordinator=service.address).fit(faithful)
    assert_array_equal(model.skews_, skewed.skews_)


@pytest.mark.parametrize("where", ["workers", "coordinator"])
def test_nobody_answers(faithful, where, capfd):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(UnavailableError, match=address) as caught:
            FiniteMixture(wait_seconds=0, **{where: address}).fit(faithful)
    assert str(caught.value).endswith(f"correct {where}, or allow more time with wait_seconds.")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"n_init": 10_001}, r"n_init is 10001, .* fit without coordinator\."),
        ({"n_components": 700, "skew_rank": 256}, "A --work-mib of"),  # the operator's to change
    ],
)
def test_a_refusal_of_the_service_speaks_python(faithful, asked, words):
    with InProcess() as service, pytest.raises(InputError, match=words):
        FiniteMixture(coordinator=service.address, **asked).fit(faithful.repeat(3, axis=0))


def test_dask_collections_are_fitted(faithful, monkeypatch):
    model, weights = FiniteMixture(2, family="normal", n_init=2), 1.0 + np.arange(272) % 2
    expected = clone(model).fit(faithful, sample_weight=weights)
    array = da.from_array(faithful, chunks=(100, 1))
    frame = dd.from_pandas(pd.DataFrame(faithful, columns=["a", "b"]), npartitions=3)
    for X in array, frame:
        model.fit(X, sample_weight=weights)
        assert_allclose(model.means_, expected.means_, rtol=1e-9)
        assert model.bic(X) == pytest.approx(expected.bic(faithful))
        assert model.score(X, sample_weight=weights) == pytest.approx(expected.lower_bound_)
    assert list(model.feature_names_in_) == ["a", "b"]
    with pytest.raises(InputError, match="same order"):
        model.predict(frame[["b", "a"]])
    labels = np.where(np.arange(272) < 50, faithful[:, 0] > 3, -1)
    assert model.fit(array, labels=labels).means_[0, 0] < 3
    partition = (faithful[:, 0] < 3).astype(int)
    assert model.fit(array, init_labels=da.from_array(partition)).means_[0, 0] > 3
    holed = cases.with_holes(faithful)
    dropped = [
        FiniteMixture(2, family="normal", missing="drop").fit(X)
        for X in (holed, da.from_array(holed))
    ]
    assert dropped[1].log_likelihood_ == pytest.approx(dropped[0].log_likelihood_)
    monkeypatch.setattr("em_coordinator.data.rows.usable_memory_bytes", lambda: faithful.nbytes)
    ridged = FiniteMixture(family="normal", reg_covar=1).fit(array)
    assert ridged.scales_[0] == pytest.approx(np.cov(faithful.T, bias=True) + np.eye(2))


@pytest.mark.parametrize("method", METHODS)
def test_answers_for_dask_are_lazy(skewed, faithful, method):
    rows, answer, computed = cases.with_holes(faithful), getattr(skewed, method), []
    array = da.from_array(rows, chunks=((100, 0, 172), 1))
    lazy = answer(array.map_blocks(lambda chunk: computed.append(1) or chunk, meta=rows[:0]))
    assert not computed
    expected = answer(rows)
    assert (lazy.shape, lazy.dtype) == (expected.shape, expected.dtype)
    assert_allclose(lazy.compute(), expected, rtol=1e-12)
    frame = pd.DataFrame(rows, index=np.arange(272) + 1000)
    result = answer(dd.from_pandas(frame, npartitions=2)).compute()
    assert result.index.equals(frame.index)
    assert_allclose(result, expected, rtol=1e-12)
