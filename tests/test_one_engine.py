"""The same cases through every front end and in every place: one result, or one error."""

import json
import logging
import signal
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from typer.testing import CliRunner

from em_coordinator.cli.main import app
from em_coordinator.engine import fit as engine
from em_shared.messages import Setting
from multinode_em import ConvergenceWarning, FiniteMixture, InputError, read_table
from tests.coordinator.service.fits import InProcess
from tests.support.cases import random_mixture, simulate, with_holes
from tests.support.workers import HOST
from tests.worker.doubles import Scripted

USUAL = {"n_components": 2, "family": "normal", "n_init": 2, "burn_in": 3, "max_iter": 1, "tol": 0}
FLAGS = {setting.python: setting.command for setting in Setting}


def table():
    rows, classes = simulate(random_mixture("t", g=3, gap=8.0), 300)
    holed, kind = with_holes(rows, 0.05), np.array(["bee", "ant", "cat"])[classes]
    return pd.DataFrame(
        {
            "width": rows[:, 0],
            "höhe (cm)": rows[:, 1],
            "holed": holed[:, 1],
            "constant": 7.0,
            "double": 2 * rows[:, 0],
            "count": np.arange(300) % 3 * 1.0,
            "kind": kind,
            "known": np.where(np.arange(300) % 4, "", kind),
        }
    )


TABLE = table()


@dataclass(frozen=True)
class Case:
    parameters: dict = field(default_factory=dict)  # the estimator's; the command gets their flags
    columns: tuple = ("width", "höhe (cm)")
    roles: dict = field(default_factory=dict)  # columns, by the keyword of `read_table`
    g: int = 2
    refusal: tuple = ()  # words of the error: in the command, and in Python
    warning: str = ""
    has_flags: bool = True  # the command adds no ridge unasked


HOLED, CONSTANT, DOUBLE = (("width", name) for name in ("holed", "constant", "double"))
CASES = {
    "skewed": Case({"family": "skew-t", "max_iter": 3}),
    "to convergence": Case({"max_iter": 100, "tol": 1e-3}),
    "columns in another order": Case(columns=("höhe (cm)", "width")),
    "holes are used": Case(columns=HOLED),
    "holes are dropped": Case({"missing": "drop"}, HOLED),
    "holes are refused": Case(
        {"missing": "error"}, HOLED, refusal=("--missing use", "missing='use'")
    ),
    "weights": Case(roles={"weights": "count"}),
    "labels give g": Case({"n_components": None}, roles={"labels": "known"}, g=3),
    "a partition gives g": Case({"n_components": None}, roles={"init_labels": "kind"}, g=3),
    "more labels than g": Case(
        roles={"labels": "known"}, refusal=("Raise -g", "Raise n_components")
    ),
    "a search": Case({"n_components": [2, 3], "covariance_type": ["tied", "diag"]}, g=3),
    "too few rows": Case({"n_components": 301}, refusal=("Lower -g", "Lower n_components")),
    "a setting that cannot apply": Case({"nu": 4}, refusal=("Leave out --nu", "Leave out nu")),
    "a constant column": Case({"reg_covar": 0}, CONSTANT, refusal=("'constant'",) * 2),
    "a dependent column": Case({"reg_covar": 0}, DOUBLE, refusal=("'double'",) * 2),
    "flat data gets a ridge": Case({}, CONSTANT, warning="a small reg_covar", has_flags=False),
    "reg_covar": Case({"reg_covar": 0.5}, roles={"weights": "count"}),
    "a ridge on flat data": Case({"reg_covar": 1e-4}, DOUBLE),
    "a prior": Case({"prior": 5, "family": "t"}, HOLED),
    "a form that ties": Case({"covariance_type": "VVE", "family": "skew-t"}),
    "q rises": Case({"family": "cfusn", "skew_rank": "auto", "n_components": 1}, g=1),
}


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    """In this process, whose kernels are loaded. They are called over real sockets all the same."""
    folder = tmp_path_factory.mktemp("engine")
    TABLE.to_csv(folder / "table.csv", index=False)
    with ExitStack() as stack:
        dask = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            protocol="tcp",
            host=HOST,
            dashboard_address=f"{HOST}:0",
            worker_dashboard_address=f"{HOST}:0",
            local_directory=folder,
            memory_limit=None,
        )
        yield SimpleNamespace(
            file=folder / "table.csv",
            dask=stack.enter_context(dask).scheduler_address,
            workers=",".join(stack.enter_context(Scripted()).address for _ in range(2)),
            service=stack.enter_context(InProcess()).address,
        )


@pytest.fixture
def places(monkeypatch):
    """The kinds of rows and of executor that the engine was given, for each fit."""
    monkeypatch.delenv("EM_WORKERS", raising=False)
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    seen, fit = [], engine.fit

    def noted(dataset, settings, place, *more, **options):
        seen.append((type(dataset.rows).__name__, type(place).__name__))
        return fit(dataset, settings, place, *more, **options)

    monkeypatch.setattr(engine, "fit", noted)
    return seen


def by_command(case, servers, folder, *place):
    """The text of model.json, or that of the error."""
    options = ["--columns", ",".join(case.columns), *place, "--log-format", "json", "--quiet"]
    for name, value in (USUAL | case.parameters | case.roles).items():
        if value is not None:
            options += [FLAGS[name], ",".join(map(str, np.ravel(value)))]
    arguments = ["fit", str(servers.file), "--out", str(folder), "--no-report", *options]
    done = CliRunner().invoke(app, arguments)
    assert done.exit_code == (InputError.exit_status if case.refusal else 0), done.output
    if case.refusal:
        return json.loads(done.stderr.splitlines()[-1])["event"]
    return (folder / "model.json").read_text("utf-8")


def by_estimator(case, servers, folder, source, **place):
    model = FiniteMixture(**USUAL | case.parameters | place)
    with ExitStack() as stack:
        refused = stack.enter_context(pytest.raises(InputError)) if case.refusal else None
        if source == "file":
            missing = case.parameters.get("missing", "use")
            X, roles = (
                read_table(servers.file, columns=case.columns, missing=missing, **case.roles),
                {},
            )
        else:
            frame = TABLE
            if source == "dask":
                stack.enter_context(Client(servers.dask))
                frame = dd.from_pandas(TABLE, npartitions=3)
            X = frame[list(case.columns)]
            roles = {k.replace("weights", "sample_weight"): frame[v] for k, v in case.roles.items()}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("ignore", ConvergenceWarning)
            model.fit(X, **roles)
    if refused:
        return str(refused.value)
    said = [str(each.message) for each in caught if issubclass(each.category, UserWarning)]
    assert [text for text in said if text in model.warnings_] == model.warnings_
    said = [text for text in said if text not in model.warnings_]
    assert [case.warning in text for text in said] == [True] * bool(case.warning)
    assert tuple(model.feature_names_in_) == case.columns
    model.save(folder / "saved.json")
    return (folder / "saved.json").read_text("utf-8")


def parsed(text):
    """A model without where and when it was fitted, and apart from that its numbers."""
    model, numbers = json.loads(text), []
    del model["fit"]["seconds"], model["fit"]["workers"]
    return json.loads(json.dumps(model), parse_float=lambda x: numbers.append(float(x))), numbers


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_every_front_end_and_place_gives_the_same(case, servers, places, tmp_path):
    command, python = (partial(way, case, servers, tmp_path) for way in (by_command, by_estimator))
    ways = {
        ("frame", "HeldRows", "ThreadExecutor"): partial(python, "frame"),
        ("frame", "HeldRows", "ClusterExecutor"): partial(python, "frame", workers=servers.workers),
        ("frame", "HeldRows", "ServiceClient"): partial(
            python, "frame", coordinator=servers.service
        ),
        ("frame", "DaskRows", "DaskExecutor"): partial(python, "dask"),
        ("frame", "DaskRows", "ServiceClient"): partial(
            python, "dask", coordinator=servers.service
        ),
        ("table", "HeldRows", "ThreadExecutor"): partial(python, "file"),
    }
    if case.has_flags:
        streamed, workers = ("--memory", "1kB"), ("--workers", servers.workers)
        ways |= {
            ("command", "HeldRows", "ThreadExecutor"): command,
            ("command", "HeldRows", "ClusterExecutor"): partial(command, *workers),
            ("command", "HeldRows", "ServiceClient"): partial(
                command, "--coordinator", servers.service
            ),
            ("command", "DiskRows", "ThreadExecutor"): partial(command, *streamed),
            ("command", "DiskRows", "ClusterExecutor"): partial(command, *streamed, *workers),
            ("command", "DaskRows", "DaskExecutor"): partial(command, "--dask", servers.dask),
        }
    found = {name: way() for name, way in ways.items()}

    if case.refusal:
        for name, text in found.items():
            assert case.refusal[name[0] != "command"] in text, name
            assert text == found[name[0], "HeldRows", "ThreadExecutor"], name
            assert name[0] == "command" or "--" not in text, name
        return
    assert places == [name[1:] for name in ways]
    expected, numbers = parsed(found["frame", "HeldRows", "ThreadExecutor"])
    assert (len(expected["components"]), tuple(expected["columns"])) == (case.g, case.columns)
    for name, text in found.items():
        model, own = parsed(text)
        assert model == expected, name
        # Dask's partitions are other blocks, so its ℓ is added in another order.
        rounding = 1e-9 if "DaskExecutor" in name else 0
        np.testing.assert_allclose(own, numbers, rtol=rounding, atol=rounding, err_msg=str(name))
