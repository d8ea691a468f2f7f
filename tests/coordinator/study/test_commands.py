"""A folder of FCS files through the commands: its tables, its copies, and every place to run."""

import gzip
import json
import shutil
from pathlib import Path

import flowio
import numpy as np
import openpyxl
import pandas as pd
import pytest

from multinode_em import InputError, MixtureClustering, read_table
from tests.coordinator.service.fits import InProcess
from tests.support.fcs import fcs_file
from tests.support.workers import addresses
from tools.simulate_study import write_study

pytest_plugins = ["tests.support.workers"]

STEPS = [
    *"--spillover matrix.csv --transform arcsinh:150 --linear FSC-A,SSC-A".split(),  # noqa: SIM905
    *("--where", "FSC-A > 10000", "--samples", "groups.csv", "--align", "-g", "24"),
]


@pytest.fixture(autouse=True)
def _in_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path, 4, 2500)


def texts(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def tube(rows):
    names = flowio.FlowData("samples/donor1.fcs").pnn_labels
    return fcs_file(dict(zip(names, np.reshape(rows, (-1, len(names))).T, strict=True)))


def test_the_tables_the_copies_and_the_next_months_samples(command):
    Path("samples/debris.fcs").write_bytes(tube(np.full((20, 9), 50.0)))
    Path("samples/empty.fcs").write_bytes(tube([]))
    with Path("groups.csv").open("a") as file:
        file.write("debris,control,day 1\nC:\\runs\\EMPTY.fcs,treated,day 2\nlost.fcs,x,y\n")
    said = command("cluster", "samples", *STEPS, "--write-fcs", "gated", "--out", "out")
    assert "No row is left in 2 samples: 'debris.fcs' and 'empty.fcs'" in said
    assert "also lists 'lost.fcs'" in said
    found, truth = pd.read_csv("out/frequencies.csv"), pd.read_csv("truth.csv")
    assert list(found) == ["sample", "cluster", "count", "share", "group", "batch"]
    shares = found.pivot(index="sample", columns="cluster", values="share")
    assert shares.shape == (6, 6)
    assert shares.loc[["debris.fcs", "empty.fcs"]].isna().all(axis=None)
    true = truth.pivot(index="sample", columns="population", values="share")
    np.testing.assert_allclose(
        shares.dropna(), true[true.mean().sort_values().index[::-1]], atol=5e-3
    )
    quality = pd.read_csv("out/quality.csv", index_col="sample")
    assert quality.loc["debris.fcs", ["read", "kept", "remark"]].tolist() == [20, 0, "no rows"]

    assigned = pd.read_csv("out/assignments.csv")
    for path in Path("samples").iterdir():
        own = assigned.cluster[assigned["sample"] == path.name].fillna(0)
        if len(own):
            old, new = flowio.FlowData(str(path)), flowio.FlowData(f"gated/{path.name}")
            np.testing.assert_array_equal(new.as_array(False), np.c_[old.as_array(False), own])
            assert new.text["em_sample"] == path.name
    assert Path("gated/empty.fcs").exists()

    Path("matrix.csv").unlink()
    command("predict", "out/model.json", "samples", "--samples", "groups.csv", "--out", "new.csv")
    for name in "frequencies", "medians", "shifts":
        assert Path(f"new-{name}.csv").read_text() == Path(f"out/{name}.csv").read_text()
    command("predict", "out/model.json", "samples/donor2.fcs", "-k", "6", "--out", "one.csv")
    alone = assigned.cluster[assigned["sample"] == "donor2.fcs"]
    np.testing.assert_array_equal(pd.read_csv("one.csv").cluster, alone)

    command("cluster", "samples/donor1.fcs", "-g", "9", "--out", "out", "--no-report")
    assert {path.name for path in Path("out").iterdir()} == {
        "model.json",
        "assignments.csv",
        "clusters.csv",
    }


@pytest.mark.parametrize("verb", ["cluster", "fit"])
def test_every_place_gives_the_same_tables(command, shared_workers, verb):
    more = ["--family", "normal", "-g", "6", "--starts", "3"] * (verb == "fit")

    def run(*place):
        command(verb, "samples", *STEPS, *more, "--no-report", "--out", "out", *place)
        return [pd.read_csv(f"out/{name}.csv") for name in ("frequencies", "medians", "shifts")]

    expected = run("--threads", "1")
    with InProcess() as service:
        places = [["--memory", "100KB"], ["--workers", ",".join(addresses(shared_workers))]]
        places += [["--coordinator", service.address]]
        places += [["--dask", "local", "--threads", "1", "--memory", "1GB"]] * (verb == "cluster")
        for place in places:
            for found, table in zip(run(*place), expected, strict=True):
                pd.testing.assert_frame_equal(found, table, check_exact="--dask" not in place)


def test_python_gives_what_the_command_gives(command):
    command("cluster", "samples", *STEPS, "--out", "out", "--no-report")
    options = {"spillover": "matrix.csv", "transform": "arcsinh:150", "linear": ["FSC-A", "SSC-A"]}
    options |= {"where": "FSC-A > 10000", "samples": "groups.csv", "align": True}
    for memory in None, "100KB":
        table = read_table("samples", memory=memory, **options)
        found = MixtureClustering(n_components=24).fit(table)
        result = found.assign(table, write_fcs="gated")
        expected = pd.read_csv("out/frequencies.csv").eval("cluster = cluster - 1")
        pd.testing.assert_frame_equal(pd.DataFrame(result.frequencies), expected)
        np.testing.assert_array_equal(result.labels[table.source_rows], found.labels_)
        assert (result.labels < 0).sum() == result.categories.isna().sum() == 10_000 - len(table)
        written = flowio.FlowData("gated/donor1.fcs").as_array(False)[:, -1]
        np.testing.assert_array_equal(written, result.labels[:2500] + 1)
        found.report("page.html", table)
        assert "The shifts" in Path("page.html").read_text("utf-8")
    np.testing.assert_array_equal(found.assign("samples").labels, result.labels)


def test_names_stay_text_everywhere(command):
    names = ["=1+1.fcs", "007.fcs", "<script>x|y;é.fcs", 'a,"b".fcs']
    groups = ["NA", "01", "<img src=x>/|", "@SUM(A1)"]
    for path, name in zip(sorted(Path("samples").iterdir()), names, strict=True):
        path.rename(path.with_name(name))
    pd.DataFrame({"count": groups, "Datei": names}).to_csv("groups.csv", sep=";", index=False)
    command("cluster", "samples", *STEPS, "--write-fcs", "gated", "--out", "out")
    pairs = {*map(tuple, texts("out/frequencies.csv")[["sample", "count_data"]].to_numpy())}
    assert pairs == {
        ("'=1+1.fcs", "NA"),
        ("007.fcs", "01"),
        (names[2], groups[2]),
        (names[3], "'@SUM(A1)"),
    }
    page = Path("out/report.html").read_text("utf-8")
    assert "&lt;script&gt;x|y;é.fcs" in page
    assert "<script" not in page
    for name, group in zip(names, groups, strict=True):
        keywords = flowio.FlowData(f"gated/{name}").text
        assert (keywords["em_sample"], keywords["em_count"]) == (name, group)


def test_every_faulty_file_is_named_before_the_fit(command):
    first, second, third, _ = sorted(Path("samples").iterdir())
    first.write_bytes(first.read_bytes().replace(b"APC-A", b"APC-H"))
    second.write_bytes(second.read_bytes()[:-500])
    shutil.copy(third, "samples/donor9.fcs")
    Path("samples/notes.fcs").write_bytes(b"FCS3.1    nothing")
    said = command("cluster", "samples", "--samples", "groups.csv", status=2)
    assert "4 of the 6 files cannot be used" in said
    assert "'donor9.fcs' is missing from 'groups.csv'" in said
    assert [n for n in range(1, 5) if f"donor{n}.fcs" in said] == [1, 2]


@pytest.mark.parametrize(
    ("data", "folder", "words"),
    [
        (["samples"], "samples", "lies in the input"),
        (["samples"], "samples/gated", "lies in the input"),
        (["samples/donor1.fcs"], "samples", "which is input"),
        (["samples/donor1.fcs"], "linked", "which is input"),
        (["samples/donor1.fcs"] * 2, "gated", "twice"),
        (["truth.csv"], "gated", "not an FCS file"),
    ],
)
def test_no_input_is_ever_replaced(command, data, folder, words):
    Path("linked").symlink_to("samples")
    before = {path: path.read_bytes() for path in Path("samples").iterdir()}
    assert words in command("cluster", *data, "--write-fcs", folder, status=2)
    assert {path: path.read_bytes() for path in Path("samples").iterdir()} == before
    assert not Path("gated").exists()


def test_files_of_one_name_keep_their_folders_and_a_workbook_lists_them(command):
    for day in "1", "2":
        Path("runs", day).mkdir(parents=True)
        content = gzip.compress(Path(f"samples/donor{day}.fcs").read_bytes())
        Path("runs", day, "A1.fcs.gz").write_bytes(content)
    book = openpyxl.Workbook()
    for line in (
        ["Plate 7"],
        [],
        ["dose", "file", "site"],
        [10, "2/A1.fcs", "x"],
        [0.5, "1\\A1", "y"],
    ):
        book.active.append(line)
    book.create_sheet("Cover", 0).append(["Samples of May"])
    book.save("groups.xlsx")
    command("cluster", "runs", "--samples", "groups.xlsx", "-g", "9", "--write-fcs", "gated")
    lines = texts("runs-clusters/quality.csv")[["sample", "dose"]].to_numpy().tolist()
    assert lines == [["1/A1.fcs.gz", "0.5"], ["2/A1.fcs.gz", "10"]]
    assert flowio.FlowData("gated/2/A1.fcs").event_count == 2500


def test_named_files_are_pooled_by_fit_as_ever_and_only_counted_apart(command):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), columns=["x", "y"])
    frame = frame.assign(x=frame.x + 3 * (frame.index > 170), sample="mine")
    for name, part in ("all", frame), ("a", frame[:100]), ("b", frame[100:]):
        part.to_csv(f"{name}.csv", index=False)
    for out, *data in ("one", "all.csv"), ("two", "a.csv", "b.csv"):
        command("fit", *data, "-g", "2", "--family", "normal", "--keep", "sample", "--out", out)
    one, two = (json.loads(Path(out, "model.json").read_text()) for out in ("one", "two"))
    assert (two["components"], two["format"]) == (one["components"], 1)
    assigned = texts("two/assignments.csv")
    assert assigned.pop("sample_name").tolist() == ["a.csv"] * 100 + ["b.csv"] * 200
    pd.testing.assert_frame_equal(assigned, texts("one/assignments.csv"))
    assert pd.read_csv("two/frequencies.csv").groupby("sample")["count"].sum().tolist() == [
        100,
        200,
    ]


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("name,group\na,1\nb,2\nb,3\n", "'b' has 2 lines"),
        ("name,group\na,1\n", "'b' is missing"),
        ("name,group\nc,1\n", "No column of .* names the samples"),
        ("a,1\nb,2\n", "has no heads"),
    ],
)
def test_a_wrong_table_of_samples_is_refused(lines, words):
    Path("groups.csv").write_text(lines)
    frame = pd.DataFrame({"x": [1.5, 2, 4], "s": ["a", "b", "a"]})
    with pytest.raises(InputError, match=words):
        read_table(frame, sample_column="s", samples="groups.csv")


@pytest.mark.parametrize(
    ("lines", "column"),
    [
        ("order,tube,group\n2,1.fcs,a\n1,2.fcs,b\n", None),
        ("order,File name,group\n2,1,a\n1,2,b\n", None),
        ("sample,s,group\n2,1,a\n1,2,b\n", "s"),
    ],
)
def test_a_column_of_numbers_is_not_taken_for_the_samples(command, lines, column):
    Path("numbered").mkdir()
    for number in "12":
        shutil.copy(f"samples/donor{number}.fcs", f"numbered/{number}.fcs")
    Path("t.csv").write_text("x,s\n1.5,1\n2,1\n4,2\n3,2\n9,\n")
    data = ["t.csv", "--sample-column", "s", "--where", "s != ''"] if column else ["numbered"]
    fit = "fit", *data, "--samples", "groups.csv", "-g", "1", "--family", "normal", "--out", "o"
    Path("groups.csv").write_text(lines)
    command(*fit, "--no-report")
    assert texts("o/frequencies.csv").query("count != '0'").group.tolist() == ["a", "b"]
    Path("groups.csv").write_text("order,dose,group\n2,1,a\n1,2,b\n")
    with pytest.raises(InputError, match=r"Columns 1 and 2 .* could each name"):
        read_table(data[0], sample_column=column, samples="groups.csv")


def test_a_column_names_samples_as_they_are_written():
    Path("t.csv").write_text("x,s,id\n1.5,NA,a\n2,01,b\n4,,c\n3,1,d\n5,NA,e\n")
    assert read_table("t.csv", sample_column="s").samples.tolist() == [
        "NA",
        "01",
        "(none)",
        "1",
        "NA",
    ]
    with pytest.raises(InputError, match="5 names in 5 rows"):
        read_table("t.csv", sample_column="id")
