"""docs/python.md runs, and leaves nothing public out."""

import inspect
import re
from pathlib import Path

import multinode_em
from multinode_em import FiniteMixture, MixtureClustering, Table, cfust, plots, read_table
from tests.support.workers import addresses

pytest_plugins = ["tests.support.workers"]

GUIDE = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")


def test_the_examples_run_and_print_what_the_guide_shows(
    shared_workers, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", GUIDE, re.S):
        exec(code.replace('["node1", "node2:50051"]', repr(addresses(shared_workers))), names)
        assert capsys.readouterr().out == shown


def test_the_reference_is_complete():
    names = [*multinode_em.__all__, *plots.__all__, *FiniteMixture().get_params()]
    names += inspect.signature(read_table).parameters
    for kind in FiniteMixture, FiniteMixture.__mro__[1], MixtureClustering, Table, cfust:
        names += [name for name in vars(kind) if not name.startswith(("_", "set_"))]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}[`(=]", GUIDE)] == []
