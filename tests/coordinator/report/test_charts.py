"""The numbers in the pictures."""

import numpy as np
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose

from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.model.model import Model
from em_coordinator.report.chart import Axis, Badge
from em_coordinator.report.data_charts import (
    MASSES,
    chance_band,
    marginal_chart,
    pair_chart,
    share_inside,
)
from em_coordinator.report.densities import CONTOUR_SHARES, contours
from em_coordinator.report.view import ModelView
from em_shared.block import Block
from em_shared.families import FAMILIES
from em_shared.mixture import Mixture
from tests.support.cases import random_mixture, simulate, with_holes


@pytest.fixture
def view():
    def build(mixture, rows, weights=None):
        model = Model(FAMILIES["cfust"], tuple(f"x{j}" for j in range(mixture.p)), mixture)
        return ModelView(model, Block(rows, 0, weights), executor)

    with ThreadExecutor(1) as executor:
        yield build


@pytest.mark.parametrize(
    ("family", "q", "skew"),
    [("cauchy", None, 0), ("skew-normal", None, 300), ("cfust", 2, 50), ("cfust", 6, 2)],
)
def test_contours_hold_their_shares(family, q, skew):
    component = random_mixture(family, g=1, q=q, skew=skew)
    rows, _ = simulate(component, 20_000, seed=1)
    with ThreadExecutor(1) as executor:
        shares = [Path(c).contains_points(rows).mean() for c in contours(executor, component)]
    assert_allclose(shares, CONTOUR_SHARES, atol=0.04)  # three standard errors of 1,500 draws


def test_goodness_of_fit_tells_a_true_model_from_a_false_one(view):
    true = random_mixture("skew-t", p=3, nu=3.0)
    rows = with_holes(simulate(true, 3000)[0])
    light = Mixture(*true.arrays[:4], np.full(2, np.inf))
    good, bad = (np.abs(share_inside(view(m, rows), MASSES) - MASSES).max() for m in (true, light))
    assert good < chance_band(view(true, rows)) < bad / 3


def test_weights_count_in_the_histogram(view):
    mixture = random_mixture("normal", p=1)
    rows, labels = simulate(mixture, 400)
    bars = marginal_chart(view(mixture, rows, 1.0 + 8 * labels), 0).marks[0]
    mean = np.trapezoid(bars.x * bars.y, bars.x)
    assert np.trapezoid(bars.y, bars.x) == pytest.approx(1)
    assert mean == pytest.approx(np.average(rows[:, 0], weights=1 + 8 * labels), abs=0.05)


def test_whole_numbers_do_not_comb_the_histogram(view):
    rows = np.arange(100.0).repeat(9)[:, None]
    heights = marginal_chart(view(random_mixture("normal", g=1, p=1), rows), 0).marks[0].y
    assert_allclose(heights[heights > 0], 0.01)


def test_the_separating_columns_are_chosen_and_a_copy_is_not(view):
    mu = np.zeros((3, 30))
    mu[1, 7], mu[2, 21] = 9, 6
    sigma = np.tile(np.eye(30), (3, 1, 1))
    mu[:, 8], sigma[:, 7, 8], sigma[:, 8, 7], sigma[:, 8, 8] = mu[:, 7], 1, 1, 1.01
    mixture = Mixture(np.full(3, 1 / 3), mu, sigma, np.zeros((3, 30, 0)), np.full(3, np.inf))
    first, second = view(mixture, simulate(mixture, 900)[0]).separating_columns(2)
    assert first in (7, 8)
    assert second == 21


def test_a_wild_value_does_not_squeeze_the_axis(view):
    mixture = random_mixture("normal")
    rows, _ = simulate(mixture, 200)
    rows[0] = 1e9
    assert all(axis.high < 20 for axis in view(mixture, rows).axes)


def test_numbers_of_coinciding_clusters_do_not_cover_each_other(view):
    twins = random_mixture("normal").select(np.array([0, 0]))
    chart = pair_chart(view(twins, simulate(random_mixture("normal", g=1), 100)[0]), 0, 1)
    a, b = (mark for mark in chart.marks if isinstance(mark, Badge))
    assert np.hypot(a.x - b.x, a.y - b.y) > 0.3


@pytest.mark.parametrize(
    ("low", "high"), [(-3, 7), (1e9, 1e9 + 1), (1e-30, 5e-30), (-2e120, 9e120), (0.0999, 0.1004)]
)
def test_ticks_say_their_values(low, high):
    ticks = Axis("", low, high).ticks(6)
    assert 2 <= len(ticks) <= 7
    for value, text in ticks:
        read = float(text.replace(",", "").replace("−", "-"))
        assert read == pytest.approx(value, rel=0, abs=1e-6 * (high - low))
