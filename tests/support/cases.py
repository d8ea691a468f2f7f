"""Mixtures, rows and fits for tests."""

import csv
from dataclasses import replace

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.rows import HeldRows
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.search import run_search
from em_coordinator.fitting.settings import Settings
from em_coordinator.reading.examples import EXAMPLES
from em_shared.arrays import symmetrised
from em_shared.block import Block
from em_shared.families import FAMILIES, Skew
from em_shared.forms import FORMS
from em_shared.mixture import Mixture


def random_mixture(family, g=2, p=2, q=None, seed=0, gap=4.0, skew=1.5, nu=6.5):
    family, rng = FAMILIES[family], np.random.default_rng(seed)
    q = family.skew_rank(p, q)
    roots = np.eye(p) + 0.25 * rng.standard_normal((g, p, p)) / np.sqrt(p)
    delta = skew * (np.eye(p, q) + 0.4 * rng.standard_normal((g, p, q)))
    delta *= rng.choice([-1, 1], (g, 1, q))
    if family.skew is Skew.DIAGONAL:
        delta *= np.eye(p)
    weights = np.linspace(2, 1, g)
    mu = gap * np.arange(g)[:, None] + rng.standard_normal((g, p))
    nus = np.full(g, family.nu) if family.nu else nu + np.arange(g, dtype=float)
    return Mixture(weights / weights.sum(), mu, symmetrised(roots @ roots.mT), delta, nus)


def simulate(mixture, n, seed=0):
    """Rows and their components, straight from the model's definition."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(mixture.g, n, p=mixture.weights)
    nu = np.minimum(mixture.nu[labels], 1e30)[:, None]
    u = np.abs(rng.standard_normal((n, mixture.q, 1)))
    noise = np.linalg.cholesky(mixture.sigma)[labels] @ rng.standard_normal((n, mixture.p, 1))
    offsets = (mixture.delta[labels] @ u + noise)[:, :, 0] / np.sqrt(rng.gamma(nu / 2, 2 / nu))
    return mixture.mu[labels] + offsets, labels


def with_holes(rows, share=0.2, seed=0):
    holes = np.random.default_rng(seed).random(rows.shape) < share
    holes[holes.all(axis=1), 0] = False
    return np.where(holes, np.nan, rows)


def bundled(name, columns=None):
    with EXAMPLES[name].path.open() as file:
        records = list(csv.DictReader(file))
    columns = columns or [c for c in records[0] if c not in ("sex", "sport", "Species")]
    return np.array([[float(record[c]) for c in columns] for record in records])


def dataset_of(data, init_labels=None):
    """From an array or a Block, with columns x1, x2, …"""
    block = data if isinstance(data, Block) else Block(np.ascontiguousarray(data))
    columns = tuple(f"x{j + 1}" for j in range(block.rows.shape[1]))
    partition = None if init_labels is None else HeldRows(replace(block, labels=init_labels))
    return Dataset(columns, HeldRows(block), partition)


def single(g, family, form="full", q=None, **options):
    """The Settings of one model."""
    return Settings((g,), (FAMILIES[family],), (FORMS[form],), () if q is None else (q,), **options)


def searched(data, settings, executor=None, init_labels=None):
    dataset = dataset_of(data, init_labels)
    if executor is not None:
        return run_search(dataset, settings, executor)
    with ThreadExecutor(1) as thread:
        return run_search(dataset, settings, thread)


def fitted(data, g, family, executor=None, init_labels=None, **options):
    return searched(data, single(g, family, **options), executor, init_labels).best


def clusters(fit):
    return np.concatenate([each.posterior.argmax(axis=1) for each in fit.scored])


def assert_same_bits(one, other):
    for a, b in zip(one.arrays, other.arrays, strict=True):
        np.testing.assert_array_equal(a, b)
