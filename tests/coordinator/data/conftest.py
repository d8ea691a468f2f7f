import json

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from tests.support.cases import random_mixture, simulate, with_holes


@pytest.fixture
def fit(command, tmp_path):
    """Gives the model, the assignments and the imputed table."""

    def run(*arguments):
        out, filled = tmp_path / "fit", tmp_path / "filled.parquet"
        fixed = "--no-report", "--assignments", "parquet", "--out", out, "--impute", filled
        command("fit", *arguments, *fixed)
        model = json.loads((out / "model.json").read_text())
        return model, parquet.read_table(out / "assignments.parquet"), parquet.read_table(filled)

    return run


@pytest.fixture(scope="session")
def untidy(tmp_path_factory):
    """A partitioned folder, sorted by class, whose files are uneven, empty, or of unused rows."""
    rows, classes = simulate(random_mixture("skew-t", g=2, p=3, gap=6), 3000)
    rng, order = np.random.default_rng(1), np.argsort(-classes, kind="stable")
    rows, classes = with_holes(rows[order], 0.03), classes[order]
    rows[rng.random(3000) < 0.01] = rows[1000:1010] = rows[:2] = rows[-2:] = np.nan
    names = np.array(["ant", "bee"])[classes]
    table = pa.table(
        {
            "id": np.arange(3000),
            **dict(zip("xyz", rows.T, strict=True)),
            "w": rng.integers(0, 4, 3000) * 0.5,
            "kind": names,
            "known": pa.array(names, mask=rng.random(3000) > 0.05),
        }
    )
    folder = tmp_path_factory.mktemp("data") / "untidy"
    edges = 0, 0, 700, 700, 1000, 1010, 1011, 3000
    for i, number in enumerate((1, 2, 3, 9, 10, 11, 100)):
        path = folder / f"site={'ns'[number > 9]}" / f"part.{number}.parquet"
        path.parent.mkdir(parents=True, exist_ok=True)
        parquet.write_table(table[edges[i] : edges[i + 1]], path, row_group_size=300)
    (folder / "_SUCCESS").touch()
    return folder


@pytest.fixture(
    params=[
        "-g 2 --family t --exclude w --truth kind --keep id,site",
        "--family skew-t --weights w --labels known --truth site",
        "--family normal --exclude w --init-labels kind --missing drop --transform arcsinh:5",
        "-g 1-2 --family normal,t --columns z,x --covariance diag --blocks 5",
        "-g 2 --family normal --columns x,y --split components --blocks 6",
        "-g 2 --family cfust -q 4 --columns x,y --points 16 --max-iter 1 --burn-in 1 --keep id",
    ]
)
def options(request):
    return [*request.param.split(), "--starts", "2"]
