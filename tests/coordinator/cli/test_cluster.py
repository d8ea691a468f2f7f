"""The `cluster` command: its files, other cuts, every place to run, and an interrupt."""

import json
import logging
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from em_coordinator.cli.main import app
from em_coordinator.cli.progress import ProgressDisplay
from em_coordinator.results import profiles
from multinode_em import MixtureClustering, read_table
from tests.coordinator.service.fits import InProcess
from tests.support.fcs import fcs_file
from tests.worker.doubles import Scripted

CLASSES = np.random.default_rng(0).choice(3, 14_000, p=[0.6, 0.39, 0.01])
NAMES = ["CD3", "CD19", "CD56"]
ROWS = 8 * np.eye(3)[CLASSES] + np.random.default_rng(1).standard_normal((len(CLASSES), 3))
ROWS[7] = 500


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("EM_WORKERS", raising=False)
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    pd.DataFrame(ROWS, columns=NAMES).to_csv("cells.csv", index=False)


def run(line, status=0):
    done = CliRunner().invoke(app, line.split())
    assert done.exit_code == status, done.output
    return done.output


def essence(folder):
    model = json.loads(Path(folder, "model.json").read_text())
    return model["components"], model["clusters"], Path(folder, "clusters.csv").read_text()


def test_the_file_alone_gives_the_clusters_their_medians_and_words():
    channels = {(f"FL{j}-A", name): ROWS[:, j] for j, name in enumerate(NAMES)}
    Path("tube.fcs").write_bytes(fcs_file(channels))
    printed = run("cluster tube.fcs")
    assigned, table = (pd.read_csv(f"tube-clusters/{n}.csv") for n in ("assignments", "clusters"))
    assert np.flatnonzero(assigned.far).tolist() == [7]
    assert (np.delete(assigned.cluster - 1 - CLASSES, 7) != 0).sum() <= 1
    np.testing.assert_allclose(assigned[["p_1", "p_2", "p_3"]].sum(axis=1), 1)
    groups = pd.DataFrame(ROWS.astype("f4").astype(float), columns=NAMES).groupby(assigned.cluster)
    assert list(table) == ["cluster", "count", "share", *NAMES]
    np.testing.assert_allclose(table[NAMES], groups.median())
    assert table["count"].tolist() == groups.size().tolist()
    np.testing.assert_allclose(table.share, groups.size() / len(ROWS))
    page = Path("tube-clusters/report.html").read_text("utf-8")
    for words in "There are 3 clusters", "CD56 high", "1 row lies far":
        assert words in printed
        assert words in page
    assert json.loads(Path("tube-clusters/model.json").read_text())["format"] == 2
    found = MixtureClustering().fit(read_table("tube.fcs"))
    np.testing.assert_array_equal(found.labels_ + 1, assigned.cluster)


def test_predict_report_and_sample_take_the_clusters_or_another_cut():
    run("cluster cells.csv --no-report --out a")
    run("cluster cells.csv -k 5 --no-report --out b")
    for cut, folder in ("", "a"), ("-k 5", "b"):
        run(f"predict a/model.json cells.csv {cut} --out new.csv")
        assert Path("new.csv").read_text() == Path(folder, "assignments.csv").read_text()
    run("report a/model.json cells.csv -k 2")
    assert "2 clusters in cells" in Path("a/report.html").read_text("utf-8")
    run("sample a/model.json -n 2000 --out drawn.csv")
    assert set(pd.read_csv("drawn.csv").cluster) == {1, 2, 3}
    assert "make from 1 to" in run("predict a/model.json cells.csv -k 500 --out new.csv", 2)
    run("fit cells.csv -g 1 --family normal --no-report --out a")
    assert not Path("a/clusters.csv").exists()
    assert "no tree" in run("predict a/model.json cells.csv -k 1 --out new.csv", 2)


def test_weights_act_as_repeats_in_the_counts_and_medians():
    frame = pd.DataFrame(ROWS[10:3000], columns=NAMES).assign(times=np.arange(2990) % 4)
    frame.to_csv("counted.csv", index=False)
    run("cluster counted.csv --weights times --no-report --out a")
    frame["cluster"] = pd.read_csv("a/assignments.csv").cluster
    groups, table = (
        frame.loc[frame.index.repeat(frame.times)].groupby("cluster"),
        pd.read_csv("a/clusters.csv"),
    )
    np.testing.assert_allclose(table[NAMES], groups[NAMES].median())
    assert table["count"].tolist() == groups.size().tolist()


def test_of_very_many_rows_only_large_clusters_have_sampled_medians(monkeypatch):
    run("cluster cells.csv --no-report --out a")
    monkeypatch.setattr(profiles, "_KEPT_CELLS", 40_000)
    run("cluster cells.csv --no-report --out b")
    gaps = (pd.read_csv("a/clusters.csv") - pd.read_csv("b/clusters.csv")).abs()
    assert 0 < gaps.to_numpy().max() < 0.15
    assert not gaps["count"].any()
    assert not gaps.iloc[2].any()


def test_every_place_gives_the_same_bits():
    with Scripted() as one, Scripted() as two, InProcess() as service:
        places = [
            "--threads 1",
            "--threads 3",
            "--memory 10kB",
            f"--workers {one.address},{two.address}",
            f"--coordinator {service.address}",
            "--dask local --threads 2",
        ]
        for number, place in enumerate(places):
            run(f"cluster cells.csv --no-report --out {number} {place}")
            assert essence(str(number)) == essence("0"), place


@pytest.mark.parametrize("stage", ["em", "evaluate"])
def test_an_interrupt_leaves_clusters_and_the_work_goes_on(stage, monkeypatch):
    def interrupt(_, progress):
        if progress.stage == stage and (progress.iteration > 3 or stage == "evaluate"):
            raise KeyboardInterrupt

    run("cluster cells.csv --no-report --out whole")
    with monkeypatch.context() as patch:
        patch.setattr(ProgressDisplay, "fitting", interrupt)
        run("cluster cells.csv --out broken", 130)
    assert MixtureClustering.load("broken/model.json").n_clusters_ == 3
    assert "Resuming" in run("cluster cells.csv --no-report --out broken --resume")
    assert essence("broken") == essence("whole")
