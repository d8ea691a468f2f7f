"""A format that is not read is named, and one that is not written is refused."""

import bz2
import gzip
import io
import lzma
import pickle
import tarfile

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from typer.testing import CliRunner

from em_coordinator.cli.main import app
from em_shared.errors import InputError
from tests.support.reading import read_files

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), columns=["x", "y"])
HDF5 = b"\x89HDF\r\n\x1a\n" + bytes(99)


def saved(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


FILES = [
    ("password", b"\x1c" + bytes(7) + b"ENCRYPTEDSAV\x15"),
    ("SAS catalog", bytes(12) + b"\xc2\xea\x81\x63\xb3\x14\x11\xcf"),
    ("CPORT", b"**COMPRESSED** " * 5),
    *(("MATLAB", saved(savemat, {"x": FRAME.to_numpy()}, format=form)) for form in "45"),
    ("MATLAB", b"MATLAB 7.3 MAT-file".ljust(512) + HDF5),
    *(("RData", each.compress(b"RDX3\nX\n\0\0\0\3")) for each in (gzip, bz2, lzma)),
    ("HDF5", HDF5),
    ("HDF5", bytes(512) + HDF5),
    *(("JSON", FRAME.to_json(orient=form)) for form in ("records", "columns", "values", "split")),
    ("JSON", FRAME.to_json(orient="records", lines=True)),
    ("JSON", FRAME.to_json(orient="values", indent=2).encode("utf-16")),
    ("JSON", FRAME.x.to_json(orient="values")),
    ("JSON", "[1.5, 2]\n[3, 4]\n"),
    ("Feather", saved(FRAME.to_feather)),
    *(("pickle", pickle.dumps(FRAME, protocol)) for protocol in (0, 2, 5)),
    ("npz", saved(np.savez, FRAME.to_numpy())),
    ("tar", tarfile.TarInfo("table.csv").tobuf() + b"x\n1\n2\n"),
    ("HTML", FRAME.to_html()),
]


@pytest.mark.parametrize(("name", "content"), FILES, ids=[name for name, _ in FILES])
def test_the_content_names_the_format(read, name, content):
    with pytest.raises(InputError, match=rf"' is .*{name}.*, which is not read\. \w"):
        read(content)


@pytest.mark.parametrize(
    ("file", "content", "name"),
    [("a.nc", HDF5, "NetCDF"), ("a.FST", b"\1\0\0odd", "fst"), ("a.rda.gz", b"\1\2", "RData")],
)
def test_the_suffix_names_it_where_the_content_does_not(write, file, content, name):
    with pytest.raises(InputError, match=name):
        read_files([write(content, file)])


@pytest.mark.parametrize("file", ["a.dta", "a.json", "a.mat"])
@pytest.mark.parametrize("top", ["x,y", "[mg],[cm]", '{"run": 1}\nx,y', "[Data]\nx,y", "X,ORC"])
def test_a_table_is_read_under_any_name(write, file, top):
    path = write(f"{top}\n1.5,2\n3,1\n", file)
    assert read_files([path]).rows.tolist() == [[1.5, 2], [3, 1]]


@pytest.mark.parametrize(
    "command",
    [
        "predict m.json absent.csv --out x.fcs",
        "predict m.json absent.csv --out x.csv --impute x.XLSX",
        "fit absent.csv -g 1 --impute x.csv.gz",
        *(f"sample m.json -n 5 --out x.{end}" for end in ("h5ad", "sav", "dta", "rds", "xpt")),
        "report m.json absent.csv --out x.pdf",
    ],
)
def test_the_name_of_a_format_that_is_not_written_is_refused_first(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    (model := tmp_path / "m.json").write_text(
        '{"format": 1, "family": "normal", "columns": ["x"], "components": '
        '[{"weight": 1, "mu": [0], "sigma": [[1]], "delta": [[]], "nu": null}]}'
    )
    result = CliRunner().invoke(app, command.split())
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [model])
    assert "is not written as" in " ".join(result.output.split())
