"""Tails and quantiles of one column, against references that invert no generating function."""

import math
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from em_shared.distribution import draw, means
from em_shared.errors import InputError
from em_shared.mixture import Mixture
from em_shared.quantiles import cdf, isf, ppf, sf

RTOL = 1e-10  # ten times the tolerance of the tables
SMALL = np.array([0.4, 0.05, 1e-4, 1e-12, 1e-30, 1e-100, 1e-280])
ELEVEN = np.random.default_rng(0).normal(size=11)
MIXTURE = Mixture(
    np.array([0.1, 0.7, 0.2]),
    np.array([[-300.0], [0.0], [4.0]]),
    np.array([[[1.0]], [[1e-9]], [[0.25]]]),
    np.array([[[0.0, 0.0]], [[1.0, 0.0]], [[-2.0, 0.5]]]),
    np.array([np.inf, np.inf, 30.0]),
)


def one(sigma, delta, nu, mu=0.0):
    arrays = 1.0, [mu], [[sigma]], [delta], nu
    return Mixture(*(np.array([each], float) for each in arrays))


def area(function, start, stop):
    return integrate.quad(function, start, stop, epsabs=0, epsrel=1e-12, limit=200)[0]


@pytest.mark.parametrize("nu", [1e-3, 0.2, 1, 4.5, 300, 1e5, 1e18, np.inf])
def test_symmetric_laws_agree_with_scipy(nu):
    law, theirs = one(4, [], nu, mu=1), stats.t(nu, 1, 2)
    x = 1 + np.geomspace(1e-6, 1e140, 3000)
    x = x[theirs.sf(x) > 1e-300]
    for points in x, 2 - x:
        assert_allclose(sf(law, points), theirs.sf(points), rtol=RTOL)
        assert_allclose(cdf(law, points), theirs.cdf(points), rtol=RTOL)


def test_quantiles_agree_with_scipy():
    assert_allclose(ppf(one(4, [], np.inf), SMALL), stats.norm(0, 2).ppf(SMALL), rtol=RTOL)
    assert_allclose(isf(one(4, [], 1), SMALL), 2 / np.tan(np.pi * SMALL), rtol=RTOL)
    probabilities, theirs = np.linspace(0.01, 0.99, 9), stats.skewnorm(-3 / 2, 1, math.sqrt(13))
    assert_allclose(theirs.cdf(ppf(one(4, [-3], np.inf, 1), probabilities)), probabilities, RTOL)


@pytest.mark.parametrize("sigma", [1, 1e-9])
@pytest.mark.parametrize("nu", [0.2, 6, 500, np.inf])
def test_both_tails_agree_with_the_integral_of_the_skew_t_density(sigma, nu):
    law, omega, slant = one(sigma, [1], nu), math.sqrt(1 + sigma), sigma**-0.5

    def density(log_size, side):
        """Azzalini's form, against log |z|."""
        z = side * math.exp(log_size)
        if math.isinf(nu):
            return abs(z) * math.sqrt(2 / math.pi) * math.exp(-z * z / 2) * special.ndtr(slant * z)
        log_t = -special.betaln(nu / 2, 0.5) - (nu + 1) / 2 * math.log1p(z * z / nu)
        skewing = special.stdtr(nu + 1, slant * z * math.sqrt((nu + 1) / (nu + z * z)))
        return 2 * math.exp(log_size + log_t) / math.sqrt(nu) * skewing

    for side, tail, quantile in (1, sf, isf), (-1, cdf, ppf):
        points = side * quantile(law, SMALL)
        points = points[(points > 0) & (points < 1e70)]
        assert len(points) > 0
        for x in points:
            edges = math.log(x / omega) + np.array([0, 0.01, 0.1, 1, 3, 15, 180])
            parts = [area(lambda v, side=side: density(v, side), *pair) for pair in pairwise(edges)]
            assert tail(law, side * x) == pytest.approx(sum(parts), rel=RTOL, abs=0)


def test_two_opposed_directions_agree_with_the_definition():
    law, x = one(0.25, [2, -0.7], np.inf), np.array([-30, -8, -1, 0, 0.3, 5, 30, 70])
    nodes, weights = special.roots_legendre(500)
    u = 20 * (nodes + 1)
    masses = 40 * weights * stats.norm.pdf(u)  # of a half-normal, out to 40
    for point in x:
        z = (point - 2 * u[:, None] + 0.7 * u) / 0.5
        assert cdf(law, point) == pytest.approx(masses @ special.ndtr(z) @ masses, RTOL, 0)
        assert sf(law, point) == pytest.approx(masses @ special.ndtr(-z) @ masses, RTOL, 0)


@pytest.mark.parametrize("nu", [3, np.inf])
def test_the_short_tail_of_many_directions_is_a_simplex(nu):
    """Near 0 the density of U is flat, and sigma is too small to matter."""
    delta, q, x = np.abs(ELEVEN), len(ELEVEN), np.array([1e-8, 1e-14, 1e-22])
    peak = stats.multivariate_t(np.zeros(q), df=nu).pdf(np.zeros(q))
    expected = 2**q * peak * x**q / math.factorial(q) / delta.prod()
    assert_allclose(cdf(one(1e-60, delta, nu), x), expected, rtol=RTOL)


MANY = {
    "11": ELEVEN,
    "256": np.repeat([0.5, -0.2, 1.0], [150, 105, 1]),
    "one against 255 small": np.repeat([-1.0, 1e-3], [1, 255]),
}


@pytest.mark.parametrize("delta", MANY.values(), ids=MANY)
def test_many_directions_have_the_right_mean_and_agree_with_samples(delta):
    law = one(1e-3, delta, 5)
    t, step = np.linspace(-22, 22, 8001, retstep=True)
    x = 0.01 * np.sinh(t)
    # The normal tail that is taken off has a mean of 0, and leaves an integrand that decays.
    excess = np.where(x > 0, sf(law, x) - special.ndtr(-x), special.ndtr(x) - cdf(law, x))
    assert step * excess @ np.hypot(x, 0.01) == pytest.approx(means(law)[0, 0], rel=RTOL)
    rows, _ = draw(law, 20_000, np.random.default_rng(1))
    assert stats.kstest(rows[:, 0], lambda v: cdf(law, v)).pvalue > 0.01


def test_a_mixture_weighs_its_components():
    x = np.array([-330, -299, -100, -1e-4, 2, 50, 1e6])
    for tail in cdf, sf:
        parts = [tail(MIXTURE.select(slice(k, k + 1)), x) for k in range(3)]
        assert_allclose(tail(MIXTURE, x), MIXTURE.weights @ parts, rtol=1e-14)
    assert_allclose(ppf(MIXTURE, 0.05), -300, rtol=RTOL)


@pytest.mark.parametrize("law", [MIXTURE, one(1e-3, ELEVEN, 5), one(1e-9, [1], np.inf)])
def test_quantiles_invert_the_tails_and_all_are_monotone(law):
    small = np.geomspace(1e-300, 0.5, 1000)
    for tail, quantile in (cdf, ppf), (sf, isf):
        assert_allclose(tail(law, quantile(law, small)), small, rtol=RTOL)
    assert_array_equal(ppf(law, 1 - 2.0**-40), isf(law, 2.0**-40))
    assert (np.diff(ppf(law, [*small, *np.linspace(0.5, 1, 500)])) >= 0).all()
    x = 1e-6 * np.sinh(np.linspace(-40, 40, 10_001))
    assert (np.diff(cdf(law, x)) >= 0).all()
    assert (np.diff(sf(law, x)) <= 0).all()
    assert_allclose(cdf(law, x) + sf(law, x), 1, rtol=1e-15)


def test_the_ends_follow_scipy():
    x, probabilities = [np.nan, -np.inf, np.inf], [np.nan, -0.1, 0, 1, 1.1, np.inf, -np.inf]
    for ours, theirs, given in [
        (cdf, stats.norm.cdf, x),
        (sf, stats.norm.sf, x),
        (ppf, stats.norm.ppf, probabilities),
        (isf, stats.norm.isf, probabilities),
    ]:
        assert_array_equal(ours(MIXTURE, given), theirs(given))
        assert isinstance(ours(MIXTURE, 0.3), float)
        for shape in (0,), (1,), (2, 1, 3):
            assert_array_equal(
                ours(MIXTURE, np.full(shape, 0.3)), np.full(shape, ours(MIXTURE, 0.3)), strict=True
            )


def test_the_heaviest_tails_reach_beyond_the_doubles():
    law = one(1e-20, [], 0.2)
    assert sf(law, 1e305) / sf(law, 1e5) == pytest.approx(1e-60, RTOL, 0)
    assert (ppf(law, 1e-100), isf(law, 1e-100)) == (-np.inf, np.inf)


def test_a_vanishing_sigma_leaves_the_half_normal():
    x = np.array([1e-90, 0.5, 3])
    assert_allclose(cdf(one(1e-320, [1], np.inf), x), special.erf(x / math.sqrt(2)), rtol=RTOL)


def test_text_is_refused():
    with pytest.raises(InputError, match="x is not numeric"):
        cdf(MIXTURE, "high")
