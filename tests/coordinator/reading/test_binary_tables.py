"""Workbooks, Parquet and .npy."""

import datetime
import io
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from em_shared.errors import InputError

ROWS = [[1.234, 20], [2.25, -3], [1e-7, 7], [0.1 + 0.7, 12], [8, 41], [3.5, 2]]
TABLE = [["x", "y"], *ROWS]


def saved(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def npy(array):
    return saved(lambda file: np.save(file, array))


def as_parquet(**columns):
    return saved(lambda file: parquet.write_table(pa.table(columns), file, row_group_size=2))


SHEETS = {
    "clean": TABLE,
    "title and offset": [[], [None, "Report"], [], *([None, *row] for row in TABLE)],
    "blank row": [*TABLE[:3], [], *TABLE[3:]],
    "numbers as text": [[str(cell) for cell in row] for row in TABLE],
    "some decimal commas": [TABLE[0], TABLE[1], ["2,25", " -3 "], *TABLE[3:]],
    "units and totals": [
        ["", "x", "y"],
        ["", "cm", "kg"],
        *(["a", *r] for r in ROWS),
        ["Sum", 1, 2],
    ],
    "dates": [["x", "y", "day"], *([*row, datetime.date(2024, 1, 2)] for row in ROWS)],
}


@pytest.mark.parametrize("rows", SHEETS.values(), ids=SHEETS)
def test_a_sheet_reads_as_the_clean_table(read, rows):
    dataset = read(workbook(data=rows))
    assert (dataset.columns, dataset.rows.tolist()) == (("x", "y"), ROWS)


def test_the_first_sheet_with_a_table_is_read_unless_one_is_named(read):
    book = workbook(Notes=[["About"], ["Year", 2024]], Data=TABLE, Other=[["z"], [1], [5]])
    assert read(book).columns == ("x", "y")
    assert "Read sheet 'Data'" in read(book).notes[0]
    assert read(book, sheet="other ").columns == read(book, sheet="3").columns == ("z",)
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        read(book, sheet="Dta")
    with pytest.raises(InputError, match="not a workbook"):
        read("x\n1\n2\n", sheet="Data")


@pytest.mark.parametrize("cell", ["#DIV/0!", "oops", True, datetime.date(2024, 5, 1)])
def test_a_stray_cell_in_a_sheet_is_located(read, cell):
    with pytest.raises(InputError, match=f"row 5 .*'y', '{cell}' is not a number"):
        read(workbook(data=[[], *([None, *row] for row in [*TABLE[:3], [1, cell], *ROWS])]))


def test_holes_and_classes_in_a_sheet(read):
    rows = [["x", "y", "k"], [1.5, None, 1], ["#N/A", 2, 2], [3, 4, None], [5, 9, 1]]
    dataset = read(workbook(data=rows), truth="k")
    np.testing.assert_array_equal(dataset.rows, [[1.5, np.nan], [np.nan, 2], [3, 4], [5, 9]])
    assert (dataset.truth.names, dataset.truth.codes.tolist()) == (("1", "2"), [0, 1, -1, 0])


def test_an_ods_sheet(read):
    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'.format
    rows = "".join(f"<table:table-row>{cell(x)}{cell(y)}</table:table-row>" for x, y in ROWS)
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="a">{rows}</table:table>')
    assert read(file.getvalue()).rows.tolist() == ROWS


def test_a_row_of_nothing_but_errors_is_located(read):
    with pytest.raises(InputError, match=r"row 4 .*'#REF!' is not a number"):
        read(workbook(data=[*TABLE[:3], ["#REF!", "#REF!"], *ROWS]))


def test_parquet_types(read):
    content = as_parquet(
        single=pa.array([0.5, None, 2], pa.float32()),
        count=[2**60 + 1, 5, None],
        money=[Decimal("1.10"), Decimal("2.25"), None],
        typed=["1.5", "NA", "3"],
        flag=[True, False, True],
        day=[datetime.date(2024, 1, d) for d in (1, 2, 3)],
        kind=pa.array(["b", None, "a"]).dictionary_encode(),
        nested=[[1], [2], []],
        __index_level_0__=[7, 3, 12],
    )
    dataset = read(content, truth="kind", keep=("day",))
    expected = [[0.5, 2.0**60, 1.1, 1.5], [np.nan, 5, 2.25, np.nan], [2, np.nan, np.nan, 3]]
    np.testing.assert_array_equal(dataset.rows, expected)
    assert dataset.truth.codes.tolist() == [1, -1, 0]
    assert dataset.kept["day"][0].as_py() == "2024-01-01"
    with pytest.raises(InputError, match="neither numbers nor text"):
        read(content, columns=("nested",))


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "<i2", "U4"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_npy_matrices(read, monkeypatch, dtype, order):
    monkeypatch.setattr("em_coordinator.reading.table.CELLS_IN_A_BATCH", 6)
    rows = np.random.default_rng(0).integers(100, size=(7, 3))
    dataset = read(npy(rows.astype(dtype, order=order)))
    assert (dataset.columns, dataset.rows.tolist()) == (("V1", "V2", "V3"), rows.tolist())


def test_npy_vectors_and_records(read):
    assert read(npy([1.5, 4])).rows.tolist() == [[1.5], [4]]
    dataset = read(npy(np.array([(1.5, "a"), (4, "b")], [("x", "f8"), ("k", "U1")])), truth="k")
    assert (dataset.columns, dataset.truth.names) == (("x",), ("a", "b"))


@pytest.mark.parametrize("array", [np.ones((2, 2, 2)), np.array([{}, 1]), np.array([1j, 2])])
def test_other_arrays_are_refused(read, array):
    with pytest.raises(InputError, match="Save real numbers"):
        read(npy(array))


@pytest.mark.parametrize("share", [0.05, 0.5, 0.95])
@pytest.mark.parametrize(
    "content",
    [workbook(a=TABLE), as_parquet(x=[1.5, 2]), npy(ROWS)],
    ids=["xlsx", "parquet", "npy"],
)
def test_a_truncated_file_is_refused(read, content, share):
    with pytest.raises(InputError, match="damaged"):
        read(content[: int(share * len(content))])


@pytest.mark.parametrize(
    "content",
    [workbook(a=[]), as_parquet(x=pa.array([], pa.float64())), npy(np.ones((0, 2)))],
    ids=["xlsx", "parquet", "npy"],
)
def test_a_file_without_rows_is_refused(read, content):
    with pytest.raises(InputError, match=r"no (rows of )?data"):
        read(content)
