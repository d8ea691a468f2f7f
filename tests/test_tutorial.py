"""The commands of the tutorial and of the study run as typed, and give what those pages show."""

import os
import re
import subprocess
import sysconfig
from pathlib import Path

import pandas as pd
import pytest

from multinode_em import FiniteMixture
from tests.support.workers import environment

ROOT = Path(__file__).parents[1]
TUTORIAL = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"```(sh|text)\n(.*?)```", TUTORIAL, re.S)


def typed(script, folder):
    variables = environment(PATH=sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"])
    done = subprocess.run(
        ["sh", "-ec", script], cwd=folder, env=variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    """The folder in which the commands ran, and each shown output with the true one."""
    folder, outputs = tmp_path_factory.mktemp("tutorial"), []
    (folder / "coordinator").symlink_to(ROOT / "coordinator")
    for kind, text in BLOCKS:
        if kind == "sh":
            done = typed(text, folder)
        else:
            outputs.append((text, done.stdout))
    return folder, outputs


def words(line):
    return [float(word) if re.fullmatch(r"-?\d+\.\d", word) else word for word in line.split()]


def test_the_commands_print_the_lines_that_are_shown(followed):
    _, outputs = followed
    assert len(outputs) == 3
    for shown, printed in outputs:
        lines = [*map(words, printed.splitlines())]
        for line in shown.splitlines():
            # On another processor a figure of one decimal may round the other way.
            assert pytest.approx(words(line), abs=0.11) in lines, f"{line}\nis not in\n{printed}"


def test_the_report_and_the_model_are_as_described(followed):
    fit = followed[0] / "skewed-fit"
    page = (fit / "report.html").read_text(encoding="utf-8")
    assert "sharp edge" in page
    assert "The curve stays within the band" in page
    means = FiniteMixture.load(fit / "model.json").means_
    assert sorted(means.round().tolist()) == [[67, 18], [83, 10]]
    sexes = pd.read_csv(followed[0] / "athletes.csv")["sex"]
    counts = pd.crosstab(sexes, pd.read_csv(fit / "assignments.csv")["cluster"])
    assert sorted(counts.to_numpy().T.tolist()) == [[3, 101], [97, 1]]


def test_the_new_rows_are_placed_as_in_the_table(followed):
    found = pd.read_csv(followed[0] / "new-clusters.csv", index_col="name")
    shown = re.findall(r"^\| (\w+) \| (\d) \| ([\d.]+) \| ([\d.]+) \|", TUTORIAL, re.M)
    assert [name for name, *_ in shown] == list(found.index)
    for name, cluster, *figures in shown:
        assert found.cluster[name] == int(cluster)
        true = found.loc[name, ["uncertainty", "outlier_score"]].tolist()
        assert true == pytest.approx([*map(float, figures)], abs=0.02)


def test_the_walk_through_a_study(tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs" / "cytometry.md").read_text(encoding="utf-8")
    blocks = {k: re.findall(rf"```{k}\n(.*?)```", page, re.S) for k in ("sh", "python", "text")}
    (tmp_path / "tools").symlink_to(ROOT / "tools")
    done = typed("".join(blocks["sh"]), tmp_path)
    monkeypatch.chdir(tmp_path / "study")
    exec("".join(blocks["python"]), {})
    printed = done.stdout + done.stderr + capsys.readouterr().out
    assert re.findall(r"There are (\d+) clusters", printed) == ["12", "6"]
    assert [line for line in "".join(blocks["text"]).splitlines() if line not in printed] == []
