"""What compiling costs the first run, and what a trivial fit costs later."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.support import Timing, duration, table

_COMMANDS = (
    "--example ais",
    "--example faithful --family normal",
    "--example faithful --family normal --no-report",
)


def measure(repeats: int) -> str:
    rows = []
    for arguments in _COMMANDS:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "em_coordinator", "fit", *arguments.split()]
            variables, seconds = os.environ | {"NUMBA_CACHE_DIR": folder}, []
            for _ in range(1 + repeats):
                began = time.perf_counter()
                subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
                seconds.append(time.perf_counter() - began)
        rows.append([f"`fit {arguments}`", duration(seconds[0]), Timing(seconds[1:])])
    return table(["Command", "First run", "Later runs"], rows)
