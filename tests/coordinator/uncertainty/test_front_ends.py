"""The two commands, their Python counterparts, and the intervals as text and as a page's part."""

import math
import re
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import tostring

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from pyarrow import csv as arrow_csv
from typer.testing import CliRunner

from em_coordinator.cli import progress
from em_coordinator.cli.main import app
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.reading.examples import EXAMPLES
from em_coordinator.report.interval_sections import intervals_section
from em_coordinator.report.interval_text import interval_text
from em_coordinator.report.view import ModelView
from em_shared.block import Block
from multinode_em import FiniteMixture, FitWarning, InputError, compare, read_table
from tests.support.uncertainty import intervals_of, model_of
from tests.support.workers import HOST, addresses

pytest_plugins = ["tests.support.workers"]

FAITHFUL = pd.read_csv(EXAMPLES["faithful"].path)
FIGURES = ["estimate", "standard_error", "lower", "upper"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("EM_WORKERS", raising=False)


@pytest.fixture(scope="module")
def model():
    return FiniteMixture(2, family="normal", n_jobs=1).fit(FAITHFUL)


def run(line, *more, status=0):
    done = CliRunner().invoke(app, [*line.split(), *more])
    assert done.exit_code == status, done.output
    return done


def written(name):
    return arrow_csv.read_csv(name).to_pandas()  # which keeps every bit of a float


@pytest.mark.parametrize("bootstrap", [None, 40])
def test_the_command_and_python_agree_with_weights_labels_and_holes(bootstrap, shared_workers):
    frame = FAITHFUL.assign(
        n=1 + np.arange(272) % 2, kind=np.where(FAITHFUL.eruptions > 3, "long", "brief")
    )
    frame.loc[frame.index % 5 > 0, "kind"] = None
    frame.loc[::9, "waiting"] = None
    frame.to_csv("t.csv", index=False)
    roles, extra = "--weights n --labels kind", f"--bootstrap {bootstrap}" * bool(bootstrap)
    run(f"fit t.csv --family skew-normal --starts 2 --no-report {roles}")
    line = f"intervals t-fit/model.json t.csv {roles} --level 0.9 {extra} --out i.csv"
    text = run(line, "--workers", ",".join(addresses(shared_workers))).stdout
    assert text.startswith(
        "90% intervals, from " + ("40 bootstrap" if bootstrap else "the observed")
    )
    assert "Component 1 (brief)" in text
    theirs, model = written("i.csv"), FiniteMixture.load("t-fit/model.json")
    table = read_table("t.csv", weights="n", labels="kind")
    ours = pd.DataFrame(model.intervals(table, 0.9, bootstrap))
    assert (
        list(ours) == list(theirs) == ["component", "parameter", "row", "column", *FIGURES, "note"]
    )
    assert (ours.component + 1).tolist() == theirs.component.tolist() == [1] * 10 + [2] * 10
    assert (ours.column[6], theirs.column[6]) == (0, "1")
    assert ours.standard_error.notna().sum() >= 6
    np.testing.assert_array_equal(ours[FIGURES], theirs[FIGURES])
    by_keyword = model.intervals(
        frame[list(FAITHFUL)], 0.9, bootstrap, sample_weight=frame.n, labels=frame.kind
    )
    np.testing.assert_array_equal(pd.DataFrame(by_keyword)[FIGURES], ours[FIGURES])
    forgetful = run("intervals t-fit/model.json t.csv")
    assert forgetful.stdout == "No interval can be given.\n"
    assert "the same --weights, --labels" in forgetful.stderr


def test_rows_keep_the_models_order_whichever_classes_are_labelled():
    labels = np.where(
        FAITHFUL.eruptions > 4.5, "long", np.where(FAITHFUL.eruptions < 1.9, "brief", None)
    )
    model = FiniteMixture(2, family="normal").fit(FAITHFUL, labels=labels)
    both = pd.DataFrame(model.intervals(FAITHFUL, labels=labels))
    second = pd.DataFrame(
        model.intervals(FAITHFUL, labels=np.where(labels == "long", labels, None))
    )
    assert both.estimate[both.parameter == "weight"].tolist() == model.weights_.tolist()
    np.testing.assert_allclose(second[FIGURES], both[FIGURES], rtol=1e-4)


def test_rows_on_disk_and_on_dask(model, tmp_path):
    model.save("m.json")
    expected = [
        pd.DataFrame(model.intervals(FAITHFUL, bootstrap=count))[FIGURES] for count in (None, 40)
    ]
    assert (
        "stay on disk"
        in run("intervals m.json --example faithful --memory 1kB --out i.parquet").stderr
    )
    np.testing.assert_array_equal(pd.read_parquet("i.parquet")[FIGURES], expected[0])
    places = {"dashboard_address": f"{HOST}:0", "worker_dashboard_address": f"{HOST}:0"}
    places |= {"host": HOST, "protocol": "tcp", "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **places) as dask,
        Client(dask),
    ):
        parts = dd.from_pandas(FAITHFUL, npartitions=2)
        for count, each in zip((None, 40), expected, strict=True):
            np.testing.assert_array_equal(
                pd.DataFrame(model.intervals(parts, bootstrap=count))[FIGURES], each
            )
        with pytest.raises(InputError, match="Give the model's, in order"):
            model.intervals(parts[["waiting", "eruptions"]])
        options = {"family": "normal", "n_init": 2, "bootstrap": 4}
        assert repr(compare(parts, 2, **options)) == repr(compare(FAITHFUL, 2, **options))


def test_compare_in_the_command_and_in_python(monkeypatch):
    monkeypatch.setattr(progress, "_LOG_EVERY_SECONDS", 0)
    line = "compare --example faithful -g 1-3 --family normal --covariance diag --starts 2 --seed 3"
    done = run(f"{line} --bootstrap 19 --out c.csv")
    assert re.search(
        r"^1 +-1516\.71 +4 +3055\.8 +3055\.8 +0\.0 +2 +737\.80 +0\.05$", done.stdout, re.M
    )
    assert "Each test takes 19 replicates. Failed, and drawn again: none." in done.stdout
    assert "Replicates of 2 against 3: 19 of 19" in done.stderr
    options = {"family": "normal", "covariance_type": "diag", "n_init": 2, "random_state": 3}
    ours = pd.DataFrame(compare(FAITHFUL, range(1, 4), bootstrap=19, **options))
    np.testing.assert_array_equal(ours.drop(columns="note"), written("c.csv").drop(columns="note"))
    assert "test" not in run(f"{line} --bootstrap 0").stdout


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("intervals m.json", "Give DATA or --example"),
        ("intervals m.json --example iris", "no column 'eruptions'"),
        ("intervals m.json --example faithful --level 95", "between 0 and 1"),
        ("intervals m.json --example faithful --out m.json", "would replace the input"),
        ("intervals m.json --example faithful --out i.xlsx", "not written as .xlsx"),
        ("compare", "no data to compare"),
        ("compare --example faithful --covariance all", "Give one --family, --covariance"),
        ("compare --example faithful --fix mu", "No such option"),
    ],
)
def test_bad_usage(model, line, words):
    model.save("m.json")
    assert words in run(line, status=2).stderr


def test_python_speaks_of_its_own_parameters(model, capsys):
    with pytest.warns(FitWarning, match="the same sample_weight, labels and missing"):
        rows = model.intervals(FAITHFUL[:100])
    assert all(math.isnan(each["lower"]) and "sample_weight" in each["note"] for each in rows)
    for call, words in (
        (lambda: model.intervals(FAITHFUL, 95), "^level is 95"),
        (lambda: model.intervals(FAITHFUL, bootstrap=True), "^bootstrap is True"),
        (lambda: model.intervals(FAITHFUL[["waiting"]]), "eruptions"),
        (lambda: compare(FAITHFUL, familly="t"), "no parameter 'familly'"),
        (lambda: compare(FAITHFUL, init=model), "Leave it out of compare"),
        (lambda: compare(FAITHFUL, family=["t", "normal"]), "one family, covariance_type"),
    ):
        with pytest.raises(InputError, match=words):
            call()
    talking = FiniteMixture(2, family="normal").fit(FAITHFUL).set_params(verbose=1)
    talking.intervals(FAITHFUL, bootstrap=40)
    assert capsys.readouterr().out.endswith("Replicates: 40 of 40\n")


def test_as_text_and_in_the_page():
    rows = FAITHFUL.to_numpy()
    model = model_of(rows, 2, "t", nu=4.0)
    model = replace(model, columns=("<b>", "waiting"))
    found = intervals_of(model, rows)
    text, python = interval_text(model, found), interval_text(model, found, for_python=True)
    assert (text.rows[0][0], python.rows[0][0]) == ("Component 1", "Component 0")
    weight = found.rows[0]
    figures = [
        f"{x:.3f}" for x in (weight.estimate, weight.standard_error, weight.lower, weight.upper)
    ]
    assert text.rows[1] == ["  weight", *figures, ""]
    assert text.rows[7] == ["  nu", "4", "-", "-", "-", "[1]"]
    assert text.notes == ["[1] It was held fixed."]
    brief = interval_text(model, found, most_rows=10)
    assert ("sigma" in str(brief.rows), "too many" in brief.notes[-1]) == (False, True)
    with ThreadExecutor(1) as thread:
        view = ModelView(model, Block(rows), thread)
        page = tostring(intervals_section(view, found), encoding="unicode")
        empty = tostring(
            intervals_section(view, intervals_of(model, rows[:99])), encoding="unicode"
        )
    assert (page.count("<table>"), "mu[&lt;b&gt;]" in page, figures[2] in page) == (2, True, True)
    assert ("<table>" in empty, "not at a maximum" in empty) == (False, True)


def test_the_manuals_python_runs():
    page = (Path(__file__).parents[3] / "docs" / "uncertainty.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names := {})
    assert (len(names["rows"]), names["tests"][0]["p_value"]) == (16, 0.05)


@pytest.mark.parametrize("asked", ["--intervals", "--level 0.9 --bootstrap 40 --seed 2"])
def test_fit_and_report_show_what_intervals_finds(asked):
    fit, page = "fit --example faithful --family normal --out o", Path("o/report.html")
    printed = run(f"{fit} {asked}").stdout
    alone = asked.replace("--intervals", "")
    expected = run(f"intervals o/model.json --example faithful {alone} --out i.csv").stdout
    assert expected.removesuffix("Wrote i.csv\n") in printed
    assert Path("o/intervals.csv").read_bytes() == Path("i.csv").read_bytes()
    part = re.compile('<section id="intervals">.*?</section>', re.S)
    shown = part.search(page.read_text(encoding="utf-8"))[0]
    assert f"{written('i.csv').lower[0]:.3f}" in shown
    run(f"report o/model.json --example faithful {asked} --out again.html")
    assert shown in Path("again.html").read_text(encoding="utf-8")
    run(fit)
    assert not Path("o/intervals.csv").exists()
    assert not part.search(page.read_text(encoding="utf-8"))
    Path("o/intervals.csv").write_text("my,own\n")
    run(fit)
    assert Path("o/intervals.csv").exists()


def test_a_fit_outlives_its_intervals():
    run("fit --example faithful --level 95 --out o", status=2)
    assert not Path("o").exists()
    Path("o/intervals.csv").mkdir(parents=True)
    done = run("fit --example faithful --family normal --intervals --out o")
    assert "There are no intervals." in done.stderr
    assert "Wrote model.json, assignments.csv, report.html to o" in done.stdout


def test_the_summary_and_the_report_in_python(model):
    weight = model.intervals(FAITHFUL, 0.9)[0]
    figures = [f"{weight[name]:.3f}" for name in FIGURES]
    text = model.summary(FAITHFUL, 0.9)
    assert ["weight", *figures] in [line.split() for line in text.splitlines()]
    assert text.startswith(model.summary())
    with pytest.raises(InputError, match="Give X"):
        model.summary(bootstrap=99)
    model.report("r.html", FAITHFUL, level=0.9)
    page = Path("r.html").read_text(encoding="utf-8")
    assert all(each in page for each in ["90% intervals", *figures])
    model.report("r.html", FAITHFUL, level=0.95)
    assert "95% intervals" in Path("r.html").read_text(encoding="utf-8")


def test_a_study_gets_no_errors_that_count_rows():
    FAITHFUL.assign(day=np.where(np.arange(272) % 2, "a", "b")).to_csv("t.csv", index=False)
    study = "t.csv --sample-column day --family normal -g 2"
    done = run(f"fit {study} --intervals --no-report")
    assert "Its unit is the sample" in done.stderr
    assert written("t-fit/intervals.csv").standard_error.isna().all()
    pooled = run(f"compare {study} --bootstrap 0")
    assert "The samples are pooled" in pooled.stderr
    assert pooled.stdout == run("compare t.csv --family normal -g 2 --bootstrap 0").stdout
    assert "Leave out --align" in run(f"compare {study} --align", status=2).stderr
    assert "Its unit is the sample" in run(f"fit {study} --align --intervals --no-report").stderr


@pytest.mark.parametrize("memory", [None, "1kB"])
def test_samples_to_align_are_refused_wherever_they_are(model, memory):
    FAITHFUL.assign(day=np.where(np.arange(272) % 2, "a", "b")).to_csv("t.csv", index=False)
    with pytest.raises(InputError, match="Leave out align"):
        model.intervals(read_table("t.csv", sample_column="day", align=True, memory=memory))


def test_intervals_of_a_table_on_disk(model):
    table = read_table(EXAMPLES["faithful"].path, memory="1kB")
    assert repr(model.intervals(table)) == repr(model.intervals(FAITHFUL))
