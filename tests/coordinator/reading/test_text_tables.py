"""Text tables as people save them give the clean table, or a message with the cause."""

import bz2
import gzip
import io
import lzma
import re

import numpy as np
import pytest

from em_shared.errors import InputError
from tests.support.reading import read_files

ROWS = [[1.5, 20], [2.25, -3], [1000.5, 7], [0.5, 12], [8, 41], [3.5, 2], [6.5, 9], [7.25, 30]]
BODY = "".join(f"{x},{y}\n" for x, y in ROWS)
CLEAN = "x,y\n" + BODY
LABELLED = "name,x,y\n" + "".join(f"n{i},{x},{y}\n" for i, (x, y) in enumerate(ROWS))
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_row(form, header=""):
    return header + "".join(form.format(i=i, x=x, y=y) + "\n" for i, (x, y) in enumerate(ROWS, 1))


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "dos end of file": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "thousands": CLEAN.replace("1000.5", '"1,000.5"'),
    "german thousands": GERMAN.replace("1000,5", "1.000,5"),
    "french thousands": GERMAN.replace("1000,5", "1\u202f000,5"),
    "swiss thousands": CLEAN.replace("1000.5", "1’000.5"),
    "typographic minus": CLEAN.replace("-", "−"),
    "accountant's minus": CLEAN.replace("-3", "(3)"),
    "trailing minus": CLEAN.replace("-3", "3.00-"),
    "full-width digits": CLEAN.replace("20", "２０"),
    "currency": each_row("${x},{y} €", "x,y\n"),
    "excel's text guard": each_row('="{x}",\'{y}', "x,y\n"),
    "fortran": CLEAN.replace("2.25", "0.225D+01"),
    "plus signs": each_row("{x:+},{y:+}", "x,y\n"),
    "padding": each_row("  {x} ,\u00a0{y}\t", " x , y \n"),
    "quotes after spaces": each_row('"{x}", "{y}", "a, b"', '"x", "y", "note"\n'),
    "aligned": each_row("{x:>10}  {y:<6}", "         x  y\n"),
    "tabs and spaces": each_row("{x} \t\t{y}", "x\ty\n"),
    "markdown": each_row("| {x} | {y} |", "```\n| x | y |\n|---|--:|\n") + "```\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator below the header": each_row("{x},{y},", "x,y\n"),
    "trailing separator in the header": "x,y,\n" + BODY,
    "blank lines": "\n\n" + CLEAN.replace("\n", "\n\n", 4).replace("-3\n", "-3\n  \n") + "\n\n",
    "separator rows at the end": CLEAN + ",\n,\n",
    "title": "Heights of 2024\n\n" + CLEAN,
    "title with commas": "Heights, weights, and more\n" + CLEAN,
    "padded title": "Report,\n,\n" + CLEAN,
    "details": "Exported:,2024\nAuthor,Ann\n\n" + CLEAN,
    "narrow details": "Rows,8\n" + LABELLED,
    "comments": "# made, today\n#by me\n"
    + CLEAN.replace("-3\n", "-3\n# pause, here\n")
    + "# end\n",
    "long preamble": "# a remark 1\n" * 100 + CLEAN,
    "excel's separator line": "sep=;\n" + GERMAN,
    "numpy's header": "# " + CLEAN.replace(",", " "),
    "numpy's header with commas": "# " + CLEAN,
    "comment as wide as the table": "# made today\n" + CLEAN.replace(",", " "),
    "title with a year": "Survey, 2024\n" + CLEAN,
    "single quotes": each_row("'{x}','{y}'", "'x','y'\n"),
    "psql": each_row(" {x} | {y}", " x | y\n---+---\n") + "(8 rows)\n",
    "many separator rows at the end": CLEAN + ",\n" * 200,
    "source cells": CLEAN + "Source:,census\n",
    "group names": "Size,\n" + CLEAN,
    "repeated group names": "Size,Size\n" + CLEAN,
    "units": "x,y\ncm,kg\n" + BODY,
    "units in brackets": "x,y\n[furlong],(stone)\n" + BODY,
    "source line": CLEAN + "\nSource: the 2024 census\n",
    "totals": LABELLED + "Total,1030,118\n",
    "R's write.csv": each_row('"{i}",{x},{y}', '"","x","y"\n'),
    "R's write.table": each_row('"{i}" {x} {y}', '"x" "y"\n'),
    "R's row names": each_row('"car {i}" {x} {y}', '"x" "y"\n'),
    "pandas' filtered index": each_row("{y},{x},{y}", ",x,y\n"),
    "numbered by a hash": each_row("{i},{x},{y}", "#,x,y\n"),
    "hashes in cells": each_row("#{i}a,{x},{y}", "colour,x,y\n"),
    "line break in a cell": each_row('{x},{y},"one\ntwo, three"', "x,y,note\n"),
    "inch sign": each_row('{x},{y},5" disk', "x,y,note\n"),
    "other separators in text": each_row("{x},{y},a;b | lot {i} c", "x,y,site name\n"),
    "optional last cell": "x,y,note\n" + BODY.replace("-3\n", "-3,odd\n"),
    "dates": each_row("2024-01-0{i} 10:00,{x},{y}", "when,x,y\n"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_saved_form_reads_as_the_clean_table(read, chunking, content):
    dataset = read(content)
    assert dataset.columns == ("x", "y")
    assert dataset.rows.tolist() == ROWS
    assert dataset.n_source_rows == len(ROWS)


@pytest.mark.parametrize(
    ("content", "columns", "rows"),
    [
        (BODY, ("V1", "V2"), ROWS),
        ("My data\n" + BODY, ("V1", "V2"), ROWS),
        (BODY.replace(",", "  "), ("V1", "V2"), ROWS),
        ("12,34\n5,6\n70,8\n", ("V1", "V2"), [[12, 34], [5, 6], [70, 8]]),
        ("0,1\n1,0\n0,0\n1,1\n", ("V1", "V2"), [[0, 1], [1, 0], [0, 0], [1, 1]]),
        ("0,1\n" + BODY, ("0", "1"), ROWS),
        (each_row("{i},{x},{y}", ",0,1\n"), ("0", "1"), ROWS),
        (each_row("n{i},{x},{y}", "country,2019,2020\n"), ("2019", "2020"), ROWS),
        ("x,x\n" + BODY, ("x", "x.1"), ROWS),
        ("Na,K\n" + BODY, ("Na", "K"), ROWS),
        ("x\n1.5\n2\n7\n", ("x",), [[1.5], [2], [7]]),
        ("1.5\n2\n7\n", ("V1",), [[1.5], [2], [7]]),
        ("x\n1,5\n2,25\n7,5\n", ("x",), [[1.5], [2.25], [7.5]]),
        ("body mass\n1.5\n2\n7\n", ("body mass",), [[1.5], [2], [7]]),
        ("Report\n\nx\n1.5\n2\n7\n", ("x",), [[1.5], [2], [7]]),
        ("# made today\nk x\na 1.5\nb 2\n", ("x",), [[1.5], [2]]),
        ('k "x, dry"\na 1,5\nb 2,5\n', ("x, dry",), [[1.5], [2.5]]),
        (each_row("{i},{x},{y}", "n,x,y\n").replace("\n3,", "\n,,\n3,"), ("x", "y"), ROWS),
        ("Rows,3\nx,y\n12,34\n5,6\n70,8\n", ("x", "y"), [[12, 34], [5, 6], [70, 8]]),
        ("A title of five words\n" + BODY.replace(",", " "), ("V1", "V2"), ROWS),
        ("9.5,10,10.5\n1,2,3\n2,4,1\n", ("9.5", "10", "10.5"), [[1, 2, 3], [2, 4, 1]]),
        ("1,2,3\n2,4,1\n3,1,5\n", ("V1", "V2", "V3"), [[1, 2, 3], [2, 4, 1], [3, 1, 5]]),
        ("x\n12.3%\n5 %\n", ("x",), [[0.123], [0.05]]),
        ("kind,x\naverage,1.5\ngood,2\naverage,7\n", ("x",), [[1.5], [2], [7]]),
    ],
)
def test_names_and_single_columns(read, content, columns, rows):
    dataset = read(content)
    assert (dataset.columns, dataset.rows.tolist()) == (columns, rows)


@pytest.mark.parametrize(
    ("content", "options", "first_column"),
    [
        ('x,y\n"1,234",0.5\n"2,500",1\n', {}, [1234, 2500]),
        ('x,y\n"1,234","0,5"\n"2,500",1\n', {}, [1.234, 2.5]),
        ('x,y\n"1,234",5\n"2,500,000",1\n', {}, [1234, 2500000]),
        ('x,y\n"1,234",5\n"12,34,567",1\n', {}, [1234, 1234567]),
        ("x;y\n1.234;0,5\n987;1\n", {}, [1234, 987]),
        ("x;y\n1,234;5\n2,500;1\n", {}, [1.234, 2.5]),
        ("x,y\n1.234,5\n2,1\n", {}, [1.234, 2]),
        ('x,y\n"1,234",5\n987,1\n', {"decimal": "."}, [1234, 987]),
        ('x,y\n"1,234",5\n987,1\n', {"decimal": ","}, [1.234, 987]),
        ("x:y\n1:5\n3:1\n", {"separator": ":"}, [1, 3]),
        ("1,5\n3,1\n9,2\n", {"header_row": 1}, [3, 9]),
        ("0,1\n3.5,1\n9.5,2\n", {"header_row": 0}, [0, 3.5, 9.5]),
    ],
)
def test_ambiguity_is_settled_by_the_file_or_an_option(read, content, options, first_column):
    assert read(content, **options).rows[:, 0].tolist() == first_column


def test_guesses_are_noted(read):
    assert "--decimal" in read("x;y\n1,234;5\n2,500;1\n").notes[0]
    assert "'Total 1030 118'" in read(LABELLED + "Total,1030,118\n").notes[0]
    assert "'My title'" in read("My title\n" + CLEAN).notes[0]
    assert read("x,y\n1.234,5\n2.500,1\n").notes == ()


REFUSED = {
    "empty": ("", "is empty"),
    "blank": ("\n \n", "is empty"),
    "header only": ("x,y\n", "no rows"),
    "only text": ("a,b\nc,d\ne,f\n", "no numeric column"),
    "binary": (bytes(range(256)) * 4, "format .* is not known"),
    "truncated gzip": (gzip.compress(CLEAN.encode())[:-12], "truncated"),
    "stray word": (CLEAN.replace("-3", "oops"), r"line 3 \(data row 2\).*'y', 'oops' is not a"),
    "stray word in the first row": (CLEAN.replace("20", "oops"), "line 2 .*'oops'"),
    "stray word in the last row": (CLEAN.replace("7.25", "oops"), "line 9 .*'oops'"),
    "stray word below a lone name": ("x\noops\n1\n2.5\n4\n", "line 2 .*'oops'"),
    "stray word after blank lines": (CLEAN.replace("\n8,", "\n\n\noops,"), "line 8 .*'oops'"),
    "stray word without a header": (BODY.replace("1.5", "oops", 1), "line 1 .*'oops'"),
    "spreadsheet error": (CLEAN.replace("2.25", "#DIV/0!"), "'#DIV/0!' is not a number"),
    "superscript": (CLEAN.replace("20", "10²"), "'10²' is not a number"),
    "infinity": (CLEAN.replace("20", "-Inf"), "line 2 .*infinite"),
    "huge": (CLEAN.replace("20", "1e200"), "line 2 .*beyond"),
    "overflow": (CLEAN.replace("20", "1e999"), "line 2 .*infinite"),
    "unsettled comma": ('x,y\n"1,234",5\n"2,500",1\n', "'1,234' is ambiguous.*--decimal"),
    "unsettled point": ("x\ty\n1.234\t5\n987\t1\n", "'1.234' is ambiguous"),
    "mixed marks": (CLEAN.replace("2.25", '"2,25"'), "'2,25' differs"),
    "one percentage": (CLEAN.replace("20", "20%"), "'20%' differs"),
    "long line": (CLEAN.replace("-3", "-3,4"), "Line 3 .* 3 cells"),
    "short line": (CLEAN.replace("2.25,", ""), "Line 3 .* 1 cell,"),
    "cut last line": (CLEAN + "4.5", "Line 10 .* 1 cell,"),
    "unquoted decimal commas": ("x,y\n1,5,2,5\n3,5,4,5\n1,2,6,5\n", "Line 2 .* 4 cells"),
    "open quote": ('x,y,n\n1,2,a\n3,5,"b\n' + "4,1,c\n" * 3, "Line 3 .*quote"),
    "escape code": (CLEAN.replace("20", "\x1b[2J"), re.escape(r"'\x1b[2J'")),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_a_refusal_names_its_cause(read, chunking, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "spelling", ["", " ", "NA", "n/a", "NaN", "null", "None", "#N/A", "-", "—", ".", "?", "<NA>"]
)
def test_missing_values(read, chunking, spelling):
    rows = read(CLEAN.replace("20", spelling).replace("2.25", spelling)).rows
    assert np.argwhere(np.isnan(rows)).tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("name", "encoding", "given"),
    [
        ("Größe µm", "cp1252", None),
        ("Длина листа", "cp1251", None),
        ("がくの長さ", "cp932", None),
        ("Długość", "cp1250", "cp1250"),
    ],
)
def test_code_pages(read, name, encoding, given):
    dataset = read(CLEAN.replace("x", name).encode(encoding), encoding=given)
    assert dataset.columns == (name, "y")
    assert any("--encoding" in note for note in dataset.notes) == (given is None)


def test_a_grade_is_no_negative_number(read):
    with pytest.raises(InputError, match="'2-' is not a number"):
        read("x,y\n1.5,1\n2.5,2-\n0.5,3\n4.5,1\n")


def test_faults_far_into_a_file_are_located(read):
    rows = np.random.default_rng(0).normal(size=(150_000, 2))
    lines = [f"{x!r},{y!r}" for x, y in rows.tolist()]
    np.testing.assert_array_equal(read("x,y\r\n" + "\r\n".join(lines)).rows, rows)
    lines[99_998] = "1,oops"
    with pytest.raises(InputError, match=r"line 100,000 .*'oops'"):
        read("x,y\r\n" + "\r\n".join(lines))


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CLEAN.encode()))))
    dataset = read_files(["-"])
    assert (dataset.name, dataset.rows.tolist()) == ("stdin", ROWS)


@pytest.mark.parametrize(
    "options", [{"decimal": ";"}, {"separator": "ab"}, {"encoding": "zip"}, {"header_row": 99}]
)
def test_a_wrong_option_is_refused(read, options):
    with pytest.raises(InputError, match=next(iter(options)).replace("_", "-")):
        read(CLEAN, **options)
