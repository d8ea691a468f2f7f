"""Which columns and rows make the data set, whatever the format."""

import numpy as np
import pytest

from em_coordinator.data.dataset import Missing
from em_coordinator.reading.options import ReadOptions
from em_shared.errors import InputError
from tests.support.reading import read_files, read_for_model

HOLES = "x,y,kind,w\n1.5,2,b,1\n,,a,2\nNA,7,,0\n4,1,a,3\n"


def test_each_column_that_is_left_out_has_its_reason(read):
    body = "".join(
        f"{i + 1990},{i * i % 7},2024-01-{i + 1:02},3,,s{i},{i / 3},{i * i},{i % 2},\n"
        for i in range(10)
    )
    header = "n,patient_id,day,dose,blank,site,x,y,z,\n"
    dataset = read(header + body, exclude=("Z",))
    assert dataset.columns == ("x", "y")
    assert dict(dataset.left_out) == {
        "n": "a row index",
        "patient_id": "an identifier",
        "day": "dates or times, such as '2024-01-01'",
        "dose": "constant",
        "blank": "empty",
        "site": "text, such as 's0'",
        "z": "excluded",
    }
    assert read(header + body, columns=("dose", "n")).rows[1].tolist() == [3, 1991]


def test_text_with_a_few_numbers_is_text(read):
    assert dict(read("x,c\n1.5,7\n2,b\n4,c\n").left_out) == {"c": "text, such as 'b'"}


def test_a_stray_word_matters_only_in_a_column_that_is_used(read):
    table = "x,y\n1.5,2\n2,oops\n4,2\n"
    assert read(table, exclude=("y",)).columns == ("x",)
    with pytest.raises(InputError, match="'oops'"):
        read(table)


def test_names_ignore_case_and_padding_where_that_is_unambiguous(read):
    table = "Height,ab,AB\n1,2,3\n4,6,9\n"
    assert read(table, columns=("AB", " height ")).rows.tolist() == [[3, 1], [9, 4]]
    with pytest.raises(InputError, match="any of 'ab' and 'AB'"):
        read(table, columns=("Ab",))
    with pytest.raises(InputError, match="Did you mean 'Height'"):
        read(table, truth="hieght")
    with pytest.raises(InputError, match="used for --truth"):
        read(table, columns=("ab",), truth="ab")


def test_names_carry_no_escape_codes(read):
    dataset = read("\x1b[31mx\x1b[0m,k\n1,a\x07\n2.5,\u202eb\n", truth="k")
    assert (dataset.columns, dataset.truth.names) == (("x",), ("a", "b"))


def test_rows_that_are_left_out_take_their_classes_and_weights_along(read):
    dataset = read(HOLES, labels="kind", weights="w", keep=("kind", "x"))
    np.testing.assert_array_equal(dataset.rows, [[1.5, 2], [np.nan, 7], [4, 1]])
    assert (dataset.n_source_rows, dataset.source_rows.tolist()) == (4, [0, 2, 3])
    assert (dataset.labels.names, dataset.labels.codes.tolist()) == (("a", "b"), [1, -1, 0])
    assert dataset.weights.tolist() == [1, 0, 3]
    assert dataset.kept["kind"].to_pylist() == ["b", "a", "", "a"]
    assert dataset.kept["x"].to_pylist() == ["1.5", "", "NA", "4"]
    assert "Left out 1 row" in dataset.notes[0]


def test_missing_policies(read):
    assert read(HOLES, exclude=("w",), missing=Missing.DROP).source_rows.tolist() == [0, 3]
    with pytest.raises(InputError, match=r"line 3 .*'x', the value is missing"):
        read(HOLES, missing=Missing.ERROR)
    with pytest.raises(InputError, match="No row remains"):
        read("x,y\n1,\n2.5,\n,3\n,5\n", missing=Missing.DROP)


@pytest.mark.parametrize(("cell", "cause"), [("-1", "negative"), ("", "missing"), ("a", "not a")])
def test_bad_weights_are_refused(read, cell, cause):
    with pytest.raises(InputError, match=f"line 3 .*{cause}"):
        read(f"x,w\n1,1\n2.5,{cell}\n4,2\n", weights="w")


def test_classes_have_one_spelling_and_a_natural_order(read):
    cells = ["10", "2.0", " 2 ", "é", "e\u0301", "NA", "none", "None"]
    dataset = read("x,k\n" + "".join(f"{i / 3},{c}\n" for i, c in enumerate(cells)), truth="k")
    assert dataset.truth.names == ("2", "10", "None", "none", "é")
    assert dataset.truth.codes.tolist() == [1, 0, 0, 4, 4, -1, 3, 2]
    assert "'None' and 'none' count as different" in dataset.notes[0]


def test_a_column_of_few_codes_is_pointed_out(read):
    assert "'gate'" in read("x,gate\n" + "".join(f"{i / 7},{i % 3}\n" for i in range(60))).notes[0]


def test_several_files_are_one_data_set(write):
    first = write("n,x,y\n" + "".join(f"{i},{i / 2},1\n" for i in range(5)), "day 1.csv.gz")
    second = write("Y;N;X\n" + "".join(f"2;{i};{i},25\n" for i in range(5)), "b.csv")
    calls = []
    dataset = read_files([first, second], lambda *call: calls.append(call))
    assert (dataset.name, dataset.columns) == ("day 1", ("x", "y"))
    assert dataset.rows[4:6].tolist() == [[2, 1], [0.25, 2]]
    total = first.stat().st_size + second.stat().st_size
    assert calls == sorted(calls)
    assert calls[-1] == (total, total, "b.csv (file 2 of 2)")


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("x\n1\n2\n", "no column 'y' in .*b.csv"),
        ("x,y,z\n1,2,3\n", "b.csv' has 'z'"),
        ("x,y\n1,2\n3,oops\n", r"line 3 \(data row 2\) of .*b.csv"),
    ],
)
def test_a_fault_in_a_later_file_names_that_file(write, second, message):
    with pytest.raises(InputError, match=message):
        read_files([write("x,y\n1,2\n4,3\n"), write(second, "b.csv")])


def test_a_model_finds_its_columns_in_any_order(write):
    def rows(content):
        dataset = read_for_model([write(content)], ["x", "y"], None, ReadOptions())
        assert dataset.columns == ("x", "y")
        return dataset.rows.tolist()

    assert rows("Y,note,other,x\n2,a,5,1\n") == [[1, 2]]
    assert rows("1.5,2\n1.5,3\n") == [[1.5, 2], [1.5, 3]]
    with pytest.raises(InputError, match="no column 'x'"):
        rows("1.5,2,3\n")


def test_a_wrong_path_is_explained(write, tmp_path):
    with pytest.raises(InputError, match=r"Did you mean 'table\.csv'"):
        read_files([write("x\n1\n"), tmp_path / "tabel.csv"])
    with pytest.raises(InputError, match="is a folder"):
        read_files([tmp_path])


@pytest.mark.parametrize(("width", "limit"), [(1001, "1,000"), (20_000, "16,384")])
def test_too_many_columns_are_refused(read, width, limit):
    with pytest.raises(InputError, match=f"limit is {limit}"):
        read("".join(",".join([cell] * width) + "\n" for cell in ("1.5", "2")))


def test_what_would_not_fit_in_memory_is_refused_at_the_first_chunk(write, monkeypatch):
    monkeypatch.setattr("em_coordinator.reading.in_memory.free_bytes", lambda: 20_000_000)
    path, calls = write("x,y\n" + "1.5,2\n3,4.5\n" * 500_000), []
    with pytest.raises(InputError, match="needs about 32 MB"):
        read_files([path], lambda *call: calls.append(call))
    assert not calls
