"""A compact sigma has kernels of its own. They must agree with those for full matrices."""

from dataclasses import replace

import numpy as np
import pytest

from em_shared.block import Block, Piece
from em_shared.families import FAMILIES, Constraints, Regularisation
from em_shared.forms import FORMS
from em_shared.integral import Lattice
from em_shared.mixture import MAX_COMPACT_COLUMNS, Mixture
from em_shared.steps.imputation import imputed
from em_shared.steps.jobs import EStep, Score
from tests.support.cases import random_mixture, simulate, with_holes
from tests.support.steps import of_form, sums_of, updated

DIAGONAL = [form for form in FORMS.values() if form.is_diagonal]
MODELS = [("normal", 0), ("t", 0), ("skew-t", 1), ("cfusn", 2), ("cfust", 3), ("cfust", 4)]


def problem(family, q, holes, form=FORMS["diag"]):
    """Many holes leave some rows with one cell, or with fewer than there are skew directions."""
    full = of_form(random_mixture(family, 3, q + 3, q, gap=2.0), form)
    assert full.compacted().is_compact
    rows = with_holes(simulate(full, 90)[0], holes)
    labels = np.where(np.arange(90) < 6, np.arange(90) % 3, -1)
    return full, Block(rows, 0, 0.5 + np.arange(90) % 3, labels)


@pytest.mark.parametrize("holes", [0.0, 0.5])
@pytest.mark.parametrize(("family", "q"), MODELS)
def test_scores_and_imputed_cells_agree(family, q, holes):
    full, block = problem(family, q, holes)
    expected, got = (
        Score(mixture, Lattice(), 1e-2)(Piece(block)).log_joint
        for mixture in (full, full.compacted())
    )
    np.testing.assert_allclose(got, expected, rtol=1e-9)
    posterior = np.exp(expected - np.logaddexp.reduce(expected, axis=1, keepdims=True))
    filled = (imputed(mixture, block, posterior) for mixture in (full.compacted(), full))
    np.testing.assert_allclose(*filled, atol=1e-8, equal_nan=False)


@pytest.mark.parametrize("holes", [0.0, 0.5])
@pytest.mark.parametrize(("family", "q"), MODELS)
@pytest.mark.parametrize("form", DIAGONAL, ids=str)
def test_the_likelihood_and_the_m_step_agree(family, q, holes, form):
    full, block = problem(family, q, holes, form)
    pair, p = (full.compacted(), full), full.p
    sums = [EStep(each, Lattice(16), block.total_weight)(Piece(block)) for each in pair]
    assert sums[0].log_likelihood == pytest.approx(sums[1].log_likelihood, rel=1e-11)
    for extra in Regularisation(), Regularisation(np.full(p, 0.1), 4.0, floor=np.full(p, 0.25)):
        constraints = Constraints(FAMILIES[family], form, regularisation=extra)
        got, expected = (updated(*each, constraints) for each in zip(pair, sums, strict=True))
        assert got.is_compact
        for a, b in zip(got.expanded().arrays, expected.arrays, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("q", [0, 1])
def test_blocks_do_not_change_a_bit_of_compact_sums(q):
    full, block = problem("cfust", q, 0.0)
    job = EStep(full.compacted(), Lattice(), block.total_weight)
    parts = job(Piece(block.take(slice(0, 7)))) + job(Piece(block.take(slice(7, 90))))
    np.testing.assert_array_equal(parts.moments, job(Piece(block)).moments)


def test_the_widest_rows_get_their_own_means_and_variances():
    p, rng = MAX_COMPACT_COLUMNS, np.random.default_rng(0)
    rows, variances = rng.standard_normal((40, p)), rng.uniform(0.5, 2, (1, p))
    start = Mixture(np.ones(1), np.zeros((1, p)), variances, np.zeros((1, p, 0)), np.ones(1))
    start = replace(start, nu=np.full(1, np.inf))
    sums = sums_of(start, rows)
    expected = -0.5 * (rows**2 / variances + np.log(2 * np.pi * variances)).sum()
    assert sums.log_likelihood == pytest.approx(expected, rel=1e-12)
    new = updated(start, sums, Constraints(FAMILIES["normal"], FORMS["diag"]))
    np.testing.assert_allclose(new.mu[0], rows.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(new.sigma[0], rows.var(axis=0), rtol=1e-11)
