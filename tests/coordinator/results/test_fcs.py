"""Written FCS files, as FlowIO and our own reader see them."""

import gzip
import re
import tracemalloc
from pathlib import Path

import flowio
import numpy as np
import pytest

from em_coordinator.reading import table
from em_coordinator.reading.files import File
from em_coordinator.results import fcs_segments
from em_coordinator.results.fcs import write_with_clusters
from em_shared.errors import InputError
from tests.support.fcs import fcs_file
from tests.support.reading import read_files

EVENTS = np.random.default_rng(0).integers(1, 250, (40, 3))
CHANNELS = dict(zip(["FSC-A", ("FITC-A", "CD3"), ("PE-A", "CD4")], EVENTS.T, strict=True))
CLUSTERS = np.arange(40) % 4
MATRIX = "2,FITC-A,PE-A,1,0.2,0.05,1"
DELIMITERS = "".join(map(chr, range(1, 127))).replace("$", "")  # FlowIO drops every $


@pytest.fixture
def copy(tmp_path):
    """Save the bytes as in.fcs, and give the path of the copy."""

    def write(content, clusters=CLUSTERS, keywords=(), data_set=1, target=tmp_path / "out.fcs"):
        (tmp_path / "in.fcs").write_bytes(content)
        file = File(tmp_path / "in.fcs", "'in.fcs'", len(content))
        write_with_clusters(file, data_set, clusters, target, dict(keywords))
        return target

    return write


def stored(path):
    return flowio.FlowData(path).as_array(preprocess=False)


def text(path):
    return flowio.FlowData(path).text


def packed(columns, sizes, keywords, order="little"):
    """Integers of any widths, given to `fcs_file` as single bytes."""
    rows = [
        list(b"".join(int(x).to_bytes(size, order) for x, size in zip(row, sizes, strict=True)))
        for row in columns
    ]
    cells = {f"FL{j + 1}-A": column for j, column in enumerate(np.array(rows).T)}
    widths = {f"$P{j + 1}B": 8 * size for j, size in enumerate(sizes)}
    keywords = {"$PAR": len(sizes), **widths, **keywords}
    return fcs_file(cells, keywords, dtype=">u1" if order == "big" else "<u1", top=None)


@pytest.mark.parametrize("dtype", ["<u1", "<u2", ">u2", ">u4", "<f4", ">f4", "<f8", ">f8"])
def test_every_value_is_copied_exactly(copy, monkeypatch, dtype):
    monkeypatch.setattr(table, "CELLS_IN_A_BATCH", 21)
    top = 256 ** int(dtype[2]) if dtype[1] == "u" else 1024
    values = (top - EVENTS if dtype[1] == "u" else np.log(EVENTS / 9)).astype(dtype)
    channels = dict(zip(CHANNELS, values.T, strict=True))
    keywords = {"$DATATYPE": "D"} if dtype[1:] == "f8" else {}
    path = copy(fcs_file(channels, keywords, dtype=dtype, top=top))
    assert stored(path).tolist() == np.column_stack([values, CLUSTERS]).tolist()
    assert flowio.FlowData(path).pnn_labels == ["FSC-A", "FITC-A", "PE-A", "cluster"]
    assert text(path)["p4b"] == str(8 * values.itemsize)


@pytest.mark.parametrize("order", ["little", "big"])
def test_mixed_widths_become_one_that_other_readers_know(copy, order):
    values = EVENTS * [1, 60_000, 200]
    ranges = {"$P1R": 256, "$P2R": 2**24, "$P3R": 2**16}
    path = copy(packed(values, [1, 3, 2], ranges, order))
    assert stored(path).tolist() == np.column_stack([values, CLUSTERS]).tolist()


def test_integers_of_64_bits_keep_every_bit(copy):
    values = 2**60 + EVENTS
    content = copy(packed(values, [8] * 3, {f"$P{n}R": 2**62 for n in (1, 2, 3)})).read_bytes()
    cells = np.frombuffer(content[int(content[26:34]) : int(content[34:42]) + 1], "<u8")
    assert cells.reshape(-1, 4).tolist() == np.column_stack([values, CLUSTERS]).tolist()


@pytest.mark.parametrize("keywords", [{}, {"$P1B": 10, "$P1R": 65536}])
def test_flags_stay_out_of_the_values(copy, keywords):
    path = copy(fcs_file({"FSC-A": EVENTS[:, 0] + 2**15}, keywords, dtype=">u2"))
    assert stored(path)[:, 0].tolist() == EVENTS[:, 0].tolist()


def test_integers_among_floats_become_doubles(copy):
    floats = np.float32(EVENTS[:, 0] / 7)
    values = np.column_stack([floats.view("<u4"), EVENTS[:, 1] + 2**30, EVENTS[:, 2]])
    keywords = {"$P1DATATYPE": "F", "$P1R": 64, "$P2R": 2**31, "$P3R": 256, "$P3E": "2,1"}
    path = copy(packed(values, [4, 4, 2], keywords))
    expected = np.column_stack([floats, values[:, 1], 10 ** (EVENTS[:, 2] / 128), CLUSTERS])
    assert flowio.FlowData(path).as_array().tolist() == expected.tolist()
    assert read_files([path]).rows.tolist() == expected[:, :3].tolist()


@pytest.mark.parametrize(("dtype", "most"), [("<u1", 300), ("<u2", 70_000), ("<f4", 2**24 + 1)])
def test_words_grow_to_hold_the_clusters(copy, dtype, most):
    clusters = most - np.arange(40)
    path = copy(fcs_file(CHANNELS, dtype=dtype, top=256), clusters)
    assert stored(path).tolist() == np.column_stack([EVENTS, clusters]).tolist()


@pytest.mark.parametrize(
    ("dtype", "wrong", "right"),
    [
        ("<u2", {"$P2E": "4,0", "$P1G": "2.5"}, {"p2e": "4,1", "p1g": "2.5"}),
        ("<u2", {"$P2E": "4,5,0,1", "$P1G": "2,5"}, {"p2e": "4.5,0.1", "p1g": "2.5"}),
        ("<u2", {"$P2E": "4,1", "$P2G": "8"}, {"p2g": None, "original_p2g": "8"}),
        ("<u2", {"$P1E": None, "$P1R": "1024.0"}, {"p1e": "0,0", "p1r": "1024"}),
        ("<u2", {"$P1R": None, "$P1G": ""}, {"p1r": str(EVENTS[:, 0].max() + 2), "p1g": None}),
        ("<u2", {"$TOT": "0", "$MODE": None}, {"tot": "40", "mode": "L"}),
        ("<f4", {"$P1E": "4,1", "$P2G": "x"}, {"p1e": "0,0", "p2g": None}),
        ("<f4", {"$P1R": "NA"}, {"p1r": str(EVENTS[:, 0].max() + 2), "original_p1r": "NA"}),
        ("<f4", {"$P1N": None, "$P3N": "FITC-A"}, {"p1n": "V1", "p3n": "FITC-A.1"}),
        ("<f4", {"$P1N": "a,b"}, {"p1n": "a_b", "original_p1n": "a,b"}),
        ("<f4", {"$P4G": "2", "$P5N": "gone"}, {"p4g": None, "p5n": None}),
        ("<f4", {"$DATE": "3-Feb-06"}, {"date": "03-Feb-2006"}),
        ("<f4", {"$BTIM": "17:29:39:30"}, {"btim": "17:29:39.50"}),
        ("<f4", {"$SPILLOVER": "2,FITC-A,PE-A"}, {"spillover": None}),
    ],
)
def test_keywords_are_mended_so_that_other_readers_get_our_values(copy, dtype, wrong, right):
    path = copy(fcs_file(CHANNELS, wrong, dtype=dtype))
    assert {key: text(path).get(key) for key in right} == right
    before, after = read_files([path.with_name("in.fcs")]), read_files([path])
    assert after.rows.tolist() == before.rows.tolist()
    assert "valid value" not in " ".join(after.notes)
    # FlowIO divides by a gain where we multiply by its inverse.
    expected = np.column_stack([before.rows, CLUSTERS])
    np.testing.assert_allclose(flowio.FlowData(path).as_array(), expected, rtol=1e-15)


def test_a_scale_that_is_unknown_is_not_guessed(copy):
    path = copy(fcs_file(CHANNELS, {"$P2E": "4,1", "$P2R": "NA"}, dtype="<u2"))
    with pytest.raises(InputError, match="Cannot scale the channel 'FITC-A'"):
        read_files([path])
    assert read_files([path], exclude=["CD3"]).rows.tolist() == EVENTS[:, [0, 2]].tolist()


@pytest.mark.parametrize("key", ["$SPILLOVER", "SPILL"])
@pytest.mark.parametrize(
    "matrix",
    [
        MATRIX,
        "2,2,3,1,0.2,0.05,1",
        "2,fitc-a, PE-A,1,0,2,0,05,1",
        "3,FITC-A,gone,PE-A,1,0,0.2,0,1,0,0.05,0,1",
    ],
)
def test_the_matrix_is_written_as_the_standard_has_it(copy, key, matrix):
    path = copy(fcs_file(CHANNELS, {key: matrix}))
    assert text(path)["spillover"] == text(path)[key.lstrip("$").lower()] == MATRIX
    before, after = (read_files([p], compensate=True) for p in (path.with_name("in.fcs"), path))
    assert after.rows.tolist() == before.rows.tolist()


def test_all_keywords_are_kept_and_the_file_is_marked(copy):
    keywords = {"$CYT": "a||b/c", "Vendor's Own": "5 ?m", "EMPTY": "", "N?": "1"}
    content = fcs_file(CHANNELS, keywords, supplement=b"|MORE|here|", stale_text=12)
    path = copy(content.replace(b"?", b"\xb5", 2).replace(b"FCS3.1", b"FCS2.0"))
    expected = {"cyt": "a|b/c", "vendor's own": "5 µm", "empty": " ", "more": "here", "p2s": "CD3"}
    expected |= {"n%c2%b5": "1", "originality": "DataModified"}
    assert expected.items() <= text(path).items()
    assert re.fullmatch(r"\d\d-[A-Z]{3}-\d{4} \d\d:\d\d:\d\d", text(path)["last_modified"])
    assert path.read_bytes().startswith(b"FCS3.1    ")
    assert "Vendor's Own" in path.read_text(errors="ignore")
    assert stored(path)[:, :3].tolist() == EVENTS.tolist()


def test_the_analysis_segment_is_kept(copy):
    analysis, keywords = b"|GATE|CD3+|", {"$BEGINANALYSIS": "0000", "$ENDANALYSIS": "0000"}
    start = len(fcs_file(CHANNELS, keywords))
    keywords = {"$BEGINANALYSIS": f"{start:04}", "$ENDANALYSIS": f"{start + len(analysis) - 1:04}"}
    path = copy(fcs_file(CHANNELS, keywords, tail=analysis))
    assert flowio.FlowData(path).analysis == {"gate": "CD3+"}


@pytest.mark.parametrize(
    "name", ["007", "患者 é😀", "/a/", "|", "/", "x/P1N/y/", "a\nb", " a ", f"a{DELIMITERS}z"]
)
def test_extra_keywords_stay_text(copy, name):
    plain = text(copy(fcs_file(CHANNELS)))
    written = text(copy(fcs_file(CHANNELS), keywords={"sample": name, "group": "b"}))
    assert written.keys() - plain.keys() == {"em_sample", "em_group"}
    assert (written["em_sample"], written["em_group"], written["p1n"]) == (name, "b", "FSC-A")


def test_no_extra_keyword_can_break_or_replace_another(copy):
    keys = ["$PAR", "TOT", "P1G", "SPILL", "", "a", "A", "é", "\udcff", DELIMITERS]
    keywords = dict.fromkeys(keys, "7") | {"empty": "", "odd": "\0\udcff"}
    keywords |= {f"edge {j}": f"{mark}x{mark}" for j, mark in enumerate(DELIMITERS)}
    plain, path = text(copy(fcs_file(CHANNELS))), copy(fcs_file(CHANNELS), keywords=keywords)
    written = text(path)
    assert len(written) == len(plain) + len(keywords)
    assert (written["em_empty"], written["em_odd"]) == (" ", " \\udcff")
    for j, mark in enumerate(DELIMITERS):
        assert written[f"em_edge {j}"].strip(" ") == f"{mark}x{mark}".strip(" ")
    assert flowio.FlowData(path).as_array()[:, :3].tolist() == EVENTS.tolist()
    assert read_files([path]).rows.tolist() == EVENTS.tolist()


def test_a_written_file_can_be_clustered_again(copy):
    once = copy(fcs_file(CHANNELS), keywords={"group": "a"}).read_bytes()
    path = copy(once, CLUSTERS[::-1], {"group": "b"})
    assert flowio.FlowData(path).pnn_labels[3:] == ["cluster", "cluster.1"]
    assert stored(path)[:, 3:].T.tolist() == [CLUSTERS.tolist(), CLUSTERS[::-1].tolist()]
    assert (text(path)["em_group"], text(path)["original_em_group"]) == ("b", "a")
    dataset = read_files([path], truth="cluster")
    assert dataset.rows.tolist() == EVENTS.tolist()
    assert [int(dataset.truth.names[k]) for k in dataset.truth.codes] == CLUSTERS.tolist()
    assert "an earlier fit" in dict(dataset.left_out)["cluster.1"]


def test_one_data_set_of_a_compressed_file_is_written(copy):
    second = fcs_file({"SSC-A": EVENTS[:5, 0]})
    content = gzip.compress(fcs_file(CHANNELS, following=second))
    assert stored(copy(content))[:, :3].tolist() == EVENTS.tolist()
    assert stored(copy(content, CLUSTERS[:5], data_set=2))[:, 0].tolist() == EVENTS[:5, 0].tolist()
    with pytest.raises(InputError, match="has no data set 3"):
        copy(content, data_set=3)


def test_a_file_may_have_no_events(copy):
    path = copy(fcs_file({"FSC-A": []}), CLUSTERS[:0])
    assert stored(path).shape == (0, 2)
    assert stored(copy(path.read_bytes(), CLUSTERS[:0])).shape == (0, 3)


def test_offsets_beyond_eight_digits_are_left_to_text():
    head, _ = fcs_segments.around_data({"$TOT": "1"}, 10**8, {"GATE": "1"})
    assert head[10:58].split() == [b"58", b"%d" % (len(head) - 1), b"0", b"0", b"0", b"0"]
    fields = head[59:].split(head[58:59])
    assert (int(fields[1]), int(fields[3])) == (len(head), len(head) + 10**8 - 1)


def test_memory_does_not_grow_with_the_events(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "CELLS_IN_A_BATCH", 1 << 14)
    source, clusters = tmp_path / "in.fcs", np.ones(500_000, np.int32)
    size = source.write_bytes(fcs_file(dict.fromkeys(CHANNELS, clusters)))
    tracemalloc.start()
    write_with_clusters(File(source, "it", size), 1, clusters, tmp_path / "out.fcs", {})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size / 10


@pytest.mark.parametrize(
    ("clusters", "message"),
    [
        (CLUSTERS[1:], "has 40 events, but 39 were clustered, so it has changed"),
        (CLUSTERS - 1, "whole numbers from 0"),
        (CLUSTERS / 2, "whole numbers from 0"),
    ],
)
def test_wrong_clusters_are_refused_before_anything_is_written(copy, tmp_path, clusters, message):
    with pytest.raises(InputError, match=message):
        copy(fcs_file(CHANNELS), clusters)
    assert not (tmp_path / "out.fcs").exists()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="There is no /dev/full.")
def test_a_full_disk_is_not_blamed_on_the_input(copy):
    with pytest.raises(OSError, match="No space"):
        copy(fcs_file({"FSC-A": np.ones(9000)}), np.ones(9000, int), target=Path("/dev/full"))
