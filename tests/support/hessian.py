"""Standard errors from second differences of a plain ℓ. It shares nothing with the package's way.

The parameters are the natural ones, with all of each sigma's triangle. A form of sigma is not
parametrised: it is a set of equations, which enter through Lagrange's multipliers.
"""

import itertools
from functools import cache

import numpy as np
from scipy import linalg, special

from em_shared.mixture import Mixture
from tests.support import naive

_NODES = {0: 1, 1: 60, 2: 36}


@cache
def _grid(q, reach):
    """Nodes for U, and their weights."""
    x, w = np.polynomial.legendre.leggauss(_NODES[q])
    x = (x + 1) / 2
    index = np.array(list(itertools.product(range(len(x)), repeat=q)), dtype=int)
    u, weights = (x / (1 - x))[index], (w / 2 / (1 - x) ** 2)[index].prod(axis=1)
    near = np.linalg.norm(u, axis=1) < reach
    return u[near], weights[near]


def _log_density(rows, mu, sigma, delta, nu):
    (p, q), root = delta.shape, np.linalg.cholesky(sigma)
    (u, weights), inverse = _grid(q, 8 if np.isinf(nu) else 100), np.linalg.inv(root)
    z, shifts = (rows - mu) @ inverse.T, u @ (inverse @ delta).T
    # One product gives |z - shift|² + |u|² for every row and node.
    left = np.column_stack([z, (z * z).sum(axis=1), np.ones(len(z))])
    right = np.column_stack([-2 * shifts, np.ones(len(u)), (shifts**2).sum(1) + (u * u).sum(1)])
    peak = q * np.log(2) - (p + q) / 2 * np.log(2 * np.pi) - np.log(np.diag(root)).sum()
    if np.isinf(nu):
        terms = left @ (-right.T / 2)
    else:
        power = (nu + p + q) / 2
        peak += special.gammaln(power) - special.gammaln(nu / 2) - (p + q) / 2 * np.log(nu / 2)
        right[:, -1] += nu
        terms = left @ (right.T / nu)
        np.multiply(np.log(terms, out=terms), -power, out=terms)
    return np.log(np.exp(terms, out=terms) @ weights + 1e-300) + peak


def log_joint(rows, mixture):
    """`naive.log_joint` for all rows at once, on a coarser grid: a Hessian needs hundreds."""
    values, bits = np.empty((len(rows), mixture.g)), 1 << np.arange(mixture.p)
    patterns = ~np.isnan(rows) @ bits
    for pattern, k in itertools.product(set(patterns.tolist()), range(mixture.g)):
        own, seen = patterns == pattern, pattern & bits > 0
        law = mixture.mu[k][seen], mixture.sigma[k][seen][:, seen], mixture.delta[k][seen]
        values[own, k] = _log_density(rows[own][:, seen], *law, mixture.nu[k])
    return values + np.log(mixture.weights)


def log_likelihood(block, mixture):
    joint = log_joint(block.rows, mixture)
    each = np.logaddexp.reduce(joint, axis=1)
    if block.labels is not None:
        each = np.where(block.labels < 0, each, joint[np.arange(len(joint)), block.labels])
    return each.sum() if block.weights is None else each @ block.weights


def assert_is_the_naive_likelihood(rows, mixture):
    ours, theirs = (
        special.logsumexp(f(rows, mixture), axis=1) for f in (log_joint, naive.log_joint)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def _equations(sigma, letters):
    """All are 0 exactly if the sigmas have the form."""
    (volume, shape, orientation), (_, p, _) = letters, sigma.shape
    volumes = np.linalg.det(sigma) ** (1 / p)
    unit, pairs = sigma / volumes[:, None, None], np.triu_indices(p, 1)
    parts = [np.diff(volumes)] * (volume == "E")
    if orientation == "I":
        parts += [each[pairs] for each in sigma]
    if shape == "I":
        parts += [np.diff(np.diag(each)) for each in sigma]
    elif shape == "E" and orientation == "V":
        parts.append(np.diff(np.linalg.eigvalsh(unit), axis=0)[:, 1:])
    elif shape == "E":
        parts.append(np.diff([np.diag(each) for each in unit], axis=0)[:, 1:])
        parts += [np.diff([each[pairs] for each in unit], axis=0)] * (orientation == "E")
    elif orientation == "E":
        parts += [(sigma[0] @ each - each @ sigma[0])[pairs] for each in sigma[1:]]
    return np.concatenate([np.empty(0), *map(np.ravel, parts)])


def _numbers(mixture):
    """By component, parameter, row and column."""
    _, p, q = mixture.shape
    found = {}
    for k, nu in enumerate(mixture.nu):
        found[k, "weight", None, None], found[k, "nu", None, None] = mixture.weights[k], nu
        size = np.sqrt(2 / np.pi) if np.isinf(nu) else np.nan
        if 1 < nu < np.inf:
            size = np.sqrt(nu / np.pi) * special.gamma((nu - 1) / 2) / special.gamma(nu / 2)
        for i in range(p):
            found[k, "mu", i, None] = mixture.mu[k, i]
            found[k, "mean", i, None] = mixture.mu[k, i] + size * mixture.delta[k, i].sum()
            found |= {(k, "sigma", i, j): mixture.sigma[k, i, j] for j in range(i, p)}
            found |= {(k, "delta", i, j): mixture.delta[k, i, j] for j in range(q)}
    return found


def standard_errors(block, mixture, constraints, step=2e-4):
    mixture, fixed = mixture.expanded(), {*map(str, constraints.fixed), "mean"}
    fixed |= {"nu"} if constraints.family.nu else set()
    numbers = _numbers(mixture)
    free = [
        (k, name, i, j)
        for k, name, i, j in numbers
        if name not in fixed
        and (k, name) != (0, "weight")
        and not (name == "delta" and constraints.family.skew == "diagonal" and i != j)
    ]

    def moved(change):
        weights, mu, sigma, delta, nu = (each.copy() for each in mixture.arrays)
        for at in np.flatnonzero(change):
            (k, name, i, j), amount = free[at], change[at]
            if name == "weight":
                weights[[0, k]] += -amount, amount
            elif name == "sigma":
                sigma[k, i, j] = sigma[k, j, i] = sigma[k, i, j] + amount
            elif name == "nu":
                nu[k] *= 1 + 10 * amount
            else:
                (mu if name == "mu" else delta)[(k, i) if j is None else (k, i, j)] += amount
        return Mixture(weights, mu, sigma, delta, nu)

    steps = step * np.eye(len(free))

    def slopes(function):
        return np.array([function(moved(h)) - function(moved(-h)) for h in steps]).T / (2 * step)

    def equations(law):
        return _equations(law.sigma, "VVV" if "sigma" in fixed else constraints.form.letters)

    normals, multipliers = slopes(equations), np.empty(0)
    tangents = linalg.null_space(normals) if len(normals) else np.eye(len(free))
    if len(normals):
        multipliers = np.linalg.lstsq(normals.T, slopes(lambda law: log_likelihood(block, law)))[0]

    def lagrangian(change):
        law = moved(change)
        return log_likelihood(block, law) - multipliers @ equations(law)

    middle = lagrangian(0 * steps[0])
    directions = step * tangents.T
    bends = [lagrangian(h) + lagrangian(-h) - 2 * middle for h in directions]
    hessian = np.diag(bends)
    for i, j in itertools.combinations(range(len(bends)), 2):
        both = directions[i] + directions[j]
        bend = lagrangian(both) + lagrangian(-both) - 2 * middle
        hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
    with np.errstate(invalid="ignore"):  # nu may be inf
        jacobian = slopes(lambda law: np.array([*_numbers(law).values()])) @ tangents
    variances = (jacobian @ np.linalg.inv(-hessian / step**2) * jacobian).sum(axis=1)
    return dict(zip(numbers, np.sqrt(np.abs(variances)), strict=True))
