"""The M-step. It sees sums, never rows, and each component's answer depends on its own sums."""

import math
from dataclasses import dataclass, replace

import numpy as np

from em_shared.arrays import (
    Array,
    cholesky,
    diagonal_matrices,
    diagonals,
    lower_inverse,
    symmetrised,
)
from em_shared.errors import DegenerateError
from em_shared.families import Constraints, Parameter, Skew
from em_shared.forms import Form
from em_shared.mixture import Mixture
from em_shared.special import digamma_gap
from em_shared.steps import bounds
from em_shared.sums import Sums

_ABSENT = 1e-9  # a share of the rows that is too small to say anything of a shape
_TRACE = 1e-8  # above the grid that the sums are rounded to


@dataclass(frozen=True, eq=False)
class Regression:
    """The sums in the data's units: of x = (1, U), and of the residual e = y - mu - delta U."""

    counts: Array  # (g,)
    design: Array  # (g, m, m) Σ τ E[W x x']
    cross: Array  # (g, p, m) Σ τ E[W e x']
    scatter: Array  # (g, p, p) Σ τ E[W e e']

    @staticmethod
    def of(mixture: Mixture, sums: Sums) -> "Regression":
        m = 1 + mixture.q
        to_residual = np.concatenate([-mixture.delta, mixture.omega_root], axis=2)
        mixed = to_residual @ sums.moments[:, 1:]
        scatter = mixed[:, :, 1:] @ to_residual.mT
        return Regression(sums.counts, sums.moments[:, :m, :m], mixed[:, :, :m], scatter)

    def slopes_only(self, mu_is_free: bool) -> "Regression":
        """The regression on U alone, with mu at its best for each delta, or held."""
        design, cross, scatter = self.design[:, 1:, 1:], self.cross[:, :, 1:], self.scatter
        if mu_is_free:
            mean_u = self.design[:, :1, 1:] / self.design[:, :1, :1]
            sum_e = self.cross[:, :, :1]
            design = design - self.design[:, 1:, :1] * mean_u
            cross = cross - sum_e * mean_u
            scatter = scatter - sum_e * sum_e.mT / self.design[:, :1, :1]
        return Regression(self.counts, design, cross, scatter)

    def best_change(self, cross: Array, skew: Skew, sigma_whitening: Array | None) -> Array:
        """The change of delta that this cross term asks for. A diagonal one depends on sigma."""
        if skew is not Skew.DIAGONAL:
            return np.asarray(np.linalg.solve(self.design, cross.mT).mT)
        assert sigma_whitening is not None
        precision = sigma_whitening.mT @ sigma_whitening
        unit = 1 / np.sqrt(diagonals(precision))[:, :, None]
        right = diagonals(precision @ cross)[:, :, None] * unit
        solved = np.linalg.solve(precision * self.design * unit * unit.mT, right) * unit
        return diagonal_matrices(solved[:, :, 0])

    def scatter_after(self, change: Array) -> Array:
        """The scatter of the residuals once the coefficients have changed by this much."""
        return symmetrised(self.scatter + (change @ self.design - 2 * self.cross) @ change.mT)


def m_step(old: Mixture, sums: Sums, constraints: Constraints, total_count: float) -> Mixture:
    """Raise the expected log-likelihood of these components. Tied ones must all come together."""
    frees = constraints.frees
    if not frees(Parameter.SIGMA) and sums.counts.min() < _ABSENT * total_count:
        return _with_absent(old, sums, constraints, total_count)
    if not (sums.counts.min() > 0 and sums.moments[:, 0, 0].min() > 0):
        raise DegenerateError("a component holds no rows")
    whole = Regression.of(old, sums)
    try:
        change, sigma = _skew_and_scale(old, whole.slopes_only(frees(Parameter.MU)), constraints)
    except np.linalg.LinAlgError:
        raise DegenerateError("a component's rows do not determine its skewness") from None
    mu, nu = old.mu, old.nu
    if frees(Parameter.MU):
        pull = whole.cross[:, :, 0] - (change @ whole.design[:, 1:, :1])[:, :, 0]
        mu = mu + pull / whole.design[:, :1, 0]
    if frees(Parameter.NU):
        nu = np.array([*map(_best_nu, old.nu.tolist(), (sums.tails / sums.counts).tolist())])
    weights = sums.counts / total_count if frees(Parameter.WEIGHT) else old.weights
    delta = old.delta + change if frees(Parameter.DELTA) else old.delta
    new = Mixture(weights, mu, sigma, delta, nu)
    new.sigma_root  # noqa: B018 - it raises unless sigma is positive definite
    return new


def _with_absent(old: Mixture, sums: Sums, constraints: Constraints, total_count: float) -> Mixture:
    """A known population may be missing from a sample. It keeps its shape, and loses its weight."""
    if old.g > 1:
        each = (slice(k, k + 1) for k in range(old.g))
        return Mixture.join(
            [m_step(old.select(k), sums.select(k), constraints, total_count) for k in each]
        )
    if not constraints.frees(Parameter.WEIGHT):
        return old
    return replace(old, weights=np.maximum(sums.counts / total_count, _ABSENT**2))


def _skew_and_scale(old: Mixture, fit: Regression, constraints: Constraints) -> tuple[Array, Array]:
    """The change of delta, and the new sigma."""
    form, skew = constraints.form, constraints.family.skew
    whitening = old.sigma_whitening if skew is Skew.DIAGONAL else None

    def change_for(cross: Array) -> Array:
        if constraints.frees(Parameter.DELTA):
            return fit.best_change(cross, skew, whitening)
        return np.zeros_like(old.delta)

    change = change_for(fit.cross)
    if not constraints.frees(Parameter.SIGMA):
        return change, old.sigma
    sigma = _definite(form.update(fit.scatter_after(change), fit.counts), old)
    if old.q == 0 or not (extra := bounds.lift(sigma, old.delta + change, constraints)).any():
        return change, sigma

    # On the bound, its Lagrange multiplier pulls delta back. Off it, `extra` is 0 and the
    # lines below give the same values again.
    active = extra.any(axis=(1, 2))
    inverse_root = lower_inverse(cholesky(sigma + extra))
    pull = extra @ inverse_root.mT @ (inverse_root @ (old.delta + change))
    change = change_for(
        fit.cross
        - pull * (fit.counts / bounds.strength_limit(old.q, constraints.sigma_share))[:, None, None]
    )
    scatter = fit.scatter_after(change)
    sigma = _definite(form.update(scatter, fit.counts), old)
    sigma = sigma + bounds.lift(sigma, old.delta + change, constraints)

    # That is not exact, and a given start may lie beyond the bound. ℓ must not fall.
    before = _objective(old.sigma_whitening, fit.scatter, fit.counts, form)
    after = _objective(lower_inverse(cholesky(sigma)), scatter, fit.counts, form)
    if not (worse := (active & (after < before))[:, None, None]).any():
        return change, sigma
    held = form.update(fit.scatter_after(0 * change), fit.counts)
    held = held + bounds.lift(held, old.delta, constraints)
    helps = _objective(lower_inverse(cholesky(held)), fit.scatter, fit.counts, form) > before
    held = np.where(helps[:, None, None], held, old.sigma)
    return np.where(worse, 0.0, change), np.where(worse, held, sigma)


def _definite(sigma: Array, old: Mixture) -> Array:
    """A singular sigma keeps a trace of the old one, so that the loop can name the collapse."""
    try:
        cholesky(sigma)
    except DegenerateError:
        if old.g == 1:
            return sigma + _TRACE * old.sigma
        each = (slice(k, k + 1) for k in range(old.g))
        return np.concatenate([_definite(sigma[k], old.select(k)) for k in each])
    return sigma


def _objective(whitening: Array, scatter: Array, counts: Array, form: Form) -> Array:
    """(g,) the part of the expected log-likelihood that delta and sigma decide."""
    spread = (whitening @ scatter * whitening).sum(axis=(1, 2))
    values = counts * np.log(diagonals(whitening)).sum(axis=1) - spread / 2
    return np.full_like(values, values.sum()) if form.ties else np.asarray(values)


def _best_nu(old: float, mean_tail: float) -> float:
    """Solve log(nu/2) - ψ(nu/2) = mean of E[W - log W - 1], within the bounds."""
    low, high = min(bounds.NU_MIN, old), max(bounds.NU_MAX, old)
    target = mean_tail / old
    if target <= digamma_gap(high / 2):
        return high
    if target >= digamma_gap(low / 2):
        return low
    # Minka's (2002) closed form is within 1.5%, so correcting by its own error converges fast.
    shape = wanted = _rough_shape(target)
    for _ in range(50):
        correction = wanted / _rough_shape(digamma_gap(shape))
        shape *= correction
        if abs(correction - 1) < 1e-14:
            break
    return 2 * shape


def _rough_shape(gap: float) -> float:
    return (3 - gap + math.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
