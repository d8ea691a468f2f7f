"""The M-step for each form of sigma, and under a ridge, a prior or a floor."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special, stats
from scipy.spatial.transform import Rotation

from em_shared.block import Block
from em_shared.families import FAMILIES, Constraints, Regularisation
from em_shared.forms import FORMS, FULL, forms_named
from em_shared.integral import Lattice
from em_shared.steps.acceleration import penalty
from em_shared.steps.burn_in import BurnIn, Start
from em_shared.steps.m_step import m_step, with_pooled
from tests.support.cases import random_mixture, simulate
from tests.support.steps import of_form, sums_of, updated

every_form = pytest.mark.parametrize("form", FORMS.values(), ids=lambda form: form.letters)
NORMAL = FAMILIES["normal"]
RIDGE, FLOOR = np.array([0.1, 0.3, 0.2]), np.array([3.0, 0.4, 1.8])


def problem(family, form, q=None):
    """A start of the form, as a fit would hold it, and rows from a law of no special form."""
    truth = random_mixture(family, 3, 3, q, gap=2.5)
    rows = simulate(of_form(truth, FULL, seed=1), 150)[0]
    start = of_form(truth, form)
    return start.compacted() if form.is_diagonal else start, rows


def assert_has_form(sigma, form):
    volume, shape, orientation = form.letters
    p = sigma.shape[1]
    volumes = np.linalg.det(sigma) ** (1 / p)
    scaled = sigma / volumes[:, None, None]

    def assert_same(one, other):
        np.testing.assert_allclose(one, np.broadcast_to(other, one.shape), rtol=1e-9, atol=1e-10)

    assert np.array_equal(sigma, sigma.mT)
    if volume == "E":
        assert_same(volumes, volumes[0])
    if shape == "I":
        assert_same(scaled, np.eye(p))
    if shape == "E":
        assert_same(np.linalg.eigvalsh(scaled), np.linalg.eigvalsh(scaled[0]))
    if shape == "E" and orientation != "V":
        assert_same(scaled, scaled[0])
    if orientation == "I":
        assert np.array_equal(sigma, sigma * np.eye(p))
    if orientation == "E":  # Symmetric matrices share their axes exactly when they commute.
        assert_same(scaled @ scaled[:, None], scaled[:, None] @ scaled)


def scatters(rows, mixture):
    """The counts, the new means and the scatters about those, for normal components."""
    laws = zip(mixture.mu, mixture.full_sigma, strict=True)
    logs = np.array([stats.multivariate_normal(*law).logpdf(rows) for law in laws])
    tau = special.softmax(logs + np.log(mixture.weights)[:, None], axis=0)
    counts = tau.sum(axis=1)
    means = tau @ rows / counts[:, None]
    residuals = rows - means[:, None]
    return counts, means, residuals.mT * tau[:, None] @ residuals


def misfit(sigma, counts, scatter):
    return counts @ np.linalg.slogdet(sigma)[1] + np.einsum(
        "kij,kji", np.linalg.inv(sigma), scatter
    )


def least_misfit(form, counts, scatter, least=1e-9):
    """By a general optimiser, over log volumes, log shapes and rotations of three columns."""
    g, p, _ = scatter.shape
    copies = [{"I": 0, "E": 1, "V": g}[letter] for letter in form.letters]
    sizes = 1, p - 1, p * (p - 1) // 2
    ends = np.cumsum(np.multiply(copies, sizes))

    def parts(x):
        volume, shape, angles = (
            np.resize(part, (g, size)) if len(part) else np.zeros((g, size))
            for part, size in zip(np.split(x, ends[:-1]), sizes, strict=True)
        )
        return volume + np.c_[shape, -shape.sum(axis=1)], angles

    def value(x):
        logs, angles = parts(x)
        axes = Rotation.from_rotvec(angles).as_matrix()
        spreads = np.einsum("kji,kjl,kli->ki", axes, scatter, axes)
        return (counts @ logs.sum(axis=1) + (spreads * np.exp(-logs)).sum()) / counts.sum()

    floor = {"type": "ineq", "fun": lambda x: parts(x)[0].ravel() - np.log(least)}
    found = [
        optimize.minimize(value, x, constraints=floor, tol=1e-13, options={"maxiter": 500})
        for x in 0.3 * np.random.default_rng(0).standard_normal((2, ends[-1]))
    ]
    return counts.sum() * min(each.fun for each in found if each.success)


@every_form
@pytest.mark.parametrize(
    ("family", "q"), [("t", 0), ("skew-normal", 1), ("cfust", 2), ("unrestricted-skew-normal", 3)]
)
def test_steps_keep_the_form_and_never_lower_the_likelihood(family, q, form):
    mixture, rows = problem(family, form, q)
    trace = []
    for _ in range(12):
        trace.append((sums := sums_of(mixture, rows)).log_likelihood)
        mixture = updated(mixture, sums, Constraints(FAMILIES[family], form))
        assert_has_form(mixture.full_sigma, form)
    assert np.diff(trace).min() > 0


@every_form
def test_sigma_is_the_best_of_its_form(form):
    start, rows = problem("normal", form)
    counts, means, scatter = scatters(rows, start)
    sums, constraints = sums_of(start, rows), Constraints(NORMAL, form)
    new = updated(start, sums, constraints)
    # Shared axes are turned a few times in each step, so they get the same sums again.
    for _ in range(20 if form.letters in ("EVE", "VVE") else 0):
        white = np.linalg.inv(np.linalg.cholesky(new.sigma))
        moments = np.zeros_like(sums.moments)
        moments[:, 0, 0], moments[:, 1:, 1:] = counts, white @ scatter @ white.mT
        new = updated(new, replace(sums, moments=moments), constraints)
    np.testing.assert_allclose(new.mu, means, atol=1e-10)
    np.testing.assert_allclose(new.weights, counts / len(rows), atol=1e-12)
    assert_has_form(new.full_sigma, form)
    best = least_misfit(form, counts, scatter)
    assert misfit(new.full_sigma, counts, scatter) == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(("family", "q"), [("t", 0), ("skew-t", 1), ("cfust", 2)])
@pytest.mark.parametrize(
    ("ridge", "prior_rows"), [(None, 0.0), (RIDGE, 0.0), (None, 5.0), (RIDGE, 5.0)]
)
def test_the_step_is_one_regression_with_its_ridge_and_prior(family, q, ridge, prior_rows):
    start, rows = problem(family, FULL, q)
    sums, m = sums_of(start, rows), 1 + q
    root = np.linalg.cholesky(start.omega)
    a, b = sums.moments[:, :m, :m], root @ sums.moments[:, m:, :m]
    c = root @ sums.moments[:, m:, m:] @ root.mT
    slopes, counts = b @ np.linalg.inv(a), sums.counts[:, None, None]
    added = 0.0 if ridge is None else np.diag(ridge)
    # The prior is the scatter of the residuals that the step begins with.
    old = np.concatenate([np.zeros((3, 3, 1)), start.delta], axis=2)
    pooled = (c - b @ old.mT - old @ b.mT + old @ a @ old.mT).sum(axis=0) / len(rows) + added
    sigma = (c - slopes @ b.mT + counts * added + prior_rows * pooled) / (counts + prior_rows)

    extra = Regularisation(ridge, prior_rows)
    new = updated(start, sums, Constraints(FAMILIES[family], regularisation=extra))
    np.testing.assert_allclose(new.mu, start.mu + slopes[:, :, 0], atol=1e-10)
    np.testing.assert_allclose(new.delta, slopes[:, :, 1:], atol=1e-10)
    np.testing.assert_allclose(new.sigma, sigma, atol=1e-10)
    gaps = np.log(new.nu / 2) - special.digamma(new.nu / 2)
    np.testing.assert_allclose(gaps, sums.tails / start.nu / sums.counts, rtol=1e-10)


@every_form
@pytest.mark.parametrize("family", ["normal", "skew-t"])
def test_with_its_prior_held_the_penalised_likelihood_never_falls(family, form):
    mixture, rows = problem(family, form)
    constraints = Constraints(FAMILIES[family], form, regularisation=Regularisation(None, 20.0))
    constraints = with_pooled(constraints, mixture, sums_of(mixture, rows))
    pooled = constraints.regularisation.pooled
    pooled = np.diag(pooled) if mixture.is_compact else pooled
    counts, prior, trace = np.full(3, 20.0), np.array([20.0 * pooled] * 3), []
    for _ in range(12):
        sums = sums_of(mixture, rows)
        cost = (misfit(mixture.full_sigma, counts, prior) - misfit(prior / 20, counts, prior)) / 2
        assert penalty(mixture, sums, constraints) == pytest.approx(cost, abs=1e-9)
        trace.append(sums.log_likelihood - cost)
        mixture = m_step(mixture, sums, constraints, len(rows))
    assert np.diff(trace).min() > 0


@pytest.mark.parametrize("name", ["full", "tied", "diag", "spherical", "EEI", "EII"])
def test_a_floor_clips_the_eigenvalues_in_its_own_metric(name):
    start, rows = problem("normal", form := FORMS[name])
    sums = sums_of(start := replace(start, sigma=100 * start.sigma), rows)  # above the floor
    free = updated(start, sums, Constraints(NORMAL, form)).full_sigma
    floor = free[0].diagonal() * [1.2, 0.3, 0.6]
    scale = np.sqrt(np.outer(floor, floor))
    values, vectors = np.linalg.eigh(free / scale)
    assert values.min() < 0.9 < 1.1 < values.max()
    expected = scale * (vectors * np.maximum(values, 1)[:, None] @ vectors.mT)
    if form.is_spherical:
        expected = np.maximum(free, floor.max() * np.eye(3))
    extra = Regularisation(floor=floor)
    new = updated(start, sums, Constraints(NORMAL, form, regularisation=extra))
    np.testing.assert_allclose(new.full_sigma, expected, atol=1e-10)


@every_form
@pytest.mark.parametrize(("family", "q"), [("normal", 0), ("skew-t", 1), ("cfusn", 2)])
def test_on_a_floor_steps_keep_the_form_and_never_lower_the_likelihood(family, q, form):
    mixture, rows = problem(family, form, q)
    mixture, scale = replace(mixture, sigma=30 * mixture.sigma), np.sqrt(np.outer(FLOOR, FLOOR))
    constraints = Constraints(FAMILIES[family], form, regularisation=Regularisation(floor=FLOOR))
    trace, lowest = [], []
    for _ in range(25):
        lowest.append(np.linalg.eigvalsh(mixture.full_sigma / scale).min())
        trace.append((sums := sums_of(mixture, rows)).log_likelihood)
        mixture = updated(mixture, sums, constraints)
        assert_has_form(mixture.full_sigma, form)
    assert min(lowest) == pytest.approx(1, abs=1e-9)
    assert np.diff(trace).min() > -1e-9


@pytest.mark.parametrize("letters", ["VVI", "EVI", "VVV", "EVV"])
@pytest.mark.parametrize("tied_columns", [1, 2, 3])
def test_on_a_pile_of_equal_values_sigma_is_the_best_above_the_floor(letters, tied_columns):
    (form,), units = forms_named([letters]), np.array([1.0, 30.0, 0.2])
    start, labels = problem("normal", form)[0].expanded(), np.arange(150) % 3
    start = replace(start, mu=100 * np.eye(3), sigma=30 * start.sigma)
    noise = np.random.default_rng(0).standard_normal((150, 3)) * (1 + labels)[:, None]
    noise[labels == 0, :tied_columns] = 0
    rows = start.mu[labels] + noise
    counts, _, scatter = scatters(rows, start)
    # In other units, so that the floor is no sphere.
    start = replace(start, mu=start.mu * units, sigma=start.sigma * np.outer(units, units))
    constraints = Constraints(NORMAL, form, regularisation=Regularisation(floor=0.05 * units**2))
    best = least_misfit(form, counts, scatter, 0.05)
    for each in start, start.compacted():
        new = updated(each, sums_of(each, rows * units), constraints)
        sigma = new.full_sigma / np.outer(units, units)
        assert_has_form(sigma, form)
        assert np.linalg.eigvalsh(sigma).min() > 0.05 - 1e-9
        assert misfit(sigma, counts, scatter) == pytest.approx(best, abs=1e-5)


@every_form
def test_on_piles_in_any_direction_the_likelihood_never_falls(form):
    """From a maximum, where a step that is merely close to the best would lower it."""
    for seed in range(10):
        rng, labels = np.random.default_rng(seed), np.arange(90) % 3
        rows = rng.standard_normal((90, 3)) * rng.uniform(0.5, 2, (3, 3))[labels]
        rows[labels == 0, 1] = rows[labels == 0, 0] * (seed % 2)
        rows += 8 * np.eye(3)[labels]
        rules = Constraints(NORMAL, form, regularisation=Regularisation(floor=np.full(3, 0.2)))
        job = BurnIn(Block(rows), rules, 3, 0, np.inf, np.full(3, 1e-6), 10, True, Lattice())
        mixture, trace = job(Start(0)).mixture, []
        for _ in range(10):
            trace.append((sums := sums_of(mixture, rows)).log_likelihood)
            mixture = updated(mixture, sums, rules)
        assert np.diff(trace).min() > -1e-9
