"""A plain, slow E-step that shares no mathematics with the package.

Given U = u, everything about W is closed, so each moment is an integral over the positive orthant
of an elementary function. A product rule takes it, with no use of omega or of any t probability.
"""

import itertools
from functools import cache

import numpy as np
from scipy import special

NODES = {0: 1, 1: 400, 2: 160, 3: 72, 4: 26}


@cache
def grid(q):
    x, w = np.polynomial.legendre.leggauss(NODES[q])
    x, w = (x + 1) / 2, w / 2
    u, w = (x / (1 - x)) ** 2, w * 2 * x / (1 - x) ** 3
    if q == 4:  # few nodes, so they stay where light tails have their mass
        u, w = 1.5 * x / (1 - x), w / (2 * x) * (1 - x) * 1.5
    index = np.array(list(itertools.product(range(len(u)), repeat=q)), dtype=int)
    return u[index], np.log(w[index]).sum(axis=1)


def row_terms(y, mu, sigma, delta, nu):
    """log f(y), E[W], E[log W], E[WU], E[WUU'] and E[U]."""
    p, q = delta.shape
    u, log_weights = grid(q)
    residual = y - mu - u @ delta.T
    square = (u * u).sum(axis=1) + (residual @ np.linalg.inv(sigma) * residual).sum(axis=1)
    log_f = q * np.log(2) - (p + q) / 2 * np.log(2 * np.pi) - np.linalg.slogdet(sigma)[1] / 2
    if np.isinf(nu):
        log_f, w, log_w = log_f - square / 2, np.ones(len(u)), np.zeros(len(u))
    else:
        shape, rate = (nu + p + q) / 2, (nu + square) / 2
        log_f += nu / 2 * np.log(nu / 2) - special.gammaln(nu / 2) + special.gammaln(shape)
        log_f = log_f - shape * np.log(rate)
        w, log_w = shape / rate, special.digamma(shape) - np.log(rate)
    log_density = special.logsumexp(log_f + log_weights)
    chance = np.exp(log_f + log_weights - log_density)
    weighted = chance * w
    return log_density, chance @ w, chance @ log_w, weighted @ u, u.T * weighted @ u, chance @ u


def log_joint(rows, mixture):
    """(n, g); a NaN cell is integrated out."""
    values = np.empty((len(rows), mixture.g))
    for (j, y), k in itertools.product(enumerate(rows), range(mixture.g)):
        seen = ~np.isnan(y)
        sigma = mixture.sigma[k][np.ix_(seen, seen)]
        law = mixture.mu[k][seen], sigma, mixture.delta[k][seen], mixture.nu[k]
        values[j, k] = np.log(mixture.weights[k]) + row_terms(y[seen], *law)[0]
    return values


def log_likelihood(rows, mixture):
    return special.logsumexp(log_joint(rows, mixture), axis=1).sum()


def e_step(rows, mixture):
    """ℓ, counts, tails and moments, as em_shared.sums defines them."""
    g, p, q = mixture.delta.shape
    likelihood, counts, tails = 0.0, np.zeros(g), np.zeros(g)
    moments = np.zeros((g, 1 + q + p, 1 + q + p))
    laws = list(zip(mixture.mu, mixture.sigma, mixture.delta, mixture.nu, strict=True))
    for y in rows:
        terms = [row_terms(y, *law) for law in laws]
        joint = np.log(mixture.weights) + [each[0] for each in terms]
        likelihood += special.logsumexp(joint)
        for k, (mu, sigma, delta, nu) in enumerate(laws):
            tau, (_, w, log_w, wu, wuu, _) = special.softmax(joint)[k], terms[k]
            z = np.linalg.solve(np.linalg.cholesky(sigma + delta @ delta.T), y - mu)
            first = np.concatenate([[w], wu, w * z])
            second = np.outer(first, first) / w
            second[1 : 1 + q, 1 : 1 + q] = wuu
            counts[k] += tau
            tails[k] += 0 if np.isinf(nu) else tau * nu * (w - log_w - 1)
            moments[k] += tau * second
    return likelihood, counts, tails, moments
