"""The kernels against tests/data/cfust_moments.json, whose values come from another method."""

import json
from pathlib import Path

import numpy as np
import pytest

from em_shared.block import Block, Piece
from em_shared.integral import MAX_POINTS, Lattice
from em_shared.mixture import Mixture
from em_shared.steps.jobs import EStep, Score

CASES = json.loads((Path(__file__).parents[2] / "data" / "cfust_moments.json").read_text())


def mixture_of(case):
    parts = ([1.0], [case["mu"]], [case["sigma"]], [case["delta"]], [case["nu"] or np.inf])
    return Mixture(*map(np.array, parts))


every_case = pytest.mark.parametrize("case", CASES, ids=lambda c: f"p{c['p']}-q{c['q']}-{c['nu']}")


@every_case
def test_log_density(case):
    rows = np.array([row["y"] for row in case["rows"]])
    scores = Score(mixture_of(case), Lattice(), 3e-4)(Piece(Block(rows)))
    expected = [row["log_density"] for row in case["rows"]]
    limit = 1e-7 if case["q"] <= 3 else 2e-3
    np.testing.assert_allclose(scores.log_joint[:, 0], expected, rtol=0, atol=limit)


@every_case
def test_moments(case):
    mixture, q = mixture_of(case), case["q"]
    limit = 1e-6 if q <= 3 else 4e-3
    for row in case["rows"]:
        sums = EStep(mixture, Lattice(MAX_POINTS), 1.0)(Piece(Block(np.array([row["y"]]))))
        moments = sums.moments[0, : 1 + q, : 1 + q]
        log_w = moments[0, 0] - 1 - sums.tails[0] / mixture.nu[0]
        assert log_w == pytest.approx(row["e_log_w"], abs=limit)
        for got, name in (
            (moments[0, 0], "e_w"),
            (moments[0, 1:], "e_wu"),
            (moments[1:, 1:], "e_wuu"),
        ):
            np.testing.assert_allclose(got, row[name], rtol=0, atol=limit * np.abs(row[name]).max())
