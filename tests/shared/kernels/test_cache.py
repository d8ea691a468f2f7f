"""The cache of compiled code gives the right variant or none. A tiny kernel keeps this quick."""

import ast
import errno
import logging
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import llvmlite
import numba
import numpy as np
import pytest
import scipy

from em_shared.errors import InputError
from em_shared.kernels import cache, compiling
from em_shared.kernels.compiling import Entry, Indices, Vector

# Code for one of these reads the other's bytes as nonsense, since it checks no types.
VALUES = {"floats": np.array([1.5, 2.0]), "integers": np.array([3, 4])}
RIGHT = {"floats": 3.0, "integers": 12}
LARGE_TABLE = np.arange(1e6)


def product_for(name):
    """Two functions that differ in nothing but their types."""
    kind, result = {"floats": (Vector, float), "integers": (Indices, int)}[name]

    def product(values: kind) -> result:
        return values[0] * values[1]

    return product


def look_up(values: Indices) -> float:
    return LARGE_TABLE[values[0]]


def answers(names=tuple(VALUES)):
    """As a new process would get them."""
    return {name: Entry(product_for(name))(VALUES[name]) for name in names}


@pytest.fixture(autouse=True)
def _other_tests_never_load_these_entries(monkeypatch):
    monkeypatch.setattr(Entry, "_named", {})


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return lambda: sorted(path for path in tmp_path.rglob("*") if path.is_file())


@pytest.fixture
def compilations(caplog):
    """How many variants it takes compiling to give the right answers."""

    def count():
        caplog.clear()
        with caplog.at_level(logging.DEBUG, "em_shared.kernels"):
            assert answers() == RIGHT
        return caplog.text.count(f"Compiling {__name__}")

    return count


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda own, other: other, id="swapped"),
        pytest.param(lambda own, other: own[: len(own) // 2], id="cut short"),
        pytest.param(lambda own, other: b"", id="emptied"),
        pytest.param(lambda own, other: bytes(len(own)), id="zeroed"),
        pytest.param(lambda own, other: flipped(own), id="one bit"),
    ],
)
def test_damaged_entries_are_compiled_again_and_replaced(files, compilations, damage):
    assert compilations() == 2
    first, second = files()
    one, two = first.read_bytes(), second.read_bytes()
    first.write_bytes(damage(one, two))
    second.write_bytes(damage(two, one))
    assert compilations() == 2
    assert compilations() == 0
    assert files() == [first, second]


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (numba, "__version__", "0.1"),
        (llvmlite, "__version__", "0.1"),
        (np, "__version__", "0.1"),
        (scipy, "__version__", "0.1"),
        (sys, "version", "3.0"),
        (cache, "_SOURCE", "another release"),
        (compiling, "_source_of", lambda _: "another file"),
        (numba.config, "BOUNDSCHECK", 0),
        (numba.core.codegen.JITCPUCodegen, "magic_tuple", lambda _: "another processor"),
    ],
)
def test_another_toolchain_has_entries_of_its_own(files, compilations, owner, name, value):
    assert compilations() == 2
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, value)
        assert compilations() == 2
    assert compilations() == 0


def file_of(module, name):
    """Where `from module import name` finds it."""
    found = find_spec(module)
    return Path(
        (find_spec(f"{module}.{name}") if found.submodule_search_locations else found).origin
    )


def test_the_key_covers_every_file_that_a_kernel_reads_a_name_from():
    package, found = Path(cache.__file__).parents[1], set()
    for path in package.rglob("*.py"):
        tree = ast.parse(path.read_text())
        homes = {
            alias.name: node.module
            for node in tree.body
            if isinstance(node, ast.ImportFrom) and node.module.startswith("em_shared.")
            for alias in node.names
        }
        for node in ast.walk(tree):
            marks = set(map(ast.unparse, getattr(node, "decorator_list", ())))
            if marks & {"Entry", "separate", "kernel", "inline"}:
                names = {getattr(part, "id", "") for line in node.body for part in ast.walk(line)}
                found |= {path, *(file_of(homes[name], name) for name in names & homes.keys())}
    assert package / "bounds.py" in found
    for path in *found, package / "special.py":
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Path, "read_bytes", as_if_edited(path))
            assert cache._read_source() != cache._SOURCE, path


def as_if_edited(edited, read=Path.read_bytes):
    return lambda path: read(path) + b"#" * (path == edited)


def test_a_full_disk_costs_a_warning_and_leaves_nothing(files, compilations, caplog):
    def write_half(path, content, write=Path.write_bytes):
        write(path, content[: len(content) // 2])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_half)
        assert compilations() == 2
    assert os.strerror(errno.ENOSPC) in caplog.text
    assert files() == []
    assert compilations() == 2


def test_an_unwritable_cache_is_only_a_warning(tmp_path, monkeypatch, compilations, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    assert compilations() == 2
    assert "NUMBA_CACHE_DIR" in caplog.text


def test_code_that_points_into_its_process_is_not_kept(files):
    assert Entry(look_up)(VALUES["integers"]) == 3.0
    assert files() == []


def test_processes_may_start_together_on_an_empty_cache(files, compilations):
    script = (
        "import sys; from tests.shared.kernels.test_cache import RIGHT, answers\n"
        "print(flush=True); input(); sys.exit(answers(sys.argv[1:]) != RIGHT)"
    )
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", script, *order],
            cwd=Path(__file__).parents[3],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        for order in (VALUES, reversed(VALUES), VALUES)
    ]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.write(b"\n")
    for process in processes:
        process.communicate()
        assert process.returncode == 0
    assert len(files()) == 2
    assert compilations() == 0


def test_switching_the_compiler_off_is_explained(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(InputError, match="NUMBA_DISABLE_JIT"):
        answers()
