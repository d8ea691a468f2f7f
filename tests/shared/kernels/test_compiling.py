"""The compiled code: that it is vector code, runs on a plain processor, and is cached."""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from em_shared.kernels import elementary
from em_shared.kernels.lanes import LANES, load, store

SCRIPT = """
import logging
from em_shared.kernels.lanes import LANES
from tests.shared.wire.cases import e_step, pieces
logging.basicConfig(level=logging.INFO)
print(LANES, e_step({q})(pieces()[0]).moments[0, 1, 1])
"""


def run(q, **variables):
    command = [sys.executable, "-c", SCRIPT.format(q=q)]
    return subprocess.run(
        command,
        cwd=Path(__file__).parents[3],
        env=os.environ | variables,
        capture_output=True,
        text=True,
        check=True,
    )


def vectorised(function):
    @numba.njit
    def apply(values):
        for at in range(0, len(values), LANES):
            store(values, (at,), function(load(values, (at,))))

    return apply


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("exp", np.linspace(-299, 690, 1600)),
        ("log", np.r_[np.geomspace(1e-300, 1e300, 800), np.linspace(0.5, 2, 800)]),
        ("log1p", np.geomspace(1e-30, 1e200, 1600)),
    ],
)
def test_elementary_functions_are_accurate_vector_code(name, values):
    apply, result = vectorised(getattr(elementary, name)), values.copy()
    apply(result)
    np.testing.assert_allclose(result, getattr(np, name)(values), rtol=1e-15)
    if platform.machine() in ("x86_64", "AMD64"):
        assembly = apply.inspect_asm(apply.signatures[0])
        arithmetic = re.findall(r"\bv?(?:add|mul|div|fn?m(?:add|sub)\d+)([sp])d\b", assembly)
        assert arithmetic.count("p") > 20
        assert "s" not in arithmetic


def test_a_plain_processor_gives_the_same_answer_and_compiles_once(tmp_path):
    plain = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    first, second, native = run(4, **plain), run(4, **plain), run(4)
    assert first.stderr.count("Compiling the kernels") == 1
    assert "Compiling" not in second.stderr
    lanes, value = second.stdout.split()
    assert lanes == "4"
    assert float(value) == pytest.approx(float(native.stdout.split()[1]), rel=1e-9)
