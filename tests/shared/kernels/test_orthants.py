"""The integrals where they are hard: sharp edges, far tails and rows on the geometry's seams."""

import numpy as np
import pytest
from scipy import stats

from em_shared.block import Block, Piece
from em_shared.integral import Lattice
from em_shared.mixture import Mixture
from em_shared.steps.jobs import EStep, Score
from tests.support import naive
from tests.support.cases import random_mixture, simulate


def log_density(mixture, rows, standard_error=3e-4):
    scores = Score(mixture, Lattice(), standard_error)(Piece(Block(rows)))
    return np.logaddexp.reduce(scores.log_joint, axis=1)


def changed(mixture, **parts):
    names = "weights", "mu", "sigma", "delta", "nu"
    return Mixture(**dict(zip(names, mixture.arrays, strict=True)) | parts)


@pytest.mark.parametrize("nu", [0.3, 1.0, 7.7, 300.0, 1e6, np.inf])
def test_one_column_matches_scipy_far_into_the_short_tail(nu):
    alpha, y = 5.0, np.linspace(-6, 6, 25)
    delta = alpha / np.hypot(1, alpha)
    mixture = Mixture(*map(np.array, ([1.0], [[0.0]], [[[1 - delta**2]]], [[[delta]]], [nu])))
    if np.isinf(nu):
        expected = stats.skewnorm.logpdf(y, alpha)
    else:
        slant = alpha * y * np.sqrt((nu + 1) / (nu + y * y))
        expected = np.log(2) + stats.t.logpdf(y, nu) + stats.t.logcdf(slant, nu + 1)
    np.testing.assert_allclose(log_density(mixture, y[:, None]), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("nu", [0.5, 4.6, 14.0, np.inf])
@pytest.mark.parametrize("skew", [0.5, 5.0, 50.0])
@pytest.mark.parametrize("q", [1, 2, 3])
def test_a_zero_column_hands_the_same_law_to_the_next_integral(q, skew, nu):
    mixture = changed(random_mixture("cfust", 1, 3, q, seed=q, skew=skew), nu=np.array([nu]))
    bulk = simulate(mixture, 30)[0]
    rows = np.vstack([bulk, mixture.mu - 0.3 * (bulk - mixture.mu), mixture.mu])
    wider = changed(mixture, delta=np.pad(mixture.delta, ((0, 0), (0, 0), (0, 1))))
    limit = 1e-6 if q < 3 else 3e-3
    np.testing.assert_allclose(
        log_density(wider, rows), log_density(mixture, rows), rtol=0, atol=limit
    )


@pytest.mark.parametrize("q", [2, 3])
def test_rows_on_faces_edges_and_the_vertex(q):
    """Whole numbers under a diagonal model put the centre exactly on each kind of seam."""
    mixture = Mixture(
        np.ones(1), np.zeros((1, q)), np.eye(q)[None], np.eye(q)[None], np.array([5.0])
    )
    rows = np.array(np.meshgrid(*[[-1.0, 0.0, 1.0]] * q)).reshape(q, -1).T.copy()
    expected = naive.log_joint(rows, mixture)[:, 0]
    np.testing.assert_allclose(log_density(mixture, rows), expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("family", ["cfusn", "cfust"])
@pytest.mark.parametrize("q", [1, 2, 3, 5])
def test_any_distance_gives_finite_falling_densities(family, q):
    mixture = random_mixture(family, 2, 3, q)
    for direction in np.random.default_rng(0).standard_normal((6, 3)):
        rows = np.outer(10.0 ** np.array([2, 4, 6, 9, 12, 30, 100]), direction)
        assert (np.diff(log_density(mixture, rows)) < 0).all()
        block = Block(np.vstack([rows, 1e149 * direction]))
        assert np.isfinite(log_density(mixture, block.rows)).all()
        assert EStep(mixture, Lattice(), 8.0)(Piece(block)).counts.sum() == pytest.approx(8)


@pytest.mark.parametrize("family", ["cfusn", "cfust"])
def test_the_sampled_error_is_honest(family):
    mixture = random_mixture(family, 2, 6, skew=4.0)
    piece = Piece(Block(simulate(mixture, 100)[0]))
    passes = [EStep(mixture, Lattice(64, seed), 100.0)(piece) for seed in range(60)]
    values = np.array([each.log_likelihood for each in passes])
    claimed = np.sqrt(np.mean([each.variance for each in passes]))
    assert 0.7 < values.std(ddof=1) / claimed < 1.4
    assert abs(values.mean() - log_density(mixture, piece.block.rows).sum()) < claimed / 2


@pytest.mark.parametrize("gap", [0.5, 3.0])
def test_the_sampled_error_is_honest_among_many_components(gap):
    """Each row then gives most components few points or none. A column of zeros makes it exact."""
    exact = random_mixture("cfust", 6, 4, 3, gap=gap)
    mixture = changed(exact, delta=np.pad(exact.delta, ((0, 0), (0, 0), (0, 1))))
    rows = simulate(exact, 100)[0]
    truth = log_density(exact, rows)
    passes = [EStep(mixture, Lattice(64, seed), 100.0)(Piece(Block(rows))) for seed in range(60)]
    errors = np.array([each.log_likelihood for each in passes]) - truth.sum()
    claimed = np.sqrt(np.mean([each.variance for each in passes]))
    assert 0.7 < np.sqrt(np.mean(errors**2)) / claimed < 1.4
    scores = Score(mixture, Lattice(), 1e-3)(Piece(Block(rows)))
    errors = np.logaddexp.reduce(scores.log_joint, axis=1) - truth
    assert scores.variance.max() <= 1e-6
    assert 0.5 < np.sqrt(np.mean(errors**2) / scores.variance.mean()) < 1.6


@pytest.mark.parametrize("q", [2, 3])
def test_skipping_rows_that_a_component_cannot_own_keeps_the_stated_bound(q):
    mixture = random_mixture("cfusn", 4, 3, q, gap=5.0)
    rows = simulate(mixture, 2000)[0]
    frugal = Score(mixture, Lattice())(Piece(Block(rows))).log_joint
    assert (frugal < -1e200).mean() > 0.2
    error = np.logaddexp.reduce(frugal, axis=1) - log_density(mixture, rows)
    assert np.abs(error).max() < 1e-7
