"""AnnData, from .h5ad files and from memory, and the formats whose extra is not installed."""

import gzip
import sys
import tempfile

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from em_coordinator.reading import table
from em_coordinator.reading.formats.anndata import anndata_table
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.table import Wanted
from em_shared.errors import InputError
from tests.support.reading import read_files, read_for_model, read_in_shares, run_command

pytestmark = pytest.mark.filterwarnings("ignore::pandas.errors.Pandas4Warning")

RNG = np.random.default_rng(0)
X = (RNG.gamma(2, size=(30, 20)) * (RNG.random((30, 20)) < 0.6)).astype(np.float32)
PCA = RNG.normal(size=(30, 3))
GENES = tuple(f"gene{j}" for j in range(20))
LAYOUTS = [np.array, sparse.csr_matrix, sparse.csc_matrix]


def cells(layout=np.array):
    obs = pd.DataFrame(
        {
            "kind": pd.Categorical(["T", "B", None] * 10),
            "depth": np.arange(30) / 2,
            "batch": pd.array([1, None, 2] * 10, "Int64"),
            "good": [True, True, False] * 10,
            "gene0": np.arange(30.0),
        },
        [f"cell{i}" for i in range(30)],
    )
    data = anndata.AnnData(layout(X), obs, pd.DataFrame(index=GENES))
    data.layers["counts"] = layout(np.ceil(X).astype(np.int32))
    data.obsm["X_pca"] = PCA
    data.obsm["scores"] = pd.DataFrame(PCA[:, :2], data.obs_names, ["s", "t"])
    data.obsm["cube"] = np.zeros((30, 2, 2))
    return data


@pytest.fixture
def save(tmp_path):
    def saved(data, name="cells.h5ad"):
        data.write_h5ad(tmp_path / name)
        return tmp_path / name

    # anndata 0.12 cannot write the text that pandas 3 keeps in Arrow.
    with pd.option_context("future.infer_string", False):
        yield saved


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_chosen_matrix_is_fitted(save, layout):
    path = save(cells(layout))
    for options, names, rows in [
        ({}, GENES, X),
        ({"columns": ("gene7", "gene2")}, ("gene7", "gene2"), X[:, [7, 2]]),
        ({"columns": ("depth",)}, ("depth",), np.arange(30)[:, None] / 2),
        ({"layer": "counts"}, GENES, np.ceil(X)),
        ({"embedding": "x_PCA"}, ("X_pca_1", "X_pca_2", "X_pca_3"), PCA),
        ({"embedding": "scores"}, ("s", "t"), PCA[:, :2]),
    ]:
        data = read_files([path], **options)
        assert data.columns == names
        np.testing.assert_array_equal(data.rows, rows)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("chosen", [[3], [1, 4, 5, 19]])
def test_batches_and_shares_hold_each_row_once(save, layout, chosen, monkeypatch):
    monkeypatch.setattr(table, "CELLS_IN_A_BATCH", 7)
    names = tuple(GENES[j] for j in chosen)
    rows = read_in_shares(save(cells(layout)), [0, 0.3, 0.31, 1], columns=names)
    np.testing.assert_array_equal(rows, X[:, chosen])


def test_obs_serves_the_other_options(save):
    path, kept = save(cells()), ("obs_names", "batch", "gene0.1")
    data = read_files([path], truth="kind", weights="depth", keep=kept, where=("good == True",))
    assert data.columns == GENES
    assert data.source_rows[:4].tolist() == [0, 1, 3, 4]
    assert (data.truth.names, data.truth.codes[:2].tolist()) == (("B", "T"), [1, 0])
    assert data.weights[:3].tolist() == [0, 0.5, 1.5]
    firsts = [data.kept[name].to_pylist()[:2] for name in kept]
    assert firsts == [["cell0", "cell1"], ["1", None], ["0", "1"]]
    assert read_files([path], truth="kind").truth.codes[2] == -1


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", ["whole", "view", "backed"])
def test_an_object_in_memory_is_the_same_table(save, layout, form):
    path = save(cells(layout))
    with pd.option_context("future.infer_string", True):
        data = anndata.read_h5ad(path, "r") if form == "backed" else cells(layout)
    held = anndata_table(data[:12] if form == "view" else data, ReadOptions(), "X")
    names = [column.name for column in held.columns]
    assert names[19:] == ["gene19", "kind", "depth", "batch", "good", "gene0.1", "obs_names"]
    (batch,) = (each.load() for each in held.batches(Wanted([2, 5], [20, 25])))
    np.testing.assert_array_equal(batch.numbers[5], X[: held.n_rows, 5])
    assert batch.texts[20].to_pylist()[:3] == ["T", "B", None]
    assert batch.texts[25][11].as_py() == "cell11"


def test_names_that_are_stored_as_nullable_text(save):
    with h5py.File(path := save(cells()), "r+") as file:
        for group, names in ("obs", [f"c{i}" for i in range(30)]), ("var", GENES):
            with anndata.settings.override(allow_write_nullable_strings=True):
                anndata.io.write_elem(file[group], "_index", pd.array(names, "string[python]"))
    data = read_files([path], keep=("obs_names",))
    assert (data.columns, data.kept["obs_names"][29].as_py()) == (GENES, "c29")


def test_nothing_else_is_read(save):
    with h5py.File(path := save(cells(sparse.csr_matrix)), "r+") as file:
        del file["layers/counts/data"], file["obs/kind/codes"], file["obsm/scores/s"]
        file["X/indices"][0] = 10**6
    np.testing.assert_array_equal(read_files([path], embedding="X_pca").rows, PCA)
    for options in {}, {"layer": "counts"}, {"embedding": "X_pca", "truth": "kind"}:
        with pytest.raises(InputError, match="truncated or damaged"):
            read_files([path], **options)


def test_the_layout_of_old_versions(tmp_path):
    with h5py.File(path := tmp_path / "old.h5ad", "w") as file:
        file["X"] = X[:3, :2]
        file["obs"] = np.array([("a", 1), ("b", 0), ("c", 1)], [("index", "S1"), ("kind", "i1")])
        file["var"] = np.array([("u",), ("v",)], [("index", "S1")])
        file["uns/kind_categories"] = np.array(["B", "T"], "S1")
    data = read_files([path], keep=("kind",))
    np.testing.assert_array_equal(data.rows, X[:3, :2])
    assert data.kept["kind"].to_pylist() == ["T", "B", "T"]


def test_the_content_names_it_and_an_unpacked_copy_is_removed(save, read, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    content = save(cells()).read_bytes()
    for each in content, gzip.compress(content):
        np.testing.assert_array_equal(read(each).rows, X)
    assert list(scratch.iterdir()) == []


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"layer": "raw"}, r"no layer 'raw' in .* which has 'counts'"),
        ({"embedding": "X_umap"}, r"no embedding 'X_umap' in .* has 'X_pca', 'cube' and 'scores'"),
        ({"embedding": "cube"}, "'cube' of .* is no matrix of real numbers"),
        ({"sheet": "1"}, "is not a workbook"),
    ],
)
def test_a_wrong_choice_is_refused(save, options, error):
    with pytest.raises(InputError, match=error):
        read_files([save(cells())], **options)


def test_a_file_with_too_many_variables_or_none_offers_its_embeddings(save):
    wide = anndata.AnnData(sparse.eye(30, 17_000, format="csr"), obsm={"X_pca": PCA})
    with pytest.raises(InputError, match=r"17,000 variables.* --embedding \(it has 'X_pca'\)"):
        read_files([path := save(wide)])
    with pytest.raises(InputError, match="has no layers"):
        read_files([path], layer="counts")
    assert read_files([path], columns=("1", "16999")).rows[:2].tolist() == [[0, 0], [1, 0]]
    with pytest.raises(InputError, match=r"has no X.* --embedding \(it has 'X_pca'\)"):
        read_files([save(anndata.AnnData(obsm={"X_pca": PCA}), "none.h5ad")])


def test_other_hdf5_and_a_cut_file(save, write, tmp_path):
    with h5py.File(other := tmp_path / "other.h5", "w") as file:
        file["X"] = X
    with pytest.raises(InputError, match="is an HDF5 file, which is not read"):
        read_files([other])
    with pytest.raises(InputError, match="without the obs and var"):
        read_files([write(other.read_bytes(), "other.h5ad")])
    with pytest.raises(InputError, match="truncated"):
        read_files([write(save(cells()).read_bytes()[:-99], "cut.h5ad")])


@pytest.mark.parametrize("option", ["layer", "embedding"])
def test_other_formats_refuse_the_choice(read, option):
    with pytest.raises(
        InputError, match=rf"not AnnData, so it has no {option}s\. Omit --{option}\."
    ):
        read("x,y\n1,2\n3,1\n", **{option: "a"})


def test_a_model_repeats_its_choice_unless_it_is_overruled(save, write):
    data = cells()
    data.layers["twice"] = 2 * X
    stored = read_files([path := save(data)], layer="counts").preprocessing

    def rows(path, **options):
        return read_for_model([path], ["gene3"], stored, ReadOptions(**options)).rows[:, 0]

    np.testing.assert_array_equal(rows(path), np.ceil(X[:, 3]))
    np.testing.assert_array_equal(rows(path, layer="twice"), 2 * X[:, 3])
    assert rows(write("gene3\n4\n7\n")).tolist() == [4, 7]


def test_the_command_reads_it_though_it_hides_pandas(save, write, tmp_path):
    first = write("X_pca_1,X_pca_2,X_pca_3,kind\n0.5,1,2,T\n1.5,0,1,B\n")
    (model := tmp_path / "m.json").write_text(
        '{"format": 1, "family": "normal", "columns": ["X_pca_2"], "preprocessing": {"compensate": '
        'false, "drop_margins": false, "transform": null, "embedding": "X_pca"}, "components": '
        '[{"weight": 1, "mu": [0], "sigma": [[1]], "delta": [[]], "nu": null}]}'
    )
    arguments = model, first, save(cells()), "--keep", "kind", "--out", "out.csv"
    done = run_command(tmp_path, "predict", *arguments)
    assert done.returncode == 0, done.stderr
    assert pd.read_csv(tmp_path / "out.csv").kind.fillna("").tolist()[:5] == [*"TBTB", ""]


@pytest.mark.parametrize(
    ("name", "library", "reader", "extra"),
    [
        ("a.h5ad", "anndata", "anndata", "anndata"),
        ("a.sav", "pyreadstat", "readstat", "stats"),
        ("a.rds", "rdata", "rds", "stats"),
    ],
)
def test_without_the_extra_the_error_says_what_to_install(
    write, monkeypatch, name, library, reader, extra
):
    for module in f"em_coordinator.reading.formats.{reader}", "rdata.parser":
        monkeypatch.delitem(sys.modules, module, raising=False)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=rf"needs {library}.* pip install '\.\[{extra}\]' in a"):
        read_files([write(b"\1\0\0odd", name)])
