"""Markers are followed from file to file, and columns that are no marker are left out."""

import json

import numpy as np
import pytest

from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.request import Request, open_dataset
from em_shared.errors import InputError
from em_shared.messages import WarningNote
from multinode_em import FiniteMixture, read_table
from tests.support.fcs import fcs_file
from tests.support.reading import read_files

RNG = np.random.default_rng(0)
SIZE, CD3, CD4 = RNG.normal([[300], [500], [100]], 20, (3, 80)).round()
CD3[::2] += 200
CLOCK = RNG.exponential(3, 80).cumsum()
MARKERS = np.column_stack([CD3, CD4])
PANELS = {
    "usual": {("FITC-A", "CD3"): CD3, ("PE-A", "CD4"): CD4},
    "swapped": {("FITC-A", "CD4"): CD4, ("PE-A", "CD3"): CD3},
    "renamed": {("AF488-A", "cd3"): CD3, ("PE-A", "CD4 PE"): CD4},
    "mass": {("Er170Di", "170Er_CD3"): CD3, ("Nd145Di", "145Nd_CD4"): CD4},
    "unlabelled": {"FITC-A": CD3, "PE-A": CD4},
    "other": {("FITC-A", "CD3"): CD3, ("PE-A", "CD45"): CD4},
}


def csv(columns):
    rows = zip(*columns.values(), strict=True)
    return "\n".join(",".join(map(str, row)) for row in [columns, *rows]) + "\n"


def warnings_of(dataset):
    return [note for note in dataset.notes if isinstance(note, WarningNote)]


@pytest.fixture
def panels(write):
    files = {n: write(fcs_file({"FSC-A": SIZE} | p), f"{n}.fcs") for n, p in PANELS.items()}
    exported = {"FSC-A": SIZE, "Comp-PE-A :: CD4": CD4, "Comp-APC-A :: CD3": CD3}
    return files | {"exported": write(csv(exported))}


@pytest.mark.parametrize("memory_bytes", [100, 10**9], ids=["streamed", "held"])
def test_pooling_follows_markers(panels, memory_bytes):
    files = [path for name, path in panels.items() if name != "other"]
    with open_dataset(Request(files, ReadOptions(columns=("CD3", "CD4"))), memory_bytes) as data:
        assert data.preview.rows.tolist() == MARKERS.tolist() * len(files)
        assert data.columns == ("FITC-A", "PE-A")
        assert not warnings_of(data)


@pytest.mark.parametrize("memory_bytes", [100, 10**9], ids=["streamed", "held"])
def test_pooling_by_channel_warns_of_different_markers(panels, memory_bytes):
    files = [panels[name] for name in ("unlabelled", "usual", "other")]
    with open_dataset(Request(files, ReadOptions()), memory_bytes) as data:
        (warning,) = warnings_of(data)
    assert "'PE-A' (CD4) in" in warning
    assert "'PE-A' (CD45) in" in warning


@pytest.mark.parametrize(
    ("second", "columns", "message"),
    [
        ("other", ("CD3", "CD4"), "no column 'CD4'"),
        ("swapped", ("FITC-A", "CD4"), "are one column"),
    ],
)
def test_another_marker_is_not_taken_in_place_of_the_named_one(panels, second, columns, message):
    with pytest.raises(InputError, match=message):
        read_files([panels["usual"], panels[second]], columns=columns)


@pytest.mark.parametrize("form", ["{}", "142Nd_{}", "{}(Nd142)Di", "Comp-PE-A :: {}", "{} PE-Cy7"])
@pytest.mark.parametrize("in_csv", [False, True])
def test_a_marker_is_found_by_whole_words(read, form, in_csv):
    markers = "CD38", "CD45RA", "CD45.1", "CD45-RO", "CD19", "HLA-DR"
    values = {form.format(marker): SIZE + j for j, marker in enumerate(markers)}
    channels = {(f"FL{j}-A", name): each for j, (name, each) in enumerate(values.items())}
    content = csv(values) if in_csv else fcs_file(channels)
    assert (read(content, columns=("cd19", "HLA-DR")).rows[0] - SIZE[0]).tolist() == [4, 5]
    for absent in "CD3", "CD4", "CD45", "CD1", "PE":
        with pytest.raises(InputError, match="no column"):
            read(content, columns=(absent,))


def test_several_matches_are_named(read):
    content = fcs_file({("Nd142Di", "142Nd_CD19"): CD3, ("Nd150Di", "150Nd_CD19"): CD4})
    with pytest.raises(InputError, match=r"'Nd142Di' \(142Nd_CD19\) and 'Nd150Di' \(150Nd_CD19\)"):
        read(content, columns=("CD19",))


def test_part_of_an_ordinary_name_finds_nothing(read):
    with pytest.raises(InputError, match="no column 'length'"):
        read(csv({"sepal length": CD3, "width": CD4}), columns=("length",))


def test_a_saved_model_follows_its_markers(panels, tmp_path):
    table = read_table(panels["usual"], columns=["CD3", "CD4"])
    assert table.markers == {"FITC-A": "CD3", "PE-A": "CD4"}
    FiniteMixture(2, family="normal", n_init=1).fit(table).save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["format"] == 1
    model = FiniteMixture.load(tmp_path / "model.json")
    assert "FITC-A (CD3)" in model.summary()
    expected = model.score_samples(table).tolist()
    for name in panels.keys() - {"other"}:
        assert model.score_samples(read_table(panels[name], like=model)).tolist() == expected
    for columns in ["CD3", "CD4"], ["CD4", "CD3"], ["FITC-A", "PE-A"]:
        swapped = read_table(panels["swapped"], columns=columns)
        assert model.score_samples(swapped).tolist() == expected
        started = FiniteMixture(2, family="normal", init=model, max_iter=0).fit(swapped)
        assert started.log_likelihood_ == pytest.approx(sum(expected))


def test_a_model_of_channels_warns_of_other_markers(panels):
    model = FiniteMixture(1, family="normal").fit(read_table(panels["usual"]))
    assert "(CD4) in the model" in " ".join(read_table(panels["other"], like=model).notes)
    with pytest.warns(UserWarning, match="different markers"):
        model.predict(read_table(panels["other"]))


NAMED = "Time", "HDR-TM", "Computed Time", "TIME_MSW", "TLSW", "Time (s)", "Event #", "Event Count"


@pytest.mark.parametrize("in_csv", [False, True])
def test_clocks_and_counters_are_left_out_by_name_or_by_their_rise(read, in_csv):
    measured = {"FSC-A": np.sort(SIZE), "SSC-A": CD3, "Width": CD4, "Time of flight": SIZE}
    others = dict.fromkeys(NAMED, CD4) | {"Zeit": CLOCK, "P9": CLOCK % 64, "P10": CLOCK // 64}
    content = (csv if in_csv else fcs_file)(measured | others)
    dataset = read(content)
    assert (dataset.columns, list(dict(dataset.left_out))) == (tuple(measured), list(others))
    assert read(content, columns=("Zeit", "Time")).columns == ("Zeit", "Time")


@pytest.mark.parametrize(
    "others", [("a", "b"), ("CD4", "age"), ("SSC", "flow"), ("Cs137", "I131"), ("B1_log", "B2_log")]
)
def test_time_in_an_ordinary_table_is_fitted(read, others):
    columns = {"Time": CLOCK} | dict(zip(others, [CD3, CD4], strict=True))
    assert read(csv(columns)).columns == tuple(columns)


def test_time_among_bare_markers_is_a_clock_if_it_rises(read):
    assert read(csv({"CD3": CD3, "CD4": CD4, "Time": CLOCK})).columns == ("CD3", "CD4")
    assert read(csv({"CD3": CD3, "CD4": CD4, "Time": SIZE})).columns == ("CD3", "CD4", "Time")


def test_acquisition_channels_of_a_mass_cytometer_are_named(read):
    dataset = read(fcs_file(PANELS["mass"] | {"Event_length": SIZE, "Width": SIZE}))
    assert dataset.columns == ("Er170Di", "Nd145Di")
    assert "no markers: 'Event_length' and 'Width'" in dataset.notes[0]
