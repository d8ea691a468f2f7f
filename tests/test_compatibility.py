"""What the released version stored and what it says on the wire must keep working.

Users hold such files and run such programs. If a test here fails, add a migration; never write the
files again.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from em_coordinator.cli.main import app
from multinode_em import FiniteMixture, read_example
from tests.support.workers import Service, addresses, environment

pytest_plugins = ["tests.support.workers"]

RELEASE = "7fc2727"
ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests" / "data" / "format-1"
CHECKPOINTS = json.loads((STORED / "checkpoints.json").read_text())


def write_large(path):
    """Enough rows for a fit to begin on a subset, with the same bits on every platform."""
    i = np.arange(170_000)

    def spread(a):
        return ((i * a) % 1009 + (i * a * a) % 1013 + (i // 7 * a) % 1019) / 512

    np.save(path, np.c_[spread(331) + 3 * (i % 3 == 0), spread(577) + 2 * (i % 3 == 0)])
    return str(path)


def resume(name, folder, *more):
    shutil.copy(STORED / f"checkpoint-{name}.npz", folder / "checkpoint.npz")
    options = CHECKPOINTS[name]["options"].split()
    options = [write_large(folder / "large.npy") if o == "LARGE" else o for o in options]
    fixed = "--out", str(folder), "--resume", "--no-report"
    return CliRunner().invoke(app, ["fit", *options, *fixed, *more])


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_stored_checkpoint_resumes(name, tmp_path):
    done = resume(name, tmp_path)
    assert done.exit_code == 0, done.output
    assert "Resuming from" in done.output
    fit, unbroken = json.loads((tmp_path / "model.json").read_text())["fit"], CHECKPOINTS[name]
    assert fit["converged"]
    # The sampled fit ends where its gain is lost in the noise, and its tol is 0.5.
    slack = 1.0 if name == "sampled" else 0.01
    assert fit["log_likelihood"] == pytest.approx(unbroken["log_likelihood"], abs=slack)
    if name in ("sampled", "partition"):  # these had begun their trace, and it is theirs
        assert fit["trace"][:3] == unbroken["first_values"]


def test_a_stored_checkpoint_still_knows_its_options(tmp_path):
    done = resume("race", tmp_path, "--seed", "1")
    assert done.exit_code == 2
    assert "seed was 0" in done.output


@pytest.mark.parametrize("name", ["search", "labels", "interrupted"])
def test_a_stored_model_opens_whole(name, tmp_path):
    stored = STORED / f"model-{name}.json"
    model = FiniteMixture.load(stored)
    model.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == stored.read_text()
    record = json.loads(stored.read_text())["fit"]
    assert model.n_parameters_ == record["n_parameters"]
    assert len(model.candidates_) == len(record.get("candidates", ()))
    assert f"{record['log_likelihood']:.3f}" in model.summary()


def test_a_stored_model_gives_its_likelihood_and_speaks_python():
    model = FiniteMixture.load(STORED / "model-search.json")
    total = model.score_samples(read_example("faithful")).sum()
    assert total == pytest.approx(model.log_likelihood_, abs=1e-8)
    warnings = FiniteMixture.load(STORED / "model-labels.json").warnings_
    assert warnings[0] == "The fit had not converged after 5 iterations. Raise max_iter."


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """Runs a program with the released packages, which come from this clone's history."""
    folder, packages = tmp_path_factory.mktemp("released"), ("shared", "coordinator", "api")
    command = ["git", "archive", "--output", folder / "code.tar", RELEASE, *packages]
    found = shutil.which("git") and not subprocess.run(command, cwd=ROOT).returncode
    if not found:
        pytest.skip("needs this project's git history; test_released_wire.py does without")
    shutil.unpack_archive(folder / "code.tar", folder)
    path = os.pathsep.join(str(folder / package) for package in packages)

    def run(program, *arguments):
        done = subprocess.run(
            [sys.executable, "-c", program, *map(str, (folder, *arguments))],
            env=environment(PYTHONPATH=path),
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return run


FITS = """
import json, sys
import multinode_em as em
assert em.__file__.startswith(sys.argv[1])
iris, place = em.read_example("iris"), {sys.argv[2]: sys.argv[3]}
fits = [
    em.FiniteMixture([2, 3], family="normal", covariance_type=["tied", "diag"], **place).fit(iris),
    em.FiniteMixture(None, family="normal", **place).fit(iris, init_labels=iris.truth),
    em.FiniteMixture(1, family="skew-t", split="components", **place).fit(
        em.read_example("ais", columns=["BMI", "LBM"])
    ),
]
try:
    em.FiniteMixture(200, family="normal", **place).fit(iris.rows.repeat(2, axis=0))
except em.InputError as error:
    print(json.dumps([[fit.log_likelihood_ for fit in fits], str(error)]))
"""


def assert_right(answers):
    likelihoods, refusal = answers
    # mclust's EEE and VVV, and sn's selm.
    assert likelihoods == pytest.approx([-256.35404, -180.18548, -1213.10739], abs=0.02)
    assert refusal.endswith("too few for 200 components. Lower n_components.")


def test_a_released_coordinator_works_with_these_workers(released, shared_workers):
    assert_right(released(FITS, "workers", ",".join(addresses(shared_workers))))


def test_a_released_client_works_with_this_service(released):
    with Service("--threads", 1) as service:
        assert_right(released(FITS, "coordinator", service.wait_ready().address))
