"""A folder of samples, with a matrix, conditions and a panel from beside it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.request import Request, open_dataset
from multinode_em import FiniteMixture, FitWarning, InputError, read_table
from tests.support.fcs import fcs_file

SPILL = np.array([[1, 0.25], [0.125, 1]])
TRUE = np.random.default_rng(0).integers(1, 500, (120, 3)) * 8.0  # FSC-A, FITC-A, PE-A
MATRIX = "FITC-A,PE-A\n1,0.25\n0.125,1\n"


def sample(rows, names=("FSC-A", "FITC-A", "PE-A")):
    return fcs_file(
        dict(zip(names, np.c_[rows[:, 0], rows[:, 1:] @ SPILL].T, strict=True)), top=9000
    )


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "tubes").mkdir()
    for name, rows in zip(["t2.fcs", "t10.FCS", "t11.001"], np.split(TRUE, 3), strict=True):
        (folder / name).write_bytes(sample(rows))
    (folder / "notes.txt").write_text("on ice")
    (tmp_path / "matrix.csv").write_text(MATRIX)
    return folder


@pytest.mark.parametrize(
    "text",
    [
        MATRIX,
        ",FITC-A,PE-A\nFITC-A,100,25\nPE-A,12.5,100\n",
        '"","FITC-A","PE-A"\r\n"PE-A",0.125,1\r\n"FITC-A",1,0.25\r\n',
        '"FITC-A","PE-A"\n"1",1,0.25\n"2",0.125,1\n',
        "\ufeffComp-FITC-A :: CD3;Comp-PE-A :: CD19;\n100 %;25,0 %;\n12,5 %;100 %;\n\n",
        "Acquisition-defined\n<\t>\nPE-A\tFITC-A\n1\t0.125\n0.25\t1\n",
    ],
)
def test_a_folder_is_compensated_by_a_matrix_as_programs_export_it(study, text):
    (study.parent / "matrix.csv").write_bytes(text.encode())
    table = read_table(study, spillover="matrix.csv")
    np.testing.assert_allclose(table.rows, TRUE, rtol=1e-12)
    assert any("not FCS: 'notes.txt'" in note for note in table.notes)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("FITC-A,PE-A\n1,0.25\n", "no spillover matrix"),
        ("1,0.25\n0.125,1\n", "no spillover matrix"),
        ("", "no spillover matrix"),
        ("FITC-A,PE-A\n1.2,-0.25\n-0.1,1.2\n", "not its inverse"),
        ("FITC-A,PE-A\n1,1\n1,1\n", "has no inverse"),
        ("FITC-A,APC-A\n1,0.25\n0.125,1\n", "(?s)3 of the 3 files.*no column 'APC-A'"),
    ],
)
def test_a_wrong_matrix_is_refused(study, text, words):
    (study.parent / "matrix.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_table(study, spillover="matrix.csv")


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        (["FSC-A > 2e3"], TRUE[:, 0] > 2000),
        (["FSC-A>=1000", "fitc-a<3000"], (TRUE[:, 0] >= 1000) & (TRUE[:, 1] < 3000)),
        (["1001 < 'PE-A' <= 3001"], (TRUE[:, 2] > 1001) & (TRUE[:, 2] <= 3001)),
        (
            ["FSC-A < 500 or FSC-A > 3000 AND PE-A > 2001"],
            (TRUE[:, 0] < 500) | (TRUE[:, 0] > 3000) & (TRUE[:, 2] > 2001),
        ),
    ],
)
def test_conditions_see_compensated_values_of_any_column_before_the_transform(study, where, kept):
    options = {"columns": ("FITC-A",), "spillover": "matrix.csv", "transform": "log"}
    table = read_table(study, where=where, **options)
    np.testing.assert_array_equal(table.source_rows, np.flatnonzero(kept))
    np.testing.assert_allclose(table.rows[:, 0], np.log10(TRUE[kept, 1]))
    with open_dataset(Request([study], ReadOptions(where=tuple(where), **options)), 100) as on_disk:
        np.testing.assert_array_equal(
            np.concatenate([*on_disk.rows.scan(lambda b: b.rows)]), table.rows
        )


def test_words_can_be_compared_and_a_hole_meets_no_condition(study):
    frame = {
        "site": ["north", "far & wide", None, "north"],
        "a": [1, 2, 3, None],
        "b": [1.5, 3, 2, 9],
    }
    pd.DataFrame(frame).to_csv("sites.csv", index=False)
    for where, rows in ("site != north", [1]), ("site = 'far & wide'", [1]), ("a != 2", [0, 2]):
        assert read_table("sites.csv", columns="b", where=where).source_rows.tolist() == rows
    with pytest.raises(InputError, match="'north' is not a number"):
        read_table("sites.csv", where="site > 1")
    with pytest.raises(InputError, match=r"No row remains.*Loosen where"):
        read_table("sites.csv", where="b > 10")


@pytest.mark.parametrize(
    "where", ["FSC-A", "FSC-A >", "1 < 2", "FSC-A > PE-A", "FSC-A > 1 and", "open('x', 'w') > 0"]
)
def test_anything_else_is_refused_and_never_run(study, where):
    with pytest.raises(InputError, match=r"where cannot read|There is no column"):
        read_table(study, where=where)
    assert not (study.parent / "x").exists()


def test_a_model_repeats_every_step_without_the_files_beside_it(study):
    (panel := study.parent / "panel.csv").write_text(
        "Panel of May\nChannel;Marker;Fitted;Transform\n"
        "FSC-A;;yes;\nFITC-A;CD3;TRUE;\nPE-A;CD19;1;log\nTime;;no;log\n"
    )
    options = {"spillover": "matrix.csv", "where": "CD3 > 801", "transform": "arcsinh:5"}
    table = read_table(study, panel=panel, linear="FSC-A", **options)
    rows = TRUE[TRUE[:, 1] > 801]
    expected = np.c_[rows[:, 0], np.arcsinh(rows[:, 1] / 5), np.log10(rows[:, 2])]
    np.testing.assert_allclose(table.rows, expected)
    assert table.markers == {"FITC-A": "CD3", "PE-A": "CD19"}
    FiniteMixture(1, family="normal").fit(table).save(path := study.parent / "model.json")
    assert json.loads(path.read_text())["format"] == 2
    panel.unlink()
    (study.parent / "matrix.csv").unlink()
    np.testing.assert_array_equal(read_table(study, like=FiniteMixture.load(path)).rows, table.rows)


@pytest.mark.filterwarnings("error")
def test_new_files_may_bring_a_matrix_and_conditions_but_no_other_scale(study):
    options = {"where": "FITC-A > 801", "transform": "arcsinh:5", "linear": "FSC-A"}
    table = read_table(study, spillover="matrix.csv", **options)
    model = FiniteMixture(1, family="normal").fit(table)
    np.testing.assert_array_equal(read_table(study, like=model, **options).rows, table.rows)
    Path("none.csv").write_text("FITC-A,PE-A\n1,0\n0,1\n")
    new = read_table(study, like=model, spillover="none.csv", where="FSC-A < 2001")
    raw = TRUE[:, 1:] @ SPILL
    kept = (raw[:, 0] > 801) & (TRUE[:, 0] < 2001)
    np.testing.assert_allclose(new.rows[:, 1:], np.arcsinh(raw[kept] / 5))
    for name, value in ("transform", "log"), ("linear", "PE-A"), ("drop_margins", True):
        with pytest.warns(FitWarning, match=f"whatever {name} says"):
            same = read_table(study, like=model, **{name: value})
        np.testing.assert_array_equal(same.rows, table.rows)


def test_a_short_file_among_others_is_told_by_its_own_count(study):
    (study / "t3.fcs").write_bytes(sample(TRUE)[:-600])
    with pytest.raises(InputError, match=r"holds \d+ of its 120") as alone:
        read_table(study / "t3.fcs")
    with pytest.raises(InputError) as among:
        read_table(study)
    assert str(among.value) == str(alone.value)


def test_all_the_files_that_cannot_be_used_are_named_together(study):
    (study / "t3.fcs").write_bytes(sample(TRUE)[:900])
    (study / "t12.fcs").write_bytes(sample(TRUE, ("FSC-A", "FITC-A", "APC-A")))
    with pytest.raises(InputError, match=r"2 of the 5 files.*\n.*t3.fcs.*\n.*'PE-A' in .*t12.fcs"):
        read_table(study, columns=["FITC-A", "PE-A"])
