"""Lines above a table, summaries under it and an index beside it, in text and in workbooks."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from em_coordinator.data.disk import DiskRows
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.request import Request, open_dataset
from em_shared.errors import InputError

ROWS = np.random.default_rng(0).normal([50, 900], [5, 40], (20, 2)).round(2)
BARE = [["x", "y"], *ROWS.tolist()]
NAMED = [["name", "x", "y"], *([f"S{i}", *row] for i, row in enumerate(ROWS.tolist()))]
MEAN, SD = ROWS.mean(axis=0).round(2).tolist(), ROWS.std(axis=0, ddof=1).round(2).tolist()


def as_text(rows, separator=","):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(rows)
    return text.getvalue()


def as_padded_text(rows):
    width = max(map(len, rows))
    return as_text([[*row, *[""] * (width - len(row))] for row in rows], ";")


def as_workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


forms = pytest.mark.parametrize("saved", [as_text, as_padded_text, as_workbook])
KEYWORDS = [["R", 1024], ["E", 0, 0], ["N", "FL1-A"], ["G", 1.5], ["DISPLAY", "LOG"]]
PREAMBLES = {
    "keywords": [[f"$P{i}{key}", *values] for i in range(60) for key, *values in KEYWORDS],
    "numbered settings": [[f"Setting {i}", i / 2] for i in range(300)],
    "settings under names": [["Keyword", "Value"], *([f"k{i}", i] for i in range(300)), []],
    "prose": [[f"This is line {i} of 300"] for i in range(300)],
    "comments": [[f"# gain {i}", i, 2] for i in range(300)],
    "assignments": [[f"gain{i} = {i}"] for i in range(300)],
    "one long line": [*([f"k{i}", "on"] for i in range(200)), ["$SPILLOVER", *[0] * 900], []],
    "a matrix": [*([f"k{i}", i] for i in range(30)), list("abcde"), *np.eye(5).tolist(), []],
}


@forms
@pytest.mark.parametrize("table", [BARE, NAMED], ids=["bare", "named"])
@pytest.mark.parametrize("preamble", PREAMBLES.values(), ids=PREAMBLES)
def test_a_long_preamble_is_skipped(read, saved, table, preamble):
    dataset = read(saved([*preamble, *table]))
    assert (dataset.columns, dataset.rows.tolist()) == (("x", "y"), ROWS.tolist())
    assert f"Skipped {sum(map(bool, preamble))} " in dataset.notes[0]


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("line", ["key{0},{0}", 'Note {0}:,"open', "Gain {0}\t1.5"])
def test_a_preamble_may_be_larger_than_the_sample_and_in_any_form(read, separator, line):
    preamble = "".join(line.format(i) + "\n" for i in range(25_000 if separator == "," else 500))
    assert read(preamble + as_text(BARE, separator)).rows.tolist() == ROWS.tolist()


@forms
def test_a_table_without_names_under_a_preamble(read, saved):
    dataset = read(saved([*PREAMBLES["prose"], *BARE[1:]]))
    assert (dataset.columns, dataset.rows.tolist()) == (("V1", "V2"), ROWS.tolist())


@pytest.mark.parametrize("rows", [BARE[:4], [*BARE[:2], [1, ""], [2, "NA"], *BARE[2:5]]])
def test_a_short_table_under_a_preamble(read, rows):
    assert len(read(as_text([*PREAMBLES["numbered settings"], *rows])).rows) == len(rows) - 1


def test_the_header_row_may_be_any_line(read):
    content = "1,2,3,4,5,6,7,8,9\n" * 150_000 + as_text(BARE)
    assert read(content, header_row=150_001).rows.tolist() == ROWS.tolist()


@pytest.mark.parametrize(
    "rows",
    [
        [*BARE, *BARE],
        [*PREAMBLES["prose"], *BARE[:3], *BARE],
        [BARE[0], *[["<0.1", 2], [1, "<0.1"], [3, 4]] * 9, ["ND", "ND"], *BARE[1:] * 3],
        [*NAMED, *NAMED[1:], [], list("abcd"), *[[1, 2, 3, 4]] * 7],
        [*PREAMBLES["prose"], BARE[0], ["oops", 1], *BARE[1:]],
        [BARE[0], *(["pending", i] for i in range(15)), *BARE[1:]],
    ],
    ids=[
        "joined",
        "joined under prose",
        "censored",
        "two tables",
        "stray word under prose",
        "words first",
    ],
)
def test_rows_are_not_taken_for_a_preamble(read, rows):
    with pytest.raises(InputError, match=r"is not a number|has 4 cells"):
        read(as_text(rows))


@forms
def test_rows_with_holes_are_not_taken_for_a_preamble(read, saved):
    holed = [[i / 4, ""] for i in range(30)]
    for above in [], PREAMBLES["prose"]:
        assert len(read(saved([*above, BARE[0], *holed, *BARE[1:]])).rows) == 50


def test_a_row_without_numbers_is_not_taken_for_the_names(read):
    early = [["", i * 7 % 9, "u", "v"] for i in range(15)]
    late = [[x, "NA", "u", "v"] for x, _ in ROWS]
    assert read(as_text([list("abcd"), *early, ["", "NA", "u", "v"], *late])).n_source_rows == 36


SUMMARIES = {
    "mean and sd": [["Mean", *MEAN], ["SD", *SD]],
    "sd alone": [["SD", *SD]],
    "n alone": [["N", 20, 20]],
    "extremes": [["Min", 1, 2], ["Max", 3, 4]],
    "n first": [["n", 20, 20], ["Median", 1, 2], ["Std. Dev.", 1, 2], ["%CV", 1, 2]],
    "spelled out": [["Average (n = 20):", 1, 2], ["Standard error", 1, 2], ["S.E.M.", 1, 2]],
    "describe": [[name, 1, 2] for name in "count mean std min 25% 50% 75% max".split()],  # noqa: SIM905
    "german": [["Mittelwert", 1, 2], ["Standardabweichung", 1, 2]],
    "details": [["Exported:", 2024, 1]],
    "with a source": [["Total", 1, 2], [], ["Source: the census of 2024"]],
}


@forms
@pytest.mark.parametrize("gap", [[], [[]]], ids=["close", "apart"])
@pytest.mark.parametrize("summary", SUMMARIES.values(), ids=SUMMARIES)
def test_summary_rows_are_skipped_with_a_note(read, saved, gap, summary):
    dataset = read(saved([*NAMED, *gap, *summary]))
    assert dataset.rows.tolist() == ROWS.tolist()
    assert all(row[0] in " ".join(dataset.notes) for row in summary if len(row) == 3)


@forms
@pytest.mark.parametrize(
    "rows",
    [
        [*BARE, ["Mean", 1], ["SD", 2]],
        [*BARE, [], MEAN, SD],
        [*([*row, "a"] for row in BARE), [*MEAN, "Mean"], [*SD, "SD"]],
        [*NAMED, [], ["Statistic", "x", "y"], ["Mean", 1, 2], ["SD", 1, 2], ["Gini", 1, 2]],
        [*PREAMBLES["keywords"], *NAMED, ["Mean", *MEAN], ["SD", *SD]],
    ],
    ids=["among numbers", "no labels", "labels last", "heading", "with a preamble"],
)
def test_other_forms_of_summary(read, saved, rows):
    dataset = read(saved(rows))
    assert dataset.rows.tolist() == ROWS.tolist()
    assert any("below the data" in note for note in dataset.notes)


@forms
@pytest.mark.parametrize(
    ("last", "noted"),
    [
        ([["SD", 51, 880]], "'SD'"),
        ([["Max", 51, 880]], "'Max'"),
        ([["N", 51, 880], ["Y", 52, 881], ["N", 53, 882]], None),
        ([["N11", 51, 880], ["N12", 52, 881]], None),
        ([["Q1", 51, 880], ["Q3", 52, 881]], None),
        ([["average", 51, 880], ["average", 52, 881]], "'average'"),
        ([["Total", 51, 880], ["S21", 52, 881]], "'Total'"),
        ([[], ["S21", 52, 881]], "blank"),
    ],
)
def test_a_row_that_may_be_data_stays(read, saved, last, noted):
    dataset = read(saved([*NAMED, *last]))
    assert dataset.rows.tolist() == ROWS.tolist() + [row[1:] for row in last if row]
    assert noted in dataset.notes[0] if noted else not dataset.notes


@pytest.mark.parametrize(("n", "p"), [(120_000, 2), (300, 800)])
def test_a_streamed_file_loses_its_preamble_and_summary(write, n, p):
    rows = np.random.default_rng(0).normal(size=(n, p)).round(7).tolist()
    table = [["name", *(f"x{j}" for j in range(p))], *(["a", *row] for row in rows)]
    summary = [[label, *rows[0]] for label in ("N", "Mean", "SD", "Median", "Min", "Max")]
    path = write(as_text([*PREAMBLES["keywords"], *table, *summary]))
    with open_dataset(Request([path], ReadOptions()), memory_bytes=1 << 20) as data:
        assert (type(data.rows), data.rows.facts.n, data.rows.facts.p) == (DiskRows, n, p)


INDEXES = {
    "shuffled": pd.Index(np.arange(20) * 7 % 20),
    "repeating": pd.Index(np.arange(20) % 6),
    "fractions": pd.Index(np.arange(20) ** 0.5),
    "two levels": pd.MultiIndex.from_arrays([np.arange(20) // 5, np.arange(20) % 5 / 2]),
}


@pytest.mark.parametrize("form", ["to_csv", "to_excel", "to_parquet"])
@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_an_index_without_a_name_is_left_out(read, form, index):
    getattr(pd.DataFrame(ROWS, index, ["x", "y"]), form)(file := io.BytesIO())
    dataset = read(file.getvalue())
    assert (dataset.columns, dataset.rows.tolist()) == (("x", "y"), ROWS.tolist())
    assert [reason for _, reason in dataset.left_out] == ["a row index"] * index.nlevels


@pytest.mark.parametrize("names", [["t"], ["__null_dask_index__"], ["plate", None], [7, "well"]])
@pytest.mark.filterwarnings("ignore:The DataFrame has non-str index name")
def test_an_index_stored_in_parquet_is_fitted_only_by_name(read, names):
    index = pd.MultiIndex.from_arrays([np.arange(20) % 6 / 2] * len(names), names=names)
    content = pd.DataFrame(ROWS, index, ["x", "y"]).to_parquet()
    assert read(content).columns == ("x", "y")
    assert read(content, columns=(str(names[0]),)).rows[:3, 0].tolist() == [0, 0.5, 1]


def test_an_index_that_was_read_and_saved_again_is_left_out(read):
    rows = [
        ["Unnamed: 0.1", "Unnamed: 0", "x", "y"],
        *([i % 3, i % 4, *r] for i, r in enumerate(BARE[1:])),
    ]
    assert read(as_text(rows)).columns == ("x", "y")
