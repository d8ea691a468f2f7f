"""report.html, from the commands and in a browser."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from em_coordinator.cli.report import draw_report
from em_coordinator.data.dataset import Dataset
from em_coordinator.data.rows import HeldRows
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.model.model import Model
from em_coordinator.report import page as page_module
from em_coordinator.results.counts import ClusterCounts
from em_shared.block import Block
from em_shared.families import FAMILIES
from tests.support.cases import EXAMPLES, random_mixture, simulate, with_holes
from tests.support.workers import addresses, environment

pytest_plugins = ["tests.support.workers"]

COLUMN = "</svg><script>console.log(1)</script>"
CLASS = "<img src=//127.0.0.1:9/x onerror=console.log(2)>"
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def run(*arguments, flags=()):
    command = [sys.executable, *flags, "-m", "em_coordinator", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=environment())


@pytest.fixture(scope="module")
def fitted(tmp_path_factory, shared_workers):
    """A folder with iris under names that are markup, and a search on it."""
    folder = tmp_path_factory.mktemp("report")
    iris = pd.read_csv(EXAMPLES["iris"].path).rename(columns={"Petal.Width": COLUMN})
    iris.replace("setosa", CLASS).to_csv(folder / "a&b.csv", index=False)
    options = ["-g", "1-3", "--family", "t", "--starts", 4, "--truth", "Species", "--out", folder]
    done = run(
        "fit", folder / "a&b.csv", *options, "--workers", ",".join(addresses(shared_workers))
    )
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture(scope="module")
def browser():
    found = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)
    if found is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not on PATH.")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=found, args=QUIET)
        yield chromium
        chromium.close()


def test_the_page_in_a_browser(browser, fitted):
    page, requests, messages = browser.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: messages.append(message.text))
    page.on("pageerror", lambda error: messages.append(error.message))
    page.goto(address := (fitted / "report.html").as_uri())
    assert (requests, messages) == ([address], [])
    assert page.locator("script, img").count() == 0

    record = json.loads((fitted / "model.json").read_text())["fit"]
    lead = page.inner_text("#findings")
    assert page.title() == "2 clusters in a&b"
    for words in "best BIC of 3 candidates", "150 rows", f"BIC {record['bic']:.1f}":
        assert words in lead
    assert all(warning in lead for warning in record["warnings"])
    assert f"{CLASS}\t0\t50" in page.inner_text("#confusion")
    assert COLUMN in page.inner_text("#parameters")
    assert "--family t" in page.inner_text("main > :last-child")

    counts = {"pairs": 6, "marginals": 4, "goodness": 1, "candidates": 1, "search": 2, "time": 1}
    assert {name: page.locator(f"#{name} .chart").count() for name in counts} == counts
    for chart in page.locator(".chart").all():
        assert chart.bounding_box()["height"] > 100
        assert chart.get_attribute("aria-label")
        assert chart.locator("svg").evaluate("marks => marks.getBBox().width") > 0
    dots = page.locator("#pairs .chart").first.locator(".dots").all()
    assert [each.get_attribute("d").count("M") for each in dots] == [100, 50]

    page.set_viewport_size({"width": 380, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_the_command_draws_the_same_figures_again(fitted):
    out, data = fitted / "again.html", fitted / "a&b.csv"
    done = run("report", fitted / "model.json", data, "--truth", "Species", "--out", out)
    assert done.returncode == 0, done.stderr
    first, again = (path.read_text("utf-8") for path in (fitted / "report.html", out))
    assert again.partition('id="reproduce"')[0] == first.partition('id="reproduce"')[0]


def test_a_bare_model_with_chosen_pairs_and_no_slow_imports(tmp_path):
    part = {"weight": 1, "mu": [3, 70], "sigma": [[1, 9], [9, 180]], "delta": [[], []], "nu": None}
    model = {"format": 1, "family": "normal", "columns": ["eruptions", "waiting"]}
    (path := tmp_path / "model.json").write_text(json.dumps(model | {"components": [part]}))
    report = partial(run, "report", path, "--example", "faithful")
    done = report("--pairs", "WAITING,eruptions", flags=["-X", "importtime"])
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "em_coordinator.report.page" in imported
    assert not imported & {"matplotlib", "scipy.stats", "sklearn"}
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "eruptions against waiting" in page
    assert "leaves the band" in page
    for options, words in (["--pairs", "waiting"], "two or more"), (["--out", path], "replace"):
        refused = report(*options)
        assert refused.returncode == 2
        assert words in refused.stderr


def drawn(path, mixture, rows, n=None, weights=None):
    columns = tuple(f"x{j}" for j in range(mixture.p))
    counts = ClusterCounts(np.full(mixture.g, (n or len(rows)) // mixture.g), None)
    dataset = Dataset(columns, HeldRows(Block(rows, 0, weights)))
    with ThreadExecutor(2) as executor:
        return draw_report(
            path, Model(FAMILIES["cfust"], columns, mixture), dataset, counts, executor
        )


@pytest.mark.parametrize(("g", "p"), [(12, 30), (2, 1), (1, 70)])
def test_large_data_gives_a_small_page(tmp_path, g, p):
    mixture = random_mixture("skew-t", g, p)
    rows, _ = simulate(mixture, 6000)
    path = tmp_path / "report.html"
    assert drawn(path, mixture, rows, n=12_000_000)
    page = path.read_text("utf-8")
    assert path.stat().st_size < 5e6
    assert "6,000 of the 12,000,000 rows" in page
    assert ('id="pairs"' in page) == (p > 1)


def test_holes_weights_and_a_sampled_integral(tmp_path):
    mixture = random_mixture("cfust", p=4)
    rows = with_holes(simulate(mixture, 100)[0])
    rows[:, 3] = np.nan
    rows[:, 0] = 1
    path = tmp_path / "report.html"
    assert drawn(path, mixture, rows, weights=np.arange(100.0) % 3)
    assert "a column that it lacks" in path.read_text("utf-8")


@pytest.mark.parametrize(("scale", "nu"), [(1e-100, 5), (1e100, 5), (1, 0.2)])
def test_extreme_scales_and_tails(tmp_path, scale, nu):
    base = random_mixture("skew-t", nu=nu)
    mixture = replace(
        base, mu=base.mu * scale, sigma=base.sigma * scale**2, delta=base.delta * scale
    )
    path = tmp_path / "report.html"
    assert drawn(path, mixture, simulate(mixture, 300)[0])
    assert "nan" not in path.read_text("utf-8")


def test_a_failure_to_draw_is_a_warning(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(page_module, "tostring", lambda *_, **__: 1 / 0)
    mixture = random_mixture("normal")
    assert not drawn(tmp_path / "report.html", mixture, simulate(mixture, 50)[0])
    assert "em-coordinator report" in caplog.text
    assert not list(tmp_path.iterdir())
