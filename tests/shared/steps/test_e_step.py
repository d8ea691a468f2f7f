import numpy as np
import pytest

from em_shared.block import Block, Piece
from em_shared.families import FAMILIES
from em_shared.integral import MAX_POINTS, Lattice
from em_shared.steps.imputation import imputed
from em_shared.steps.jobs import EStep, Score
from em_shared.sums import merge
from tests.support import naive
from tests.support.cases import random_mixture, simulate, with_holes


def block_sums(rows, mixture, blocks=1, points=128):
    data, job = Block(rows), EStep(mixture, Lattice(points), len(rows))
    edges = np.linspace(0, len(rows), blocks + 1).astype(int)
    return merge([job(Piece(data.take(slice(*edges[i : i + 2])))) for i in range(blocks)])


def assert_matches_naive(rows, mixture, limit):
    sums = block_sums(rows, mixture, 3, MAX_POINTS)
    actual = sums.log_likelihood, sums.counts, sums.tails, sums.moments
    for got, expected in zip(actual, naive.e_step(rows, mixture), strict=True):
        np.testing.assert_allclose(got, expected, rtol=0, atol=limit * len(rows))


@pytest.mark.parametrize("family", FAMILIES)
def test_sums_match_the_naive_e_step(family):
    mixture = random_mixture(family, g=3, p=2)
    assert_matches_naive(simulate(mixture, 40)[0], mixture, 1e-7 if mixture.q > 1 else 1e-10)


@pytest.mark.parametrize("family", ["cfusn", "cfust"])
@pytest.mark.parametrize(
    ("p", "q", "limit"), [(1, 2, 1e-7), (2, 3, 1e-6), (5, 3, 1e-6), (4, 4, 1e-3)]
)
def test_any_q_matches_the_naive_e_step(family, p, q, limit):
    mixture = random_mixture(family, 2, p, q, skew=0.8, nu=9.3)
    assert_matches_naive(simulate(mixture, 4)[0], mixture, limit)


@pytest.mark.parametrize("p", [1, 3, 4, 5, 13, 40, 200])
def test_any_p_and_several_tiles(p):
    mixture = random_mixture("t", 2, p, gap=0.1)
    assert_matches_naive(simulate(mixture, 800 if p < 20 else 20)[0], mixture, 1e-10)


@pytest.mark.parametrize("q", [0, 1, 2, 3, 5])
@pytest.mark.parametrize("blocks", [2, 7, 300])
def test_blocks_do_not_change_a_bit_of_the_sums(q, blocks):
    mixture = random_mixture("cfust", 2, 3, q)
    rows = simulate(mixture, 300)[0]
    whole, parts = block_sums(rows, mixture), block_sums(rows, mixture, blocks)
    for name in "counts", "tails", "moments":
        np.testing.assert_array_equal(getattr(parts, name), getattr(whole, name))
    assert parts.log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-14)


@pytest.mark.parametrize("holes", [0.0, 0.2])
@pytest.mark.parametrize("q", [0, 1, 2, 3, 5])
def test_one_component_at_a_time_gives_the_bits_of_all_together(q, holes):
    mixture = random_mixture("cfust", 4, 3, q, gap=3.0)
    block = Block(with_holes(simulate(mixture, 300)[0], holes))
    score, job = Score(mixture, Lattice(32)), EStep(mixture, Lattice(32), 300.0)
    log_joint = np.hstack([score(Piece(block, k)).log_joint for k in range(4)])
    np.testing.assert_array_equal(log_joint, score(Piece(block)).log_joint)
    whole, parts = job(Piece(block)), merge([job(Piece(block, k, log_joint)) for k in range(4)])
    for name in "log_likelihood", "counts", "tails", "moments":
        np.testing.assert_array_equal(getattr(parts, name), getattr(whole, name))
    assert parts.variance == pytest.approx(whole.variance, rel=1e-12)


@pytest.mark.parametrize("family", ["normal", "t", "skew-t", "cfust"])
def test_rows_with_holes_get_their_marginal_density(family):
    mixture = random_mixture(family, 2, 4, 2)
    rows = with_holes(simulate(mixture, 40)[0], 0.35)
    scores = Score(mixture, Lattice(), 1e-4)(Piece(Block(rows)))
    np.testing.assert_allclose(scores.log_joint, naive.log_joint(rows, mixture), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "q"),
    [
        ("normal", 0),
        ("t", 0),
        ("skew-t", 1),
        ("cfusn", 2),
        ("cfust", 2),
        ("cfust", 3),
        ("cfust", 4),
    ],
)
def test_a_hole_is_filled_with_its_conditional_mean(family, q):
    mixture = random_mixture(family, 2, 2, q, gap=2.0)
    firsts = np.array([-1.0, 0.5, 3.0])
    block = Block(np.c_[firsts, np.full(3, np.nan)])
    joint = Score(mixture, Lattice(), 1e-4)(Piece(block)).log_joint
    posterior = np.exp(joint - np.logaddexp.reduce(joint, axis=1, keepdims=True))
    # The mean of the second cell under the joint density, by quadrature along it.
    t = np.linspace(-5, 5, 201)
    for first, filled in zip(firsts, imputed(mixture, block, posterior), strict=True):
        line = Block(np.c_[np.full(len(t), first), 3 * np.sinh(t)])
        density = np.exp(Score(mixture, Lattice(), 3e-4)(Piece(line)).log_joint).sum(axis=1)
        mean = np.average(3 * np.sinh(t), weights=density * np.cosh(t))
        assert filled[0] == first
        assert filled[1] == pytest.approx(mean, abs=1e-6 if q <= 3 else 5e-3)
