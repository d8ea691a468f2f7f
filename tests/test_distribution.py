"""The package as it is shipped, and the direction of its imports."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def python(*arguments, **more):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **more
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    variables = {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    outside = {"cwd": tmp_path, "env": os.environ | variables}
    for package in "em_shared", "em_worker", "em_coordinator", "multinode_em":
        assert python("-c", f"import {package} as p; print(p.__file__)", **outside).startswith(
            str(site)
        )
        assert (site / package / "py.typed").exists()
    assert "--port" in python("-m", "em_worker", "--help", **outside)
    fit = python("-m", "em_coordinator", "fit", "--example", "ais", "--family", "normal", **outside)
    assert "of 202 misclassified" in fit
    assert (tmp_path / "ais-fit" / "report.html").exists()


def loaded_by(statements):
    return set(python("-c", f"import sys\n{statements}\nprint(*sys.modules)").split())


def test_a_worker_loads_no_table_plot_or_coordinator_code():
    loaded = loaded_by(
        "import em_worker.main, em_worker.service, em_shared.steps.burn_in, em_shared.steps.e_step"
    )
    assert not loaded & {"em_coordinator", "multinode_em", "pyarrow", "matplotlib", "sklearn"}


def test_the_command_starts_without_the_heavy_libraries():
    assert not loaded_by("import em_coordinator.cli.main") & {
        "numba",
        "grpc",
        "matplotlib",
        "sklearn",
        "dask",
    }
