import csv

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy.stats import norm

from em_coordinator.data import excerpt
from em_coordinator.data.dataset import Dataset
from em_coordinator.data.rows import HeldRows
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting import blocks
from em_coordinator.model.model import Model
from em_coordinator.results.assignments import save_assignments
from em_coordinator.results.tables import write_table
from em_shared.block import Block
from em_shared.families import FAMILIES
from em_shared.mixture import Mixture

MU = np.array([[0.0], [50.0]])
MIXTURE = Mixture(np.full(2, 0.5), MU, np.ones((2, 1, 1)), np.ones((2, 1, 0)), np.full(2, np.inf))
MODEL = Model(FAMILIES["normal"], ("x",), MIXTURE, None, ("cat",))


def cells(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("block_rows", [1, 2, 3])
@pytest.mark.parametrize("excerpt_rows", [1, 9])
def test_each_source_row_has_a_line(tmp_path, monkeypatch, block_rows, excerpt_rows):
    monkeypatch.setattr(blocks, "_default_rows", lambda *_: block_rows)
    monkeypatch.setattr(excerpt, "_MOST_SOURCE_ROWS", excerpt_rows)
    kept = {"row": pa.chunked_array([list("ab"), list("cdef")])}
    rows, truth = np.array([[0.0], [51], [-2]]), np.array([1, 0, -1])
    origin = excerpt.LocalOrigin(6, np.array([1, 2, 4]), truth, kept)
    dataset = Dataset(("x",), HeldRows(Block(rows)), None, {"truth": ("u", "v")}, origin)
    with ThreadExecutor(1) as executor:
        for name in "a.csv", "a.parquet":
            counts, total = save_assignments(tmp_path / name, dataset, MODEL, executor)
    table = parquet.read_table(tmp_path / "a.parquet").to_pydict()
    assert list(table) == cells(tmp_path / "a.csv")[0]
    assert " ".join(table) == (
        "row cluster log_density p_1 p_2 uncertainty outlier_score class row_data"
    )
    assert table["row"] == [1, 2, 3, 4, 5, 6]
    assert table["cluster"] == [None, 1, 2, None, 1, None]
    assert table["class"] == [None, "cat", None, None, "cat", None]
    assert table["row_data"] == list("abcdef")
    expected = np.log(0.5) + norm.logpdf([0, 1, 2])
    np.testing.assert_allclose([x for x in table["log_density"] if x], expected, rtol=1e-12)
    assert cells(tmp_path / "a.csv")[4] == ["4", *[""] * 7, "d"]
    assert total == pytest.approx(expected.sum(), rel=1e-12)
    assert counts.sizes.tolist() == [2, 1]
    assert counts.agreement.table.tolist() == [[0, 1], [1, 0]]


def test_floats_round_trip_in_order(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.normal(size=300_000) * 10.0 ** rng.integers(-320, 300, 300_000)
    write_table(tmp_path / "t.csv", ["x"], [[part] for part in np.split(values, [10])])
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "t.csv", skiprows=1), values)


def test_holes_are_empty_and_names_may_repeat(tmp_path):
    write_table(tmp_path / "t.csv", ["k", "k"], [[np.array([np.nan, 0.5]), np.array([1, 2])]])
    assert cells(tmp_path / "t.csv") == [["k", "k"], ["", "1"], ["0.5", "2"]]


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("=1+1", "'=1+1"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("-2+3", "'-2+3"),
        ("+cmd", "'+cmd"),
        ("\tx", "'\tx"),
        ("-1.5e-3", "-1.5e-3"),
        ("\x1b[2J", "\ufffd[2J"),
        ('a,"b"\nç', 'a,"b"\nç'),
    ],
)
def test_text_stays_text(tmp_path, text, written):
    write_table(tmp_path / "t.csv", [text, "n"], [[np.array([text]), np.array([1])]])
    assert cells(tmp_path / "t.csv") == [[written, "n"], [written, "1"]]


@pytest.mark.parametrize(("name", "text"), [("t.tsv", "a\tb\n1\t2\n"), ("t.txt", "a,b\n1,2\n")])
def test_the_name_chooses_the_separator(tmp_path, name, text):
    write_table(tmp_path / name, ["a", "b"], [[np.array([1]), np.array([2])]])
    assert (tmp_path / name).read_text() == text
