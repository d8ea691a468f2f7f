"""From a mixture to the arguments of the kernel."""

import math
import threading
from functools import lru_cache
from typing import Any

import numpy as np

from em_shared.arrays import Array, cholesky, diagonals, lower_inverse
from em_shared.integral import MAX_EXACT_SKEW_RANK
from em_shared.kernels import edges, layout, orthant_cone, orthant_line, orthant_sampled
from em_shared.kernels.gram import GRAM_ROWS, WHITEN_ROWS
from em_shared.kernels.lanes import LANES
from em_shared.kernels.layout import Terms, Tile, padded, scratch
from em_shared.kernels.sweep import Symmetric
from em_shared.kernels.t_tail import mills_coefficients
from em_shared.mixture import Mixture
from em_shared.special import digamma_gap, log_t_peak, stirling_error

# Not a power of two, which would map every row of a tile to the same few cache sets.
_TILE_ROWS = 240
_TILE_BYTES = 8 << 20
# Beyond this V is 1 to within 1e-4, and its density cannot be told from rounding.
_LEAST_KAPPA = 1e-9
# E[U] grows without bound as nu + p falls to 1; below 2.5 it is given that of 2.5.
_LEAST_FREEDOM = 0.5


class Prepared:
    """What every block needs of one mixture, or of a stack of its marginals."""

    def __init__(self, stack: Mixture, whole: Mixture, unweighted: bool = False) -> None:
        """With `unweighted`, the kernel's E[WU]/E[W] is E[U], and its other results are void.

        Weighting by W adds 1 to the gamma shape a, so the integral is run at a - 1.
        """
        g, p, q = whole.g, stack.p, stack.q
        whitening = np.zeros((stack.g, padded(p, WHITEN_ROWS), p))
        whitening[:, :p] = stack.whitening
        scalars = np.array([_scalars(nu, p, q, unweighted) for nu in whole.nu.tolist()])
        if 0 < q <= MAX_EXACT_SKEW_RANK:
            self._tables = mills_coefficients(scalars[:, layout.KAPPA], scalars[:, layout.T_PEAK])
        if stack.g > g:
            scalars = np.tile(scalars, (stack.g // g, 1))
        # A weight of 0 is given a finite log.
        scalars[:, layout.LOG_SCALE] += np.log(np.maximum(stack.weights, 1e-300))
        scalars[:, layout.LOG_SCALE] += np.log(diagonals(stack.whitening)).sum(axis=1)
        skew, u_scale, *matrices = _skew_terms(stack, scalars) if q else _no_skew(stack.g, p)
        if unweighted:
            kappa = scalars[:, layout.KAPPA, None]
            stretch = np.sqrt(
                np.where(kappa > 0, kappa * np.minimum(stack.nu[:, None] + p, 1e300), 1)
            )
            skew, u_scale = skew / stretch[..., None], u_scale * stretch
        parts = np.array(stack.mu), whitening, scalars, skew, u_scale, *matrices
        arrays = [np.ascontiguousarray(part, np.float64) for part in parts]
        self._terms = [Terms._make(a[i : i + g] for a in arrays) for i in range(0, stack.g, g)]
        self._shape = g, whole.p, q

    def for_this_thread(self, pattern: int, points: int) -> tuple[str, Any, Terms, Tile]:
        """The name of the kernel's variant and its arguments, with this thread's scratch."""
        q, terms = self._shape[2], self._terms[pattern]
        tile, extra = _THREAD.scratch(*self._shape)
        if q == 0:
            return "symmetric families", Symmetric(), terms, tile
        if q > MAX_EXACT_SKEW_RANK:
            return "q >= 4", orthant_sampled.Sampled(points, *extra), terms, tile
        kind: Any = (orthant_line.Line, orthant_cone.Wedge, orthant_cone.Cone)[q - 1]
        return f"q = {q}", kind(self._tables, *extra), terms, tile


def _scalars(nu: float, p: int, q: int, unweighted: bool) -> list[float]:
    freedom = nu + p if 1 / (nu + p) > _LEAST_KAPPA else math.inf
    if unweighted:
        freedom = max(freedom - 2, _LEAST_FREEDOM)
    a = freedom / 2
    row = [0.0] * layout.SCALARS
    row[layout.LOG_SCALE] = q * math.log(2) + log_t_peak(nu, p)
    row[layout.INVERSE_NU] = 1 / nu
    row[layout.KAPPA] = 1 / freedom
    row[layout.LOG_PEAK_RATIO] = math.log1p(p / nu)
    row[layout.MEAN_LOG_V] = -digamma_gap((nu + p) / 2)
    if q:
        row[layout.T_PEAK] = math.exp(log_t_peak(freedom, 1))
        row[layout.LOG_GAMMA_PEAK] = 0.5 * math.log(a / (2 * math.pi)) - stirling_error(a)
        row[layout.ENTROPY_BOUND] = log_t_peak(freedom, q) + q
    return row


def _no_skew(g: int, p: int) -> tuple[Array, Array, Array, Array]:
    return np.empty((g, 0, p)), np.empty((g, 0)), np.empty((g, 0, 0)), np.empty((g, 0, 0))


def _skew_terms(mixture: Mixture, scalars: Array) -> tuple[Array, Array, Array, Array]:
    # Λ = (I + Δ'Σ⁻¹Δ)⁻¹. The other form, I - Δ'Ω⁻¹Δ, cancels when the skewness is strong.
    strength = mixture.sigma_whitening @ mixture.delta
    information = strength.mT @ strength + np.eye(mixture.q)
    inverse_root = lower_inverse(cholesky(information))
    spread = inverse_root.mT @ inverse_root
    scale = np.sqrt(diagonals(spread))
    outer = scale[:, :, None] * scale[:, None, :]
    ratio = diagonals(inverse_root) ** 2 * diagonals(information)
    scalars[:, layout.ENTROPY_BOUND] -= 0.5 * np.log(ratio).sum(axis=1)
    skew = (mixture.whitening @ mixture.delta).mT / scale[:, :, None]
    return skew, scale, spread / outer, information * outer


def _allocate(g: int, p: int, q: int) -> tuple[Tile, tuple[Any, ...]]:
    x_rows = max(padded(1 + q + p, GRAM_ROWS), 1 + q + padded(p, WHITEN_ROWS))
    triangle = q * (q + 1) // 2
    fitting = _TILE_BYTES // (8 * g * (x_rows + triangle + layout.STATE_ROWS))
    rows = min(_TILE_ROWS, padded(max(fitting, 1), 16))
    tile = Tile(
        scratch(p, rows),
        scratch(g, x_rows, rows),
        scratch(g, triangle, rows),
        scratch(g, layout.STATE_ROWS, rows),
        scratch(rows),
        np.zeros(rows, dtype=np.int64),
    )
    if q > MAX_EXACT_SKEW_RANK:
        return tile, orthant_sampled.allocate(q)
    if q > 1:
        return tile, (edges.allocate(q, rows), scratch(orthant_cone.SUM_ROWS, LANES))
    return tile, ()


class _PerThread(threading.local):
    def __init__(self) -> None:
        # A few shapes, since a worker serves several fits.
        self.scratch = lru_cache(maxsize=8)(_allocate)


_THREAD = _PerThread()
