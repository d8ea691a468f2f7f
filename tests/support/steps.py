"""The steps on one block of rows, and mixtures of any form of sigma."""

from dataclasses import replace

import numpy as np

from em_shared.block import Block, Piece
from em_shared.integral import Lattice
from em_shared.steps.jobs import EStep
from em_shared.steps.m_step import m_step, with_pooled


def sums_of(mixture, rows, points=128):
    return EStep(mixture, Lattice(points), len(rows))(Piece(Block(rows)))


def updated(mixture, sums, constraints):
    return m_step(mixture, sums, with_pooled(constraints, mixture, sums), sums.total_count)


def of_form(mixture, form, seed=0):
    """With new, full sigmas that have this form and no narrower one."""
    (g, p, _), rng = mixture.shape, np.random.default_rng(seed)
    parts = (
        (rng.uniform(0.6, 1.6, g), 1.0),
        (np.sort(rng.uniform(0.3, 3, (g, p))), np.ones(p)),
        (np.linalg.qr(rng.standard_normal((g, p, p)))[0], np.eye(p)),
    )
    volume, shape, axes = (
        np.broadcast_to({"I": identity, "E": own[0], "V": own}[letter], own.shape)
        for letter, (own, identity) in zip(form.letters, parts, strict=True)
    )
    spectra = volume[:, None] * shape / shape.prod(axis=1, keepdims=True) ** (1 / p)
    sigma = axes * spectra[:, None] @ axes.mT
    return replace(mixture, sigma=(sigma + sigma.mT) / 2)
