"""Run R, where it is installed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.tools import require

_LACKING = 77


def run_r(code, folder, packages):
    """What it prints. `packages` has the least version of each that the code needs."""
    # .ci/run puts R in the virtual environment, without adding its compilers to the PATH.
    rscript = shutil.which("Rscript", path=Path(sys.prefix, "r", "bin")) or shutil.which("Rscript")
    needs = f"needs R with {packages}, as .ci/run installs it"
    require(rscript, needs)
    checks = [
        f'if (!nzchar(system.file(package = "{name}")) || packageVersion("{name}") < "{version}") '
        f"quit(status = {_LACKING})"
        for name, version in packages.items()
    ]
    (script := folder / "script.R").write_text("\n".join([*checks, code]), encoding="utf-8")
    done = subprocess.run(
        [rscript, "--vanilla", script],
        cwd=folder,
        env=os.environ | {"RETICULATE_PYTHON": sys.executable, "LC_ALL": "C.UTF-8", "TZ": "UTC"},
        capture_output=True,
        encoding="utf-8",
    )
    require(done.returncode != _LACKING, needs)
    assert done.returncode == 0, done.stderr
    return done.stdout
