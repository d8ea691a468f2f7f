"""Rows on disk give the bits of rows in memory."""

import io
import sys
import tempfile

import numpy as np
import pyarrow as pa
import pytest
from flowio import create_fcs
from pyarrow import parquet

from benchmarks import large_cases
from em_coordinator.cli.place import parse_size
from em_coordinator.data.disk import DiskRows
from em_coordinator.data.fittable import FittableCheck
from em_coordinator.data.rows import HeldRows, concatenated
from em_coordinator.data.subsets import digest_of
from em_coordinator.model.file import read_model
from em_coordinator.reading.collecting import Span, collect
from em_coordinator.reading.files import files_of
from em_coordinator.reading.formats import delimited
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.request import Request, open_dataset
from em_coordinator.reading.text import lines
from em_shared.block import Block
from em_shared.errors import InputError
from tests.support.reading import read_files
from tests.support.workers import Worker


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(delimited, "CHUNK_BYTES", 2000)
    monkeypatch.setattr(lines, "_TAIL_BYTES", 48)
    monkeypatch.setattr("em_coordinator.reading.collecting._FIRST_RUN_BYTES", 1)


def streamed(path, **options):
    return open_dataset(Request([path], ReadOptions(**options)), memory_bytes=100)


def everything(rows):
    return concatenated(rows.scan(lambda block: block))


def test_a_streamed_fit_is_the_fit_in_memory(fit, untidy, options):
    held, on_disk = fit(untidy, *options), fit(untidy, *options, "--memory", "1kB")
    assert on_disk[0]["components"] == held[0]["components"]
    for name in "trace", "log_likelihood", "n_rows", "bic":
        assert on_disk[0]["fit"][name] == held[0]["fit"][name]
    assert on_disk[1].equals(held[1])
    assert on_disk[2].equals(held[2])


def test_without_room_for_a_copy_the_files_are_decoded_for_each_pass(fit, untidy, monkeypatch):
    options = untidy, "-g", 2, "--family", "normal", "--weights", "w", "--starts", 2, "--blocks", 3
    held = fit(*options)
    monkeypatch.setattr("em_coordinator.reading.on_disk.room_bytes", lambda _: 0)
    on_disk = fit(*options, "--memory", "1kB")
    assert on_disk[0]["components"] == held[0]["components"]
    assert on_disk[1].equals(held[1])
    with streamed(untidy) as data:
        whole = read_files([untidy]).rows
        for start, stop in (0, 1), (5, 690), (600, 1100), (1100, len(whole)):
            np.testing.assert_array_equal(data.rows.read(start, stop).rows, whole[start:stop])
        assert "Set TMPDIR" in " ".join(data.notes)
        assert sum(f.stat().st_size for f in data.rows.folder.rglob("*")) < whole.nbytes / 2


def test_a_folder_is_read_in_natural_order_with_its_keys(untidy):
    dataset = read_files([untidy], keep=("id", "site"), exclude=("w",))
    assert (dataset.name, dataset.columns) == ("untidy", ("x", "y", "z"))
    assert dataset.kept["id"].to_pylist() == [str(i) for i in range(3000)]
    assert dataset.kept["site"].to_pylist() == ["n"] * 1000 + ["s"] * 2000


def test_the_notes_are_of_all_the_rows(untidy):
    held = read_files([untidy], truth="kind")
    with streamed(untidy, truth="kind") as data:
        assert isinstance(data.rows, DiskRows)
        assert (data.notes, data.left_out) == (held.notes, held.left_out)
        assert data.truth == ("ant", "bee")
        np.testing.assert_array_equal(data.origin.truth[0 : len(held.rows)], held.truth.codes)
        assert digest_of(data.rows) == digest_of(HeldRows(Block(held.rows)))
    assert digest_of(HeldRows(Block(held.rows))) != digest_of(HeldRows(Block(held.rows[::-1])))


def test_workers_get_each_block_once_and_give_the_same_bits(fit, untidy):
    options = untidy, "-g", 2, "--family", "t", "--exclude", "w", "--starts", 2, "--blocks", 8
    held = fit(*options)
    with Worker().wait_ready() as worker:
        remote = fit(*options, "--memory", "1kB", "--workers", worker.address)
    assert remote[0]["components"] == held[0]["components"]
    assert remote[1].equals(held[1])
    record = remote[0]["fit"]
    assert record["e_steps"] > 3
    # Here the race and the final evaluation each cut the rows in their own way.
    assert record["workers"][0]["bytes_sent"] <= 3 * 24 * record["n_rows"] + 8


def test_predict_streams(command, fit, untidy, tmp_path):
    _, assignments, _ = fit(untidy, "-g", 2, "--family", "t", "--exclude", "w", "--starts", 2)
    arguments = "predict", tmp_path / "fit/model.json", untidy, "--memory", "1kB", "--out"
    assert "stay on disk" in command(*arguments, tmp_path / "p.parquet")
    assert parquet.read_table(tmp_path / "p.parquet").equals(assignments)
    assert "part of the input folder" in command(*arguments, untidy / "p.parquet", status=2)


def test_peak_memory_does_not_grow_with_the_rows(tmp_path):
    peaks, options = [], ("-g", 4, "--family", "t", "--starts", 4, "--memory", "50MB")
    for n in 1_000_000, 2_500_000:
        path = large_cases.write_parquet(tmp_path / "rows.parquet", n)
        fixed = "--no-report", "--assignments", "parquet", "--threads", 2, "--out", tmp_path / "fit"
        peaks.append(large_cases.peak_bytes("fit", path, *options, *fixed))
        path.unlink()
    assert peaks[1] - peaks[0] < 60e6  # half of what the further rows take
    # The file is sorted by component. The least certain estimate, a nu, has an error of 0.04.
    found = read_model(tmp_path / "fit/model.json").mixture
    assert large_cases.gap(found, large_cases.truth()) < 0.15


@pytest.mark.usefixtures("small_chunks")
def test_a_column_is_judged_by_all_its_cells(tmp_path):
    x = np.random.default_rng(0).normal(size=2000)
    late = np.where(np.arange(2000) < 1500, 1, x + 9)
    table = np.c_[np.arange(2000), x, late]
    np.savetxt(tmp_path / "t.csv", table, delimiter=",", header="n,x,late", comments="")
    with streamed(tmp_path / "t.csv") as data:
        assert data.left_out == (("n", "a row index"),)
        np.testing.assert_array_equal(everything(data.rows).rows, table[:, 1:])


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(("cell", "problem"), [("oops", "not a number"), ("", "is missing")])
def test_a_late_fault_is_named(tmp_path, cell, problem):
    text = [f"{i / 7},{cell if i == 1500 else i / 3}" for i in range(2000)]
    (path := tmp_path / "t.csv").write_text("\n".join(["x,y", *text]))
    where = rf"line 1,502 \(data row 1,501\).*column 'y'.*{problem}"
    with pytest.raises(InputError, match=where), streamed(path, missing="error"):
        pass


def test_standard_input_is_converted_and_nothing_is_left(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    text = "x,y\n" + "".join(f"{i / 4},{i % 7 / 2}\n" for i in range(100))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    with streamed("-") as data:
        assert everything(data.rows).rows[-1].tolist() == [24.75, 0.5]
        assert list(tmp_path.iterdir())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["plain", "single", "fortran", "empty row"])
def test_only_a_plain_npy_is_mapped_where_it_lies(tmp_path, kind):
    rows = np.random.default_rng(0).normal(size=(500, 3)).astype(np.float32).astype(np.float64)
    stored = {
        "plain": rows,
        "single": rows.astype(np.float32),
        "fortran": np.asfortranarray(rows),
        "empty row": np.insert(rows, 400, np.nan, axis=0),
    }
    np.save(path := tmp_path / "t.npy", stored[kind])
    with streamed(path) as data:
        assert (data.rows.cells.path == path) == (kind == "plain")
        np.testing.assert_array_equal(everything(data.rows).rows, rows)


def test_cytometry_steps_apply_to_a_stream(tmp_path):
    events = np.random.default_rng(0).uniform(1, 300_000, (400, 2))
    with (path := tmp_path / "t.fcs").open("wb") as file:
        create_fcs(file, events.ravel(), ["A", "B"], metadata_dict={"spill": "2,A,B,1,0.1,0.2,1"})
    steps = {"compensate": True, "drop_margins": True, "transform": "logicle"}
    held = read_files([path], **steps)
    assert len(held.rows) < 400
    with streamed(path, **steps) as data:
        np.testing.assert_array_equal(everything(data.rows).rows, held.rows)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.npy", "t.parquet"])
def test_shares_of_a_file_hold_each_row_once(tmp_path, name):
    x, path = np.random.default_rng(0).normal(size=1001), tmp_path / name
    if name == "t.parquet":
        parquet.write_table(pa.table({"V1": x}), path, row_group_size=300)
    else:
        (np.save if name == "t.npy" else np.savetxt)(path, x)
    reader = Request([path], ReadOptions()).reader()
    with files_of([path]) as (file,):
        spans = [Span(file, (i / 7, (i + 1) / 7)) for i in range(7)]
        runs = [run for span in spans for run in collect(reader, [span])]
    found = [array for run in runs for array in run.numbers["V1"].arrays]
    np.testing.assert_array_equal(np.concatenate(found), x)


@pytest.mark.parametrize(("slope", "message"), [(0, "constant"), (2, "collinear")])
def test_one_row_outside_the_sample_makes_data_fittable(tmp_path, slope, message):
    x = np.random.default_rng(0).normal(size=200_000)
    rows = np.c_[x, slope * x + 1]

    def check():
        np.save(tmp_path / "t.npy", rows)
        with streamed(tmp_path / "t.npy", columns=("V1", "V2")) as data:
            FittableCheck(data.rows, "ab")(2, True)

    with pytest.raises(InputError, match=message):
        check()
    rows[123_456, 1] += 0.5
    check()


def test_sizes():
    assert [*map(parse_size, ["1GB", "1.5 gib", "500M"])] == [10**9, 3 << 29, 5 * 10**8]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--memory 1000", "with its unit"),
        ("--memory 1kB --coordinator 127.0.0.1:1", "do not fit"),
        ("--memory 1GB --dask tcp://127.0.0.1:1", "Leave out --memory"),
        ("--dask local --workers 127.0.0.1:1", "Keep one"),
    ],
)
def test_refusals(command, untidy, tmp_path, options, message):
    said = command("fit", untidy, "--out", tmp_path, "--no-report", *options.split(), status=2)
    assert message in said
