from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from em_shared import bounds
from em_shared.errors import DegenerateError
from em_shared.families import FAMILIES, Constraints
from em_shared.forms import FORMS
from em_shared.mixture import Mixture
from em_shared.special import digamma_gap, log_t_peak
from em_shared.steps.acceleration import moved, remember
from em_shared.steps.m_step import m_step
from tests.support.cases import assert_same_bits, random_mixture, simulate, with_holes
from tests.support.steps import sums_of


@pytest.mark.parametrize("family", FAMILIES)
def test_components_apart_give_the_bits_of_all_together(family):
    mixture, constraints = random_mixture(family, 3, 3), Constraints(FAMILIES[family])
    sums = sums_of(mixture, simulate(mixture, 200)[0])
    each = [slice(k, k + 1) for k in range(3)]
    parts = [m_step(mixture.select(k), sums.select(k), constraints, 200.0) for k in each]
    assert_same_bits(Mixture.join(parts), m_step(mixture, sums, constraints, 200.0))


@pytest.mark.parametrize("holes", [0.0, 0.3])
@pytest.mark.parametrize("q", [0, 1])
@pytest.mark.parametrize("compact", [False, True])
def test_the_gradient_from_the_sums_is_that_of_the_likelihood(holes, q, compact):
    mixture, form = random_mixture("cfust", 2, 3, q), FORMS["diag" if compact else "full"]
    rows = with_holes(simulate(mixture, 60)[0], holes)
    mixture = replace(mixture, sigma=mixture.sigma_diagonal) if compact else mixture
    constraints = Constraints(FAMILIES["cfust"], form)
    memory = remember(None, mixture, sums_of(mixture, rows), constraints, mixture)
    point, slope, _ = memory.here
    for axis in np.flatnonzero(point):
        direction = np.eye(len(point))[axis]
        up, down = (
            sums_of(moved(memory, s, direction, mixture, constraints), rows) for s in (1e-5, -1e-5)
        )
        expected = (up.log_likelihood - down.log_likelihood) / 2e-5
        assert slope[axis] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("form", FORMS.values(), ids=str)
@pytest.mark.parametrize("family", ["cfusn", "unrestricted-skew-t"])
def test_on_the_skewness_bound_the_likelihood_still_rises(family, form):
    rng, limit = np.random.default_rng(0), bounds.strength_limit(2)
    rows = np.abs(rng.standard_normal((120, 2))) + 6.0 * (np.arange(120) % 2)[:, None]
    corners = np.array([rows[k::2].min(axis=0) for k in (0, 1)]) - 2.5 / np.sqrt(limit)
    eye = np.array([np.eye(2)] * 2)
    nu = np.full(2, FAMILIES[family].nu or 30.0)
    mixture = Mixture(np.full(2, 0.5), corners, eye / limit, (1 - 1e-9) * eye, nu)
    trace, strongest = [], []
    for _ in range(40):
        sums = sums_of(mixture, rows)
        trace.append(sums.log_likelihood)
        mixture = m_step(mixture, sums, Constraints(FAMILIES[family], form), 120.0)
        strongest.append(bounds.strengths(mixture).max())
    assert strongest[-1] == pytest.approx(max(strongest)) == pytest.approx(limit)
    assert np.diff(trace).min() > -1e-7


def test_a_component_without_rows_is_named_as_such():
    mixture = random_mixture("normal", gap=1e3)
    sums = sums_of(mixture, np.random.default_rng(0).standard_normal((20, 2)))
    with pytest.raises(DegenerateError, match="no rows"):
        m_step(mixture, sums, Constraints(FAMILIES["normal"]), 20.0)


@pytest.mark.parametrize("nu", [0.2, 1.0, 7.3, 23.9, 24.1, 300.0])
def test_gamma_terms_match_scipy(nu):
    assert digamma_gap(nu / 2) == pytest.approx(np.log(nu / 2) - special.digamma(nu / 2), abs=1e-14)
    expected = special.gammaln((nu + 3) / 2) - special.gammaln(nu / 2) - 1.5 * np.log(nu * np.pi)
    assert log_t_peak(nu, 3) == pytest.approx(expected, abs=1e-12)
