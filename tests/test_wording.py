"""A message names a setting as the command's user types it, or as Python's does."""

import ast
import re
from pathlib import Path
from string import Formatter

import pytest

from em_shared.messages import Setting
from multinode_em import InputError, read_table

ROOT = Path(__file__).parents[1]
SOURCES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text("utf-8"))
    for folder in ("shared", "worker", "coordinator", "api")
    for path in (ROOT / folder).rglob("*.py")
    if "_pb2" not in path.name
}
# The commands themselves, and the table of their flags.
OWN_FLAGS = "/cli/", "em_worker/main.py", "wire/options.py", "em_shared/messages.py"
FLAG = re.compile(r"(?<![\w-])(--[a-z]{2}|-[gq]\b)")


def is_call(node, *names):
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) in names


def is_text(node):
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def bare_flags(tree):
    """The lines of strings with a flag, but for docstrings and the command's half of a Term."""
    nodes = list(ast.walk(tree))
    exempt = {node.value for node in nodes if isinstance(node, ast.Expr)}
    exempt |= {node.args[0] for node in nodes if is_call(node, "Term")}
    return [n.lineno for n in nodes if is_text(n) and n not in exempt and FLAG.search(n.value)]


def templates(tree):
    """Each Message whose template is written out, in the call or just above it as `text`."""
    nodes = list(ast.walk(tree))
    texts = {
        node.lineno: node.value
        for node in nodes
        if isinstance(node, ast.Assign) and getattr(node.targets[0], "id", None) == "text"
    }
    for call in (node for node in nodes if is_call(node, "Message", "WarningNote")):
        template = call.args[0]
        if getattr(template, "id", None) == "text":
            template = texts.get(max((line for line in texts if line < call.lineno), default=0))
        if is_text(template):
            yield template.value, call.args[1:]


def test_only_the_commands_spell_out_a_flag():
    assert bare_flags(ast.parse('"--tol"\nf(f"{x} Raise --tol.")\nTerm("--tol", "-g")')) == [3, 2]
    found = {
        name: lines
        for name, tree in SOURCES.items()
        if not any(own in name for own in OWN_FLAGS) and (lines := bare_flags(tree))
    }
    assert not found


def test_each_template_names_real_settings_and_takes_all_its_values():
    found = [each for tree in SOURCES.values() for each in templates(tree)]
    assert len(found) > 100
    for template, values in found:
        fields = [name for _, name, _, _ in Formatter().parse(template) if name is not None]
        assert {name.upper() for name in fields if name} <= set(Setting.__members__), template
        if not any(isinstance(value, ast.Starred) for value in values):
            assert fields.count("") == len(values), template


@pytest.mark.parametrize(
    ("content", "options", "ending"),
    [
        ("x,y\n1,2\n,3\n4,1\n", {"missing": "error"}, "give missing='use' or missing='drop'."),
        ("x,y\n1,2\n", {"columns": "x", "init_labels": "x"}, "for init_labels. Name it once."),
        ("x,y\n1,2\n", {"data_set": 2}, "Omit data_set."),
        ("x,k\n1,\n2,\n", {"truth": "k"}, "Choose another column for truth."),
        ("x,y\n1,2\n3,4\n5,1\n2,oops\n", {}, "leave the column out with exclude."),
    ],
)
def test_the_readers_errors_speak_python(tmp_path, content, options, ending):
    (path := tmp_path / "t.csv").write_text(content)
    with pytest.raises(InputError) as caught:
        read_table(path, **options)
    assert str(caught.value).endswith(ending)
    assert "--" in caught.value.message


def test_notes_and_reasons_speak_python_and_leave_the_users_own_text(tmp_path):
    (path := tmp_path / "t.csv").write_text("2020,2021,--tol\n0.5,0.7,a\n0.1,0.2,b\n0.3,0.9,a\n")
    table = read_table(path, init_labels="--tol")
    assert table.left_out == {"--tol": "used for init_labels"}
    assert table.notes[0].endswith("If they are data, give header_row=0.")
    with pytest.raises(InputError, match=r"no column 'x --tol' in .*'--tol'"):
        read_table(path, columns="x --tol")
