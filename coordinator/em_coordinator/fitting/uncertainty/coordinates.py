"""Free coordinates for the mixtures near a given one that obey its constraints.

The given mixture is their origin. One unit moves a component by about its own spread, whatever the
units of the data, so one step suits every finite difference and one threshold every curvature.

Every form of sigma is B B', with B = frame · turn · diag(scales). The logs of the scales are a
volume and the contrasts of a shape. The turn is a rotation where the form has axes, and is unit
lower triangular where the shape and the orientation go together. A part that the form shares has
one set of coordinates for all components.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import helmert

from em_shared.arrays import Array, Flags, Integers, diagonal_matrices, diagonals, symmetrised
from em_shared.families import Constraints, Parameter, Skew
from em_shared.mixture import Mixture

if TYPE_CHECKING:
    from em_shared.steps.acceleration import Slopes

_HELD = -1  # the index of what has no coordinate; it reads a 0 at the end of the point


class Coordinates:
    def __init__(self, origin: Mixture, constraints: Constraints, holds_nu: Flags) -> None:
        (g, p, q), frees, form = origin.shape, constraints.frees, constraints.form
        self.origin, self.size = origin, 0
        self._is_diagonal, self._frees_sigma = form.is_diagonal, frees(Parameter.SIGMA)
        self._has_axes = not form.is_diagonal and form.letters[1] != form.letters[2]
        self._has_diagonal_skew = constraints.family.skew is Skew.DIAGONAL
        self._below = np.tril_indices(0 if form.is_diagonal else p, -1)
        self._contrasts = helmert(p)

        is_lighter = np.arange(g) != origin.weights.argmax()
        skews = np.eye(p, dtype=bool) if self._has_diagonal_skew else np.ones((p, q), dtype=bool)
        volume, shape, orientation = tuple(form.letters if self._frees_sigma else "III")
        self._weights = self._own(is_lighter & frees(Parameter.WEIGHT))
        self._mu = self._own(np.full((g, p), frees(Parameter.MU)))
        self._delta = self._own(np.full((g, p, q), frees(Parameter.DELTA)) & skews)
        self._nu = self._own(~holds_nu & frees(Parameter.NU))
        self._volume = self._by_letter(volume, 1)
        self._shape = self._by_letter(shape, p - 1)
        self._turn = self._by_letter(orientation, len(self._below[0]))

        # A diagonal delta moves one column at a time, so its unit is that of a column given all.
        self._spread = np.sqrt(origin.omega_diagonal) if origin.is_compact else origin.omega_root
        self._skew_spread = self._spread
        if self._has_diagonal_skew:
            self._skew_spread = 1 / np.linalg.norm(origin.whitening, axis=1)
        self._nu_units = np.maximum(1 / origin.nu, 1)
        self._turn_units = np.ones(self._turn.shape)
        if form.is_diagonal or not self._frees_sigma:
            self._frame, self._scales = np.ones((g, p)), np.sqrt(origin.sigma_diagonal)
        elif self._has_axes:
            self._frame, self._scales = _axes_of(origin.sigma, orientation == "E")
            ratios = self._scales[:, self._below[0]] / self._scales[:, self._below[1]]
            gaps = np.maximum(np.abs(ratios - 1 / ratios), 1)  # how far a radian moves the rows
            self._turn_units /= gaps.max(axis=0) if orientation == "E" else gaps
        else:
            self._frame, self._scales = origin.sigma_root, np.ones((g, p))

    def _own(self, is_free: Flags) -> Integers:
        indices = np.full(is_free.shape, _HELD)
        indices[is_free] = self.size + np.arange(count := int(is_free.sum()))
        self.size += count
        return indices

    def _by_letter(self, letter: str, count: int) -> Integers:
        g = self.origin.g
        indices = self._own(np.full((g if letter == "V" else 1, count), letter != "I"))
        return np.broadcast_to(indices, (g, count))

    def total(self, of_components: Array) -> Array:
        """(size,) for each coordinate, the sum over the components that it moves."""
        parts = self._parts
        return self._gathered(*(np.broadcast_to(of_components, i.T.shape).T for i in parts))

    def is_location(self) -> Flags:
        """(size,) whether it belongs to mu or delta."""
        flags = np.zeros(self.size + 1, dtype=bool)
        flags[self._mu] = flags[self._delta] = True
        return flags[:-1]

    def angles(self, point: Array) -> Array:
        """(g, pairs) in radians: how far these coordinates turn the axes. 0 if there are none."""
        return np.asarray(np.append(point, 0)[self._turn] * self._turn_units * self._has_axes)

    def mixture_at(self, point: Array) -> Mixture:
        origin, point = self.origin, np.append(point, 0)
        weights, sigma = origin.weights * np.exp(point[self._weights]), origin.sigma
        if self._frees_sigma and self._is_diagonal:
            sigma = self._scales_at(point) ** 2
            sigma = sigma if origin.is_compact else diagonal_matrices(sigma)
        elif self._frees_sigma:
            root = self._frame @ self._turn_at(point)[0] * self._scales_at(point)[:, None]
            sigma = symmetrised(root @ root.mT)
        moves = point[self._nu] * self._nu_units
        return Mixture(
            weights / weights.sum(),
            origin.mu + _times(self._spread, point[self._mu][:, :, None])[:, :, 0],
            sigma,
            origin.delta + _times(self._skew_spread, point[self._delta]),
            origin.nu / (1 + moves * np.where(moves == 0, 0, origin.nu)),
        )

    def gradient(self, point: Array, mixture: Mixture, slopes: "Slopes") -> Array:
        """(size,) by the chain rule, from the slopes of the mixture at this point."""
        logs, turns = self._of_sigma(np.append(point, 0), mixture, slopes.sigma_root)
        return self._gathered(
            slopes.log_weights,
            _times(_transposed(self._spread), slopes.mu[:, :, None])[:, :, 0],
            _times(_transposed(self._skew_spread), slopes.delta),
            slopes.inverse_nu * self._nu_units,
            logs.sum(axis=1, keepdims=True),
            logs @ self._contrasts.T,
            turns,
        )

    def _of_sigma(self, point: Array, mixture: Mixture, of_root: Array) -> tuple[Array, Array]:
        """The slopes of the logs of the scales, and of the coordinates of the turn."""
        if self._is_diagonal or not self._frees_sigma:
            of_scales = of_root if mixture.is_compact else diagonals(of_root)
            return of_scales * np.sqrt(mixture.sigma_diagonal), np.zeros(self._turn.shape)
        # With G = ∂ℓ/∂Σ, the slopes of the Cholesky factor L give the lower half of 2 L'GL.
        half = np.tril(mixture.sigma_root.mT @ of_root)
        whitened, whitening = half + np.tril(half, -1).mT, mixture.sigma_whitening
        (turn, left), scales = self._turn_at(point), self._scales_at(point)[:, None]
        frame = whitening @ self._frame
        of_turn = frame.mT @ whitened @ frame @ turn * scales**2
        logs = diagonals(turn.mT @ of_turn)
        if self._has_axes:
            of_turn = left.mT @ of_turn @ left.mT
            of_turn = of_turn - of_turn.mT
        return logs, of_turn[:, *self._below] * self._turn_units

    def _scales_at(self, point: Array) -> Array:
        logs = point[self._volume] + point[self._shape] @ self._contrasts
        return np.asarray(self._scales * np.exp(logs))

    def _turn_at(self, point: Array) -> tuple[Array, Array]:
        """A rotation is Cayley's: 2A - I with A = (I - K/2)⁻¹, so it changes by A dK A. Also A."""
        identity, lower = np.eye(self.origin.p), np.zeros(self.origin.sigma.shape)
        lower[:, *self._below] = point[self._turn] * self._turn_units
        if not self._has_axes:
            return identity + lower, identity
        inverse = np.linalg.inv(identity - (lower - lower.mT) / 2).astype(np.float64)
        return 2 * inverse - identity, inverse

    @property
    def _parts(self) -> tuple[Integers, ...]:
        return self._weights, self._mu, self._delta, self._nu, self._volume, self._shape, self._turn

    def _gathered(self, *values: Array) -> Array:
        totals = np.zeros(self.size + 1)
        for indices, each in zip(self._parts, values, strict=True):
            np.add.at(totals, indices, each)
        return totals[:-1]


def _axes_of(sigma: Array, is_shared: bool) -> tuple[Array, Array]:
    """(g, p, p) as columns, and (g, p) the spread along each."""
    if is_shared:  # Any sum of the sigmas has their axes, and unequal terms part its values.
        terms = np.sqrt(2 + np.arange(len(sigma))) / diagonals(sigma).sum(axis=1)
        axes = np.broadcast_to(np.linalg.eigh(np.tensordot(terms, sigma, 1))[1], sigma.shape)
    else:
        axes = np.linalg.eigh(sigma)[1]
    return axes, np.sqrt(diagonals(axes.mT @ sigma @ axes))


def _times(matrices: Array, columns: Array) -> Array:
    """The matrices may be given by their diagonals."""
    return matrices @ columns if matrices.ndim == 3 else matrices[:, :, None] * columns


def _transposed(matrices: Array) -> Array:
    return matrices.mT if matrices.ndim == 3 else matrices
