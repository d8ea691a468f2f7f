"""The files of R, SPSS, Stata and SAS, as R, haven and pandas write them."""

import gzip
import struct
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from em_coordinator.reading import table
from em_coordinator.reading.formats import readstat
from em_shared.errors import InputError
from em_shared.messages import WarningNote
from tests.support.r import run_r
from tests.support.reading import read_files, read_in_shares, run_command

NAN = np.nan
SCRIPT = r"""
library(haven)
base <- data.frame(
  x = c(1.5, 2.25, NA, -4, 5.5, 0.125),
  count = c(7L, NA, 3L, 9L, 4L, 4L),
  id = 12345678901 + c(0, 7, 3, 9, 4, 2),
  name = c("Åse", "Bo", "", "Di", "Ed", "Flo"),
  day = as.Date("2020-02-28") + c(0, 1, 2, NA, -30000, 5),
  moment = as.POSIXct("2021-03-04 05:06:07", tz = "UTC") + c(0, 0.25, NA, 60, 61, 62)
)
coded <- tagged <- base
coded$sex <- labelled_spss(c(1, 2, 9, 2, 3, 1), c(male = 1, female = 2, refused = 9), na_values = 9)
coded$age <- labelled_spss(
  c(31.5, 999, -8, 47, 52, -1), c(unknown = 999, skipped = -8),
  na_values = 999, na_range = c(-Inf, -1)
)
coded$site <- labelled_spss(c("n", "s", "x", "n", "n", "s"), c(North = "n"), na_values = "x")
a <- tagged_na("a"); z <- tagged_na("z")
tagged$sex <- labelled(c(1, 2, a, 2, 3, 1), c(male = 1, female = 2, refused = a))
tagged$age <- labelled(c(31.5, z, a, 47, 52, NA), c(unknown = z, skipped = a))
sas <- base
sas$age <- c(31.5, tagged_na("Z"), tagged_na("A"), 47, 52, NA)
sas$sex <- structure(c(1, 2, NA, 2, 3, 1), format.sas = "SEX")

write_sav(coded, "a.sav"); write_sav(coded, "plain.sav", compress = "none")
write_sav(coded, "a.zsav", compress = "zsav")
write_dta(tagged, "a.dta")
suppressWarnings(write_sas(sas, "a.sas7bdat")); write_xpt(sas, "a.xpt")
saveRDS(tibble::as_tibble(coded), "tibble.rds"); saveRDS(tagged, "xz.rds", compress = "xz")
saveRDS(data.table::as.data.table(coded), "data.table.rds", compress = "bzip2")
saveRDS(coded, "ascii.rds", ascii = TRUE); saveRDS(coded, "old.rds", version = 2, compress = FALSE)

periods <- data.frame(x = c(1.5, 2.5), y = c(721, 722))
for (shown in c("%tm", "%tq", "%tdMon_CCYY", "%tw")) {
  attr(periods$y, "format.stata") <- shown
  write_dta(periods, paste0(substr(shown, 2, 3), ".dta"))
}
attr(periods$y, "format.sas") <- "MONYY7"; write_xpt(periods, "monyy.xpt")
periods$y <- periods$y * 86400; attr(periods$y, "format.spss") <- "QYR8"
write_sav(periods, "qyr.sav")

kinds <- data.frame(
  falling = 4:1, sorted = sort(c(2.5, 1, 7, 3)), flag = c(TRUE, NA, FALSE, TRUE),
  big = bit64::as.integer64(c("9007199254740993", NA, "-5", "7")),
  dose = factor(c(20, 5, NA, 20)), group = addNA(factor(c("b", NA, "a", "b"))),
  digits = as.character(c(10L, NA, 30L, 45L)),
  latin = iconv(c("é", "ü", NA, "a"), "UTF-8", "latin1"),
  wait = as.difftime(c(1, 2.5, 3, NA), units = "mins"), complex = 1i * 1:4,
  row.names = c("p", "q", "r", "s")
)
kinds$scaled <- scale(c(1, 2, 4, 9), 4, 2)
kinds$scores <- cbind(PC1 = c(1.5, 0, 2, 3), PC2 = c(3, 2.5, 8, 1))
kinds$nested <- list(1, 2:3, "a", NULL)
attr(kinds, "code") <- quote(file.create("ran"))
saveRDS(kinds, "kinds.rds")
saveRDS(matrix(c(1L, NA, 3L, 9L, 5L, 7L), 3), "matrix.rds")
saveRDS(matrix(c(1.5, 2, 9, 4), 2, dimnames = list(c("p", "q"), c("u", "v"))), "named.rds")
saveRDS(base[0, ], "empty.rds")
others <- list(
  list = list(a = 1:3), vector = c(1.5, 2), array = array(0.5, c(2, 2, 2)), null = NULL,
  lm = lm(mpg ~ wt, mtcars), fun = function() file.create("ran"), raw = as.raw(1:3)
)
for (name in names(others)) saveRDS(others[[name]], paste0(name, ".rds"))
"""
LABELLED = ["a.sav", "plain.sav", "a.zsav", "a.dta"]
LABELLED += [f"{name}.rds" for name in ("tibble", "xz", "data.table", "ascii", "old")]
ALL = [*LABELLED, "a.sas7bdat", "a.xpt"]
MEASURED = [[1.5, 7, 31.5], [2.25, NAN, NAN], [NAN, 3, NAN], [-4, 9, 47], [5.5, 4, 52]]
MEASURED += [[0.125, 4, NAN]]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    run_r(SCRIPT, folder, {"haven": "2.5", "data.table": "1.14", "bit64": "4.0"})
    return folder


@pytest.fixture(autouse=True)
def no_trial(request, monkeypatch):
    """Each new .sav file is first tried in another process, which is slow for so many."""
    if "crash" not in request.node.name:
        monkeypatch.setattr(readstat, "_crashes", lambda *_: False)


def texts(path, *names):
    kept = read_files([path], keep=names).kept
    return [[cell or None for cell in kept[name].to_pylist()] for name in names]


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("name", ALL)
def test_measurements_are_fitted_and_missing_codes_are_holes(files, read, name, packed):
    content = (files / name).read_bytes()
    if packed and not content.startswith((b"\x1f\x8b", b"BZh", b"\xfd7z")):
        content = gzip.compress(content)
    data = read(content, exclude=() if name in LABELLED else ("sex",))
    assert data.columns == ("x", "count", "age")
    np.testing.assert_array_equal(data.rows, MEASURED)
    reasons = {"name": "text", "id": "an identifier", "day": "dates or times"}
    assert dict(data.left_out).items() >= (reasons | {"moment": "dates or times"}).items()


@pytest.mark.parametrize("name", ALL)
def test_kept_columns_read_as_people_write_them(files, name):
    names, ids, days, moments = texts(files / name, "name", "id", "day", "moment")
    assert names[:3] == ["Åse", "Bo", None]
    assert ids[:2] == ["12345678901", "12345678908"]
    assert days[:5] == ["2020-02-28", "2020-02-29", "2020-03-01", None, "1938-01-09"]
    assert moments[:3] == ["2021-03-04T05:06:07", "2021-03-04T05:06:07.250", None]


@pytest.mark.parametrize("name", LABELLED)
def test_a_labelled_category_is_text_unless_it_is_named(files, name):
    path = files / name
    assert dict(read_files([path]).left_out)["sex"] == "labelled categories, such as 1 = 'male'"
    truth = read_files([path], truth="sex").truth
    assert (truth.names, truth.codes.tolist()) == (("3", "female", "male"), [2, 1, -1, 1, 0, 2])
    for where in "sex == female", "sex == 2":
        assert read_files([path], where=(where,)).source_rows.tolist() == [1, 3]
    named = read_files([path], columns=("count", "SEX"))
    np.testing.assert_array_equal(named.rows[:, 1], [1, 2, NAN, 2, 3, 1])
    (warning,) = (note for note in named.notes if isinstance(note, WarningNote))
    assert "The codes of 'sex' are fitted" in warning
    with pytest.raises(InputError, match=r"row 1 .*'day', '2020-02-28' is not a number"):
        read_files([path], columns=("day",))


@pytest.mark.parametrize("name", ["a.sav", "tibble.rds"])
def test_text_has_labels_and_missing_codes_too(files, name):
    assert texts(files / name, "site") == [["North", "s", None, "North", "North", "s"]]


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("tm.dta", "2020-02"),
        ("tq.dta", "2140-04"),
        ("td.dta", "1961-12-22"),
        ("tw.dta", "721"),
        ("monyy.xpt", "1961-12-22"),
        ("qyr.sav", "1584-10-04"),
    ],
)
def test_rarer_formats_of_dates(files, name, first):
    assert read_files([files / name]).left_out == (("y", "dates or times"),)
    assert texts(files / name, "y")[0][0] == first


def test_sas_labels_come_from_the_catalog_beside_the_file(files, write, monkeypatch):
    path = write((files / "a.sas7bdat").read_bytes(), "a.sas7bdat")
    assert "sex" in read_files([path]).columns
    catalog = write(b"no catalog", "formats.sas7bcat")
    with pytest.raises(InputError, match=r"'formats\.sas7bcat', the catalog beside .* damaged"):
        read_files([path])
    # Only SAS writes catalogs, so a double stands in for their reader.
    (name,) = pyreadstat.read_sas7bdat(path, usecols=["sex"])[1].variable_to_label.values()
    found = {catalog: SimpleNamespace(value_labels={name: {1.0: "male", "A": "refused"}})}
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda path, **_: ({}, found[path]))
    assert "sex" not in read_files([path]).columns
    assert texts(path, "sex")[0][:3] == ["male", "2", None]


def test_the_kinds_of_column_in_r(files, monkeypatch):
    monkeypatch.chdir(files)
    data = read_files(["kinds.rds"])
    assert data.columns == ("falling", "sorted", "big", "scaled", "scores.PC1", "scores.PC2")
    expected = [[4, 1, 2.0**53, -1.5, 1.5, 3], [3, 2.5, NAN, -1, 0, 2.5], [2, 3, -5, 0, 2, 8]]
    np.testing.assert_array_equal(data.rows[:3], expected)
    assert texts("kinds.rds", "flag", "big", "group", "latin", "row_names") == [
        ["TRUE", None, "FALSE", "TRUE"],
        ["9007199254740993", None, "-5", "7"],
        ["b", None, "a", "b"],
        ["é", "ü", None, "a"],
        ["p", "q", "r", "s"],
    ]
    named = read_files(["kinds.rds"], columns=("dose", "digits", "flag", "wait"))
    expected = [[20, 10, 1, 1], [5, NAN, NAN, 2.5], [NAN, 30, 0, 3], [20, 45, 1, NAN]]
    np.testing.assert_array_equal(named.rows, expected)
    with pytest.raises(InputError, match="'nested' is a list, which holds neither"):
        texts("kinds.rds", "nested")
    assert not (files / "ran").exists()


def test_a_matrix_of_r(files):
    plain, named = (read_files([files / name]) for name in ("matrix.rds", "named.rds"))
    assert (plain.columns, named.columns) == (("V1", "V2"), ("u", "v"))
    np.testing.assert_array_equal(plain.rows, [[1, 9], [NAN, 5], [3, 7]])
    assert texts(files / "named.rds", "row_names") == [["p", "q"]]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("list", "holds a list, which is no table. Save a data frame"),
        ("vector", "holds a vector"),
        ("array", "holds an array of 3 axes"),
        ("null", "holds NULL"),
        ("lm", "holds an object of class 'lm'"),
        ("fun", "holds a function"),
        ("raw", "a kind of R object that is not read"),
        ("empty", "no rows of data"),
    ],
)
def test_any_other_object_of_r_is_named(files, name, cause):
    with pytest.raises(InputError, match=cause):
        read_files([files / f"{name}.rds"])


@pytest.mark.parametrize("name", ALL)
def test_batches_and_shares_hold_each_row_once(files, name, monkeypatch):
    monkeypatch.setattr(table, "CELLS_IN_A_BATCH", 2)
    rows = read_in_shares(files / name, [0, 0.2, 0.25, 0.9, 1], columns=("x", "count", "age"))
    np.testing.assert_array_equal(rows, MEASURED)


@pytest.mark.parametrize("name", ALL)
def test_damage_is_an_error_with_a_remedy(files, write, name):
    content, rng = (files / name).read_bytes(), np.random.default_rng(0)
    for end in 30, len(content) // 2 + 1, len(content) - 41:
        with pytest.raises(InputError, match=r"damaged.* (Copy or export|Save)"):
            read_files([write(content[:end], name)])
    for _ in range(0 if name.endswith("sav") else 15):  # those may crash without their trial
        changed = np.frombuffer(content, np.uint8).copy()
        changed[rng.integers(min(len(content), 3000), size=3)] = rng.integers(256, size=3)
        with suppress(InputError):
            assert len(read_files([write(changed.tobytes(), name)]).rows)


def test_labels_of_no_variable_do_not_crash_the_process(files, write):
    content = (files / "a.sav").read_bytes()
    # A record of type 4 lists the variables that have the labels before it.
    at = content.index(struct.pack("<ii", 4, 1), content.index(b"female")) + 8
    with pytest.raises(InputError, match="damaged"):
        read_files([write(content[:at] + struct.pack("<i", 200) + content[at + 4 :])])


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_as_pandas_writes_it(tmp_path, version):
    frame = pd.DataFrame(
        {
            "x": np.float32([1.1, NAN, 3.5]),
            "small": np.int8([3, 77, -2]),
            "town": pd.Categorical(["Malmö", "Lund", None]),
        }
    )
    frame.to_stata(path := tmp_path / "a.dta", version=version, write_index=False)
    # Stata stores a byte's .a as 102.
    row = struct.pack("<Ib", 0x7F000000, 77)
    path.write_bytes(path.read_bytes().replace(row, row[:-1] + bytes([102])))
    data = read_files([path], truth="town", keep=("x",))
    np.testing.assert_array_equal(data.rows, np.float32([[1.1, 3], [3.5, -2]]))
    assert data.truth.names == ("Malmö",)
    assert data.kept["x"].to_pylist() == ["1.1", None, "3.5"]


def test_the_encoding_can_be_overruled(tmp_path):
    frame = pd.DataFrame(
        {"x": [1.5, 2.5], "town": ["Ѓорче".encode("cp1251").decode("latin1"), "a"]}
    )
    frame.to_stata(path := tmp_path / "a.dta", version=114, write_index=False)
    for encoding in None, "no such":
        with pytest.raises(InputError, match="Give the right --encoding"):
            read_files([path], truth="town", encoding=encoding)
    assert read_files([path], truth="town", encoding="cp1251").truth.names == ("a", "Ѓорче")


def test_a_portable_file(tmp_path, write):
    frame = pd.DataFrame({"X": [1.5, NAN, 3.25] * 40, "Y": [4.0, 2, 8] * 40, "K": [*"aba"] * 40})
    pyreadstat.write_por(frame, path := tmp_path / "a.por")
    np.testing.assert_array_equal(read_files([path]).rows, frame[["X", "Y"]])
    with pytest.raises(InputError, match="damaged"):
        read_files([write(path.read_bytes()[:-200], "a.por")])


@pytest.mark.parametrize("name", ["a.SAV", "a.dta", "a.sas7bdat", "a.rds", "a.h5ad"])
def test_bytes_of_no_format_under_such_a_name_are_damage(write, name):
    with pytest.raises(InputError, match="damaged"):
        read_files([write(b"\1\0\0odd", name)])


def test_the_command_reads_r_after_arrow_has_found_no_pandas(files, tmp_path):
    options = "-g 1 --family normal --covariance diag --columns x,count --truth sex --out fit"
    done = run_command(tmp_path, "fit", files / "a.sav", files / "tibble.rds", *options.split())
    assert done.returncode == 0, done.stderr
    assert "Using 12 rows" in done.stderr
