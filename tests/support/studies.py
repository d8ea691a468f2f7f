"""Simulated studies as one frame, with each row's sample in `s` and its population in `z`."""

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment


def study(seed, p=5, k=4, sizes=(2500,) * 6, shift=0.0, own=0.0, debris=None):
    """Odd samples are shifted in every column, and each population by `own` in its own direction.

    The first and the fourth sample lack a population each. Debris has z = -1.
    """
    rng = np.random.default_rng(seed)
    corners = rng.choice(2**p, k, replace=False)
    centres = 8.0 * (corners[:, None] >> np.arange(p) & 1)
    spreads, usual = rng.uniform(0.8, 1.1, (k, p)), rng.dirichlet(np.full(k, 2)) + 0.02
    moves = rng.normal(size=(k, p))
    moves *= own / np.linalg.norm(moves, axis=1, keepdims=True)
    moves += shift * rng.choice([-1, 1], p)
    frames = []
    for number, size in enumerate(sizes):
        shares = usual * rng.lognormal(0, 0.7, k)
        shares[number % k] *= number not in (0, 3)
        z = rng.choice(k, size, p=shares / shares.sum())
        rows = centres[z] + spreads[z] * rng.normal(size=(size, p)) + number % 2 * moves[z]
        shape = int(size * rng.uniform(0.03, 0.08)) * bool(debris), p
        junk = rng.uniform(-6, 14, shape) if debris == "strewn" else rng.normal(-8, 2, shape)
        frame = pd.DataFrame(np.r_[rows, junk]).add_prefix("m")
        frames.append(frame.assign(z=np.r_[z, np.full(len(junk), -1)], s=f"s{number}"))
    return pd.concat(frames, ignore_index=True)


def share_errors(frame, labels):
    """(samples, populations) found less true, and the true shares."""
    table = pd.crosstab(frame.z, labels).drop(-1, errors="ignore")
    populations, clusters = linear_sum_assignment(table.to_numpy(), maximize=True)
    assert len(populations) == len(table), "fewer clusters than populations"
    true = pd.crosstab(frame.s, frame.z, normalize="index")[table.index[populations]].to_numpy()
    found = pd.crosstab(frame.s, labels, normalize="index")[table.columns[clusters]].to_numpy()
    return found - true, true
