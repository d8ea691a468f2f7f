"""Forms of sigma, fixed parameters, weights, labels and holes: each fit is a true maximum."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special, stats

from em_coordinator.data.rows import HeldRows
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.outliers import OutlierScorer
from em_coordinator.fitting.scoring import score_rows
from em_shared.block import Block, Piece
from em_shared.families import FAMILIES, Constraints, Parameter, Skew
from em_shared.integral import Lattice
from em_shared.mixture import Mixture
from em_shared.steps.jobs import Score
from tests.support import naive
from tests.support.cases import (
    assert_same_bits,
    clusters,
    fitted,
    random_mixture,
    simulate,
    with_holes,
)


def perturbed(mixture, constraints, x):
    """The mixture moved by x in every free direction, and how many numbers that took."""
    (g, p, q), used = mixture.delta.shape, [0]

    def take(parameter, *shape):
        if not constraints.frees(parameter):
            return np.zeros(shape)
        used[0] += (size := int(np.prod(shape)))
        return x[used[0] - size : used[0]].reshape(shape)

    form, lower = constraints.form.name, np.zeros((g, p, p))
    if form in ("full", "tied"):
        copies = g if form == "full" else 1
        lower[:, *np.tril_indices(p)] = take(Parameter.SIGMA, copies, p * (p + 1) // 2)
    else:
        lower += take(Parameter.SIGMA, g, p if form == "diag" else 1, 1) * np.eye(p)
    root = np.linalg.cholesky(mixture.full_sigma) + lower
    diagonal = constraints.family.skew is Skew.DIAGONAL
    skew = (
        take(Parameter.DELTA, g, p, 1) * np.eye(p) if diagonal else take(Parameter.DELTA, g, p, q)
    )
    moved = Mixture(
        special.softmax(np.log(mixture.weights) + np.r_[0, take(Parameter.WEIGHT, g - 1)]),
        mixture.mu + take(Parameter.MU, g, p),
        root @ root.mT,
        mixture.delta + skew,
        mixture.nu * np.exp(take(Parameter.NU, g)),
    )
    return moved, used[0]


def assert_is_a_maximum(block, fit):
    """BFGS sees the log-densities alone: no sums, no M-step, and its own weights and labels."""

    def loss(x):
        mixture = perturbed(fit.mixture, fit.constraints, x)[0]
        joint = Score(mixture, Lattice(), 1.0)(Piece(Block(block.rows))).log_joint
        values = special.logsumexp(joint, axis=1)
        if block.labels is not None:
            values = np.where(block.labels < 0, values, joint[np.arange(len(block)), block.labels])
        return -values.sum() if block.weights is None else -values @ block.weights

    size = perturbed(fit.mixture, fit.constraints, np.zeros(999))[1]
    assert size == fit.n_parameters
    assert -loss(np.zeros(size)) == pytest.approx(fit.log_likelihood, abs=1e-6)
    best = optimize.minimize(
        loss, np.zeros(size), method="BFGS", options={"maxiter": 6, "eps": 1e-6}
    )
    assert -best.fun < fit.log_likelihood + 2e-3


def case(family, n=400):
    truth = random_mixture(family, gap=5.0, seed=2, nu=4.0)
    return truth, *simulate(truth, n)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("form", ["full", "tied", "diag", "spherical"])
def test_forms_of_sigma(family, form):
    truth, rows, _ = case(family)
    fit = fitted(rows, 2, family, form=form, init=truth)
    sigma = fit.mixture.full_sigma
    assert np.array_equal(sigma[0], sigma[1]) == (form == "tied")
    assert (sigma[:, 0, 1] == 0).all() == (form in ("diag", "spherical"))
    assert (sigma[:, 0, 0] == sigma[:, 1, 1]).all() == (form == "spherical")
    assert_is_a_maximum(Block(rows), fit)


@pytest.mark.parametrize("family", ["t", "unrestricted-skew-t", "cfust"])
@pytest.mark.parametrize(
    "fixed", ["weight", "mu", "sigma", "delta", "nu", "mu,delta", "weight,mu,sigma"]
)
def test_fixed_parameters_come_back_bit_for_bit(family, fixed):
    truth, rows, _ = case(family)
    held = frozenset(map(Parameter, fixed.split(",")))
    fit = fitted(rows, 2, family, init=truth, fixed=held)
    for parameter, before, after in zip(Parameter, truth.arrays, fit.mixture.arrays, strict=True):
        assert np.array_equal(before, after) == (parameter in held or before.size == 0)
    assert_is_a_maximum(Block(rows), fit)


def test_nu_can_be_held_without_a_start():
    _, rows, _ = case("skew-t")
    fit = fitted(rows, 2, "skew-t", nu=3.3, starts=3)
    assert fit.mixture.nu.tolist() == [3.3, 3.3]
    assert_is_a_maximum(Block(rows), fit)


def test_a_given_partition_starts_from_its_own_moments():
    _, rows, labels = case("normal")
    start = fitted(rows, 2, "normal", init_labels=1 - labels, max_iter=0).mixture
    np.testing.assert_allclose(start.mu[0], rows[labels == 1].mean(axis=0))
    np.testing.assert_allclose(start.sigma[1], np.cov(rows[labels == 0].T, bias=True))


@pytest.mark.parametrize("family", FAMILIES)
def test_whole_weights_are_repeats(family):
    truth, rows, _ = case(family, 200)
    counts = np.random.default_rng(0).integers(0, 4, len(rows))
    options = {"init": truth, "max_iter": 15, "tol": 0, "accelerate": False}
    weighted = fitted(Block(rows, 0, counts.astype(float)), 2, family, **options)
    repeated = fitted(np.repeat(rows, counts, axis=0), 2, family, **options)
    assert (weighted.bic, weighted.icl) == pytest.approx((repeated.bic, repeated.icl), abs=1e-6)
    for got, expected in zip(weighted.mixture.arrays, repeated.mixture.arrays, strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-7, atol=1e-9)


def test_a_zero_weight_is_no_row():
    _, rows, _ = case("t")
    weights = (np.arange(len(rows)) % 3 > 0).astype(float)
    spoilt = np.where(weights[:, None] > 0, rows, 1e9)
    assert_same_bits(
        fitted(Block(spoilt, 0, weights), 2, "t").mixture, fitted(rows[weights > 0], 2, "t").mixture
    )


def test_all_labels_known_is_discriminant_analysis():
    _, rows, labels = case("normal")
    fit = fitted(Block(rows, 0, None, 1 - labels), 2, "normal")
    np.testing.assert_allclose(fit.mixture.weights[0], labels.mean())
    np.testing.assert_allclose(fit.mixture.sigma[0], np.cov(rows[labels == 1].T, bias=True))


@pytest.mark.parametrize("family", FAMILIES)
def test_weights_labels_and_holes_together(family):
    _, rows, labels = case(family)
    rng = np.random.default_rng(1)
    known = np.where(rng.random(len(rows)) < 0.1, 1 - labels, -1)
    block = Block(with_holes(rows), 0, rng.uniform(0.5, 2, len(rows)), known)
    fit = fitted(block, 2, family, form="tied", starts=2, burn_in=3)
    assert np.mean(clusters(fit) == 1 - labels) > 0.8
    assert_is_a_maximum(block, fit)


def test_using_rows_with_holes_beats_dropping_them():
    truth, errors = random_mixture("skew-t", p=4, gap=8.0), np.zeros(2)
    for seed in range(4):
        rows = with_holes(simulate(truth, 500, seed)[0], seed=seed)
        fits = [
            fitted(each, 2, "skew-t", init=truth)
            for each in (rows, rows[~np.isnan(rows).any(axis=1)])
        ]
        errors += [((fit.mixture.omega - truth.omega) ** 2).sum() for fit in fits]
    assert errors[0] < errors[1]
    assert fits[0].log_likelihood == pytest.approx(
        naive.log_likelihood(rows, fits[0].mixture), abs=1e-6
    )


def test_parameters_are_counted():
    cfust = Constraints(FAMILIES["cfust"])
    assert cfust.count_parameters(1, 2, 2) == 10
    assert cfust.count_parameters(2, 11, 11) == 1 + 2 * (11 + 66 + 121 + 1)
    assert replace(cfust, family=FAMILIES["normal"]).count_parameters(3, 4, 0) == 44


@pytest.mark.parametrize(
    ("family", "p", "holes"),
    [("normal", 1, 0), ("cfust", 2, 0), ("cfust", 4, 0), ("skew-t", 3, 0.3)],
)
def test_outlier_scores_are_uniform_under_the_model(family, p, holes):
    mixture = random_mixture(family, p=p)
    rows = np.vstack(
        [with_holes(simulate(mixture, 3000, seed=5)[0], holes), np.full((1, p), 500.0)]
    )
    with ThreadExecutor(2) as executor:
        scorer = OutlierScorer(executor, mixture)
        scored = score_rows(executor, mixture, HeldRows(Block(rows)))
        scores = np.concatenate([*map(scorer, scored)])
    assert stats.kstest(scores[:-1], "uniform").statistic < 0.035
    assert 0.004 < np.mean(scores[:-1] > 0.99) < 0.018
    assert scores[-1] > 0.99999


@pytest.mark.parametrize("present", [0, 3])
def test_a_known_population_may_be_rare_or_absent(present):
    truth = random_mixture("normal", gap=100.0)
    rows, labels = simulate(truth, 200)
    rows = np.vstack([rows[labels == 0][:90], rows[labels == 1][:present]])
    fit = fitted(rows, 2, "normal", init=truth, fixed=frozenset([Parameter.MU, Parameter.SIGMA]))
    assert fit.reason.converged
    np.testing.assert_allclose(fit.mixture.weights, np.array([90, present]) / len(rows), atol=1e-9)
