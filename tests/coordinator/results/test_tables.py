import csv

import numpy as np
import pyarrow as pa
import pytest

from em_coordinator.data import Dataset
from em_coordinator.results.tables import Assigned, write_assignments, write_table

POSTERIOR = np.array([[0.75, 0.25], [0.125, 0.875], [1, 0]])


def cells(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def chunks(size):
    for start in range(0, 3, size):
        part = slice(start, start + size)
        yield Assigned(POSTERIOR[part], -np.arange(1.0, 4)[part], {"doubt": POSTERIOR.min(1)[part]})


@pytest.mark.parametrize("size", [1, 2, 3])
def test_each_source_row_has_a_line(tmp_path, size):
    kept = {"row": pa.chunked_array([list("ab"), list("cdef")])}
    dataset = Dataset("d", np.zeros((3, 1)), ("x",), 6, np.array([1, 2, 4]), kept=kept)
    write_assignments(tmp_path / "a.csv", dataset, chunks(size), 2, ["cat"])
    assert (tmp_path / "a.csv").read_text().replace('"', "").splitlines() == [
        "row,cluster,log_density,p_1,p_2,doubt,class,row_data",
        "1,,,,,,,a",
        "2,1,-1,0.75,0.25,0.25,cat,b",
        "3,2,-2,0.125,0.875,0.125,,c",
        "4,,,,,,,d",
        "5,1,-3,1,0,0,cat,e",
        "6,,,,,,,f",
    ]


def test_all_rows_used(tmp_path):
    path = tmp_path / "a.csv"
    write_assignments(path, Dataset("d", np.zeros((3, 1)), ("x",), 3), chunks(2), 2)
    assert path.read_text().startswith("row,cluster,log_density,p_1,p_2,doubt\n1,1,-1,")
    assert [line[:2] for line in cells(path)[1:]] == [["1", "1"], ["2", "2"], ["3", "1"]]
    with pytest.raises(ValueError, match="hold 3 rows"):
        write_assignments(path, Dataset("d", np.zeros((4, 1)), ("x",), 4), chunks(2), 2)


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
