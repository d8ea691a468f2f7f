"""Both commands where the encoding is narrow, or where the compiler is switched off."""

import subprocess
import sys

import numpy as np
import pytest

from tests.support.workers import COMMAND, COORDINATOR, environment

# Without the last two, Python would turn this locale into UTF-8.
C_LOCALE = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
ALL_HELP = """
import contextlib, sys, typer, em_coordinator.cli.main as coordinator, em_worker.main as worker
names = typer.main.get_command(coordinator.app).commands
for module, *words in [coordinator], [worker], *([coordinator, name] for name in names):
    sys.argv[1:] = *words, "--help"
    with contextlib.suppress(SystemExit):
        module.main()
"""


def run(*command, status=0, **variables):
    done = subprocess.run(command, env=environment(**variables), capture_output=True, timeout=300)
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("encoding", ["ascii", "latin-1"])
def test_all_help_is_spelt_out(encoding):
    text = run(sys.executable, "-c", ALL_HELP, PYTHONIOENCODING=encoding).decode(encoding)
    assert text.count("Usage:") >= 8
    assert "\\u" not in text


def test_a_fit_in_the_c_locale_shows_any_name(tmp_path):
    data, out = tmp_path / "größe.csv", tmp_path / "größe"
    rows = np.random.default_rng(0).normal(size=(50, 3))
    np.savetxt(data, rows, delimiter=",", header="TCRγδ,café,温", comments="", encoding="utf-8")
    text = run(*COORDINATOR, "fit", data, "-g", "1", "--family", "t", "--out", out, **C_LOCALE)
    for word in "TCRgammadelta", "cafe", "\\u6e29":
        assert word.encode() in text
    assert "温" in (out / "report.html").read_text("utf-8")


def test_a_worker_says_that_it_needs_the_compiler():
    text = run(*COMMAND, "--port", "0", status=2, NUMBA_DISABLE_JIT="1")
    assert b"Error: NUMBA_DISABLE_JIT is set" in text
