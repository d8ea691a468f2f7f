import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from multinode_em import InputError, cfust

MU, SIGMA = np.array([1.0, -2.0]), np.array([[2.0, 0.6], [0.6, 1.0]])
DELTA = np.array([[1.5, -0.4, 0.3, 1.0], [0.7, 2.0, -1.0, 0.2]])
POINTS = np.random.default_rng(0).normal(0, 3, (30, 2))


def test_special_cases_agree_with_scipy():
    # Only rounding, and the table of the skewing factor, separate them.
    normal, t = stats.multivariate_normal(MU, SIGMA), stats.multivariate_t(MU, SIGMA, 3.7)
    assert_allclose(cfust(MU, SIGMA).logpdf(POINTS), normal.logpdf(POINTS), rtol=1e-11)
    assert_allclose(cfust(MU, SIGMA, None, 3.7).pdf(POINTS), t.pdf(POINTS), rtol=1e-11)
    assert_allclose(cfust(MU, SIGMA, 0 * DELTA[:, :2], 3.7).pdf(POINTS), t.pdf(POINTS), rtol=1e-7)
    ours, theirs = cfust(1, 4, -3), stats.skewnorm(-3 / 2, 1, np.sqrt(4 + 9))
    x = np.linspace(-20, 15, 36)
    assert_allclose(ours.logpdf(x), theirs.logpdf(x), rtol=1e-9)
    assert_allclose([*ours.mean(), *ours.cov()[0]], theirs.stats(), rtol=1e-12)


@pytest.mark.parametrize("q", [1, 2, 3, 4])
@pytest.mark.parametrize("nu", [9.5, np.inf])
def test_density_moments_and_samples_agree(q, nu):
    law = cfust(MU, SIGMA, DELTA[:, :q], nu)
    first, x = law.marginal(0), np.linspace(-59, 61, 601)
    density, slack = first.pdf(x), 1e-6 if q < 4 else 1e-3  # from q = 4 the integral is sampled
    moments = [integrate.simpson(density * (x - law.mean()[0]) ** k, x=x) for k in range(3)]
    assert_allclose(moments, [1, 0, law.cov()[0, 0]], rtol=slack, atol=slack)
    rows = law.rvs(100_000, random_state=1)
    # Five standard errors.
    assert_allclose(rows.mean(axis=0), law.mean(), atol=0.04)
    assert_allclose(np.cov(rows.T), law.cov(), atol=0.2)
    cdf = integrate.cumulative_simpson(density, x=x, initial=0)
    assert stats.kstest(rows[:5000, 0], lambda v: np.interp(v, x, cdf)).pvalue > 0.001


def test_two_calls_give_the_same_value():
    law = cfust(MU, SIGMA, DELTA, 5)
    assert_array_equal(law.logpdf(POINTS), pickle.loads(pickle.dumps(law)).logpdf(POINTS))
    assert_array_equal(law.rvs(5, 3), eval(repr(law)).rvs(5, 3))


@pytest.mark.parametrize(
    ("p", "shape"),
    [(2, (2,)), (2, (1, 2)), (2, (5, 2)), (2, (3, 4, 2)), (1, ()), (1, (5,)), (1, (5, 1))],
)
def test_shapes_are_scipys(p, shape):
    ours, theirs = cfust(np.zeros(p)), stats.multivariate_normal(np.zeros(p))
    assert np.shape(ours.logpdf(np.ones(shape))) == np.shape(theirs.logpdf(np.ones(shape)))
    for size in 1, 4, (2, 3):
        assert np.shape(ours.rvs(size, 0)) == np.shape(theirs.rvs(size, 0))


def test_points_and_moments_that_are_not_finite():
    law = cfust(MU, SIGMA, DELTA[:, 0], 1.5)
    assert_array_equal(law.pdf([[np.inf, 0], [np.nan, 0]]), [0, np.nan])
    assert np.isfinite(law.mean()).all()
    assert np.isnan(law.cov()).all()
    assert np.isnan(cfust(MU, SIGMA, nu=1).mean()).all()


def test_it_is_frozen():
    mu = MU.copy()
    law = cfust(mu, SIGMA)
    mu[0] = law.mu[1] = 99
    assert_array_equal(law.mu, MU)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cfust([[0, 0]]), "Give a vector"),
        (lambda: cfust([0, np.nan]), "mu holds NaN"),
        (lambda: cfust(MU, np.eye(3)), "sigma has shape"),
        (lambda: cfust(MU, [[1, 2], [2, 1]]), "not positive definite"),
        (lambda: cfust(MU, [[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: cfust(MU, SIGMA, np.ones((3, 1))), "delta has shape"),
        (lambda: cfust(MU, nu=0), "nu is 0"),
        (lambda: cfust(MU).pdf([1, 2, 3]), "last axis of length 2"),
        (lambda: cfust(MU).marginal([0, -2]), "distinct"),
        (lambda: cfust(MU).marginal([2]), "below 2"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_tails_and_quantiles_need_one_dimension():
    ours, theirs = cfust(1, 4, -3), stats.skewnorm(-3 / 2, 1, np.sqrt(4 + 9))
    values = np.array([[0.1, 0.5], [0.8, 0.95]])
    for name in "cdf", "sf", "ppf", "isf":
        assert_allclose(getattr(ours, name)(values), getattr(theirs, name)(values), rtol=1e-10)
        with pytest.raises(InputError, match=r"has 2 dimensions.*marginal"):
            getattr(cfust(MU, SIGMA), name)(0.5)
    first = cfust(MU, SIGMA, DELTA[:, :2], 9.5).marginal(0)
    x = np.linspace(-1, 3, 201)
    # The density's own integral is the less exact.
    assert_allclose(first.cdf(3) - first.cdf(-1), integrate.simpson(first.pdf(x), x=x), rtol=1e-6)
