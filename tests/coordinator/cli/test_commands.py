"""The commands as a user types them."""

import contextlib
import csv
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

from em_coordinator.cli.fit_options import with_prior_rows
from em_coordinator.cli.main import app
from em_coordinator.model.file import read_model, to_json
from em_coordinator.model.model import Model
from em_coordinator.reading.examples import EXAMPLES
from em_shared.families import FAMILIES
from tests.support import naive
from tests.support.cases import bundled, random_mixture, simulate, with_holes
from tests.support.fcs import fcs_file
from tests.support.workers import addresses, environment

pytest_plugins = ["tests.support.workers"]

FAITHFUL, IRIS = str(EXAMPLES["faithful"].path), str(EXAMPLES["iris"].path)
COMMAND = sys.executable, "-m", "em_coordinator"
QUICK = "--starts", "2", "--no-report"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("EM_WORKERS", raising=False)


def run(*arguments, status=0):
    done = subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, env=environment())
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def table(path):
    with path.open() as file:
        records = list(csv.DictReader(file))
    return {name: [record[name] for record in records] for name in records[0]}


def numbers(cells):
    return np.array([float(cell or "nan") for cell in cells])


def test_the_athletes_on_threads_and_on_workers(tmp_path, shared_workers):
    summary = run("fit", "--example", "ais", "--no-report").stdout
    record = json.loads((tmp_path / "ais-fit/model.json").read_text())["fit"]
    assert record["converged"]
    assert record["log_likelihood"] >= -4330
    assert 0 < record["log_likelihood_error"] < 0.05
    rows = table(tmp_path / "ais-fit/assignments.csv")
    male = np.array(table(EXAMPLES["ais"].path)["sex"]) == "male"
    wrong = int(((numbers(rows["cluster"]) == 1) != male).sum())
    assert min(wrong, 202 - wrong) <= 6
    assert f"{min(wrong, 202 - wrong)} of 202 misclassified; adjusted Rand index" in summary
    assert numbers(rows["log_density"]).sum() == pytest.approx(record["log_likelihood"])

    workers = ",".join(addresses(shared_workers))
    run("fit", "--example", "ais", "--no-report", "--workers", workers, "--out", "remote")
    local, remote = (
        json.loads((tmp_path / d / "model.json").read_text()) for d in ("ais-fit", "remote")
    )
    assert remote["components"] == local["components"]
    assert len(remote["fit"]["workers"]) == 3


def test_fit_then_predict_then_sample(tmp_path):
    done = run("fit", FAITHFUL, "-g", "2", "--family", "skew-t", *QUICK, "--quiet")
    assert all(line.startswith("Warning") for line in done.stderr.splitlines())
    assert "Aitken" in done.stdout
    model = read_model(tmp_path / "faithful-fit/model.json")
    assert model.mixture.weights[0] > model.mixture.weights[1]
    expected = naive.log_likelihood(bundled("faithful"), model.mixture)
    assert model.record.log_likelihood == pytest.approx(expected, abs=1e-6)
    assert model.record.bic == pytest.approx(17 * np.log(272) - 2 * expected)

    run("predict", "faithful-fit/model.json", FAITHFUL, "--out", "again.csv")
    assert (tmp_path / "again.csv").read_text() == (
        tmp_path / "faithful-fit/assignments.csv"
    ).read_text()

    for name in "a.csv", "b.csv":
        run("sample", "faithful-fit/model.json", "-n", "20000", "--seed", "4", "--out", name)
    drawn = table(tmp_path / "a.csv")
    assert drawn == table(tmp_path / "b.csv")
    assert list(drawn) == ["eruptions", "waiting", "cluster"]
    expected, labels = simulate(model.mixture, 20000)
    assert np.mean(numbers(drawn["cluster"]) == 2) == pytest.approx(labels.mean(), abs=0.02)
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    np.testing.assert_allclose(
        np.quantile(numbers(drawn["waiting"]), levels),
        np.quantile(expected[:, 1], levels),
        atol=0.7,
    )


def test_a_search_keeps_its_table_and_every_model_until_the_next_fit(tmp_path):
    done = run(
        "fit",
        FAITHFUL,
        "-g",
        "1-3",
        "--family",
        "normal,t",
        "--covariance",
        "full",
        *QUICK,
        "--out",
        "o",
    )
    assert "g2-normal-full *" in done.stdout
    listed = table(tmp_path / "o/candidates.csv")
    for name, bic in zip(listed["name"], listed["bic"], strict=True):
        assert read_model(tmp_path / f"o/candidates/{name}.json").record.bic == float(bic)
    assert len(listed["name"]) == 6
    run("fit", FAITHFUL, "-g", "2", "--family", "normal", *QUICK, "--out", "o")
    assert sorted(p.name for p in (tmp_path / "o").rglob("*.*")) == [
        "assignments.csv",
        "model.json",
    ]


def test_class_names_go_into_the_model_and_come_out_of_predict(tmp_path):
    run("fit", IRIS, "--labels", "Species", "--family", "t", *QUICK)
    run("predict", "iris-fit/model.json", IRIS, "--out", "p.csv", "--keep", "Species")
    rows = table(tmp_path / "p.csv")
    assert np.mean(np.array(rows["class"]) == rows["Species"]) > 0.97


def test_holes_are_imputed_and_an_empty_row_stays_empty(tmp_path):
    mixture = random_mixture("normal", g=1)
    rows = with_holes(simulate(mixture, 50)[0], 0.3)
    lines = ["b,a,note", *(f"{b},{a},x" for a, b in rows), ",,x"]
    (tmp_path / "d.csv").write_text("\n".join(lines).replace("nan", "NA"))
    (tmp_path / "m.json").write_text(to_json(Model(FAMILIES["normal"], ("a", "b"), mixture)))
    run("predict", "m.json", "d.csv", "--out", "p.csv", "--impute", "filled.csv")
    filled, (mu,), (sigma,) = table(tmp_path / "filled.csv"), mixture.mu, mixture.sigma
    regression = mu[0] + sigma[0, 1] / sigma[1, 1] * (rows[:, 1] - mu[1])
    expected = np.where(np.isnan(rows[:, 0]), regression, rows[:, 0])
    np.testing.assert_allclose(numbers(filled["a"]), [*expected, np.nan])
    assert table(tmp_path / "p.csv")["cluster"][-1] == ""


def test_json_logs_are_json():
    done = run("fit", FAITHFUL, "-g", "2", "--family", "t", *QUICK, "--log-format", "json")
    assert any("272 rows" in json.loads(line)["event"] for line in done.stderr.splitlines())


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_shows_live_progress():
    ours, theirs = os.openpty()
    endless = "--tol", "0", "--max-iter", "200000", "--accelerate", "none"
    arguments = "fit", FAITHFUL, "-g", "2", *endless
    variables = environment(TERM="xterm", COLUMNS="120")
    with subprocess.Popen(
        [*COMMAND, *arguments, *QUICK], stdout=subprocess.DEVNULL, stderr=theirs, env=variables
    ) as process:
        os.close(theirs)
        shown = b""
        with os.fdopen(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
            while chunk := terminal.read(4096):
                shown += chunk
                if b"Fitting: iteration" in shown:
                    process.kill()
    assert b"Fitting: iteration" in shown


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "--example ais"),
        ("--example mars", "Choose one of: ais"),
        ("nothing.csv -g 2", "nothing.csv"),
        ("DATA --example ais", "Keep one"),
        ("DATA -g 0", "-g is '0'"),
        ("DATA -g 300", "300"),
        ("DATA -g 2 --family gauss", "Choose one of: normal"),
        ("DATA -g 2 --family t -q 2", "Leave out -q"),
        ("DATA -g 2 -q 0", "at least 1"),
        ("DATA -g 2 -q 300", "limit of 256"),
        ("DATA -g 2 --covariance round", "Choose from: full"),
        ("DATA -g 2 --tol nan", "--tol"),
        ("DATA -g 2 --max-iter -1", "--max-iter"),
        ("DATA -g 2 --points 100", "power of two"),
        ("DATA -g 2 --blocks 545", "at most 544"),
        ("DATA -g 2 --fix mu", "Add --init"),
        ("DATA -g 2 --family normal --nu 4", "Leave out --nu"),
        ("DATA -g 2 --nu -1", "--nu is -1"),
        ("DATA -g 2 --columns wating", "waiting"),
        ("DATA -g 3 --init start.json", "--init has 2 components"),
        ("DATA --family cfust --init start.json", "own --family"),
        ("DATA --init DATA", "not JSON"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_earlier_results(tmp_path, arguments, words):
    start = Model(FAMILIES["t"], ("eruptions", "waiting"), random_mixture("t"))
    (tmp_path / "start.json").write_text(to_json(start))
    (tmp_path / "o").mkdir()
    (tmp_path / "o/model.json").write_text("earlier")
    typed = [FAITHFUL if word == "DATA" else word for word in arguments.split()]
    result = CliRunner().invoke(app, ["fit", *typed, "--out", "o", "--quiet"])
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.count("Error: ") == 1
    assert words in result.stderr
    assert [path.read_text() for path in (tmp_path / "o").iterdir()] == ["earlier"]


def test_a_model_keeps_its_markers_and_its_data_set(tmp_path):
    cd3, cd4 = np.random.default_rng(0).normal([[500], [100]], 20, (2, 50))
    panels = {"a.lmd": ("FITC-A", "PE-A"), "b.lmd": ("PE-A", "FITC-A")}
    for name, (first, second) in panels.items():
        wanted = fcs_file({(first, "CD3"): cd3, (second, "CD4"): cd4})
        (tmp_path / name).write_bytes(fcs_file({"FSC-A": cd3}, following=wanted))

    def output(command):
        result = CliRunner().invoke(app, command.split())
        assert result.exit_code == 0, result.output
        return result.stdout

    fit = "fit a.lmd -g 1 --family normal --data-set 2 --columns CD3,CD4"
    assert "FITC-A (CD3), PE-A (CD4)" in output(fit)
    assert "PE-A (CD4)" in (tmp_path / "a-fit/report.html").read_text(encoding="utf-8")
    assert json.loads((tmp_path / "a-fit/model.json").read_text())["format"] == 2
    output("predict a-fit/model.json b.lmd --out b.csv")
    output("fit b.lmd --init a-fit/model.json --columns CD4,CD3 --max-iter 0 --no-report")
    output("report a-fit/model.json b.lmd --pairs CD4,CD3")
    fitted, *others = (
        np.array(table(tmp_path / name)["log_density"], float)
        for name in ("a-fit/assignments.csv", "b.csv", "b-fit/assignments.csv")
    )
    np.testing.assert_allclose(others, [fitted, fitted])


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("--prior data.csv", "--prior=inf data.csv"),
        ("data.csv --prior", "data.csv --prior=inf"),
        ("--prior -g 2", "--prior=inf -g 2"),
        ("--prior 2.5 data.csv", "--prior 2.5 data.csv"),
    ],
)
def test_the_prior_may_come_without_its_rows(typed, meant):
    assert with_prior_rows(typed.split()) == meant.split()
