"""Finding roughly how far a sample is shifted, whichever of the populations it has, in any shares.

Means and quantiles move with the shares, and EM finds only a shift of under half the way between
two populations. So each dense place of the sample is tried on each population, and the shift that
explains most populations wins. Rows that fit none, such as debris, have no say.
"""

import math

import numpy as np

from em_shared.arrays import Array, Integers, evenly_by_weight
from em_shared.block import Block
from em_shared.mixture import Mixture

REGISTERED_ROWS = 1000
_TRIAL_ROWS, _PLACES, _FINALISTS, _STEPS = 200, 8, 5, 12
_FARTHEST = 6.0  # a shift in any column, in units of the populations' usual spread
_FOREIGN = 6.0  # standard deviations of χ², beyond which a row is of no population
_TELLING_SHARE = 0.005  # of the rows; a population with more adds only by its logarithm
_FEW_ROWS = 4  # of a population show half of its departure
# A departure is at most so many of the population's own spreads, and this share of the way to
# another. Otherwise an absent population would move over and take that one's rows.
_LARGEST_DEPARTURE, _LARGEST_WAY = 3.0, 1 / 3
_COST = 0.004  # of a shift's squared length: of two that explain as much, the shorter wins


def register(outline: Mixture, draw: Block) -> tuple[Array, Array]:
    """The rows' (p,) shift from the outline's normal components, and each one's departure."""
    from em_shared.steps.k_means import Points, k_means

    rows = _complete(draw, outline)
    spread = np.sqrt(np.median(outline.sigma_diagonal, axis=0))
    cells = k_means(Points(rows / spread), min(_PLACES, len(rows)), np.random.default_rng(0))
    places = np.array([np.median(rows[cells == k], axis=0) for k in np.unique(cells)])
    trials = (places[:, None] - outline.mu).reshape(-1, outline.p)
    trials = trials[np.abs(trials / spread).max(axis=1) <= _FARTHEST]
    few = _Match(outline, rows[:: max(len(rows) // _TRIAL_ROWS, 1)], spread)
    trials = trials[np.argsort([-few.merit(each) for each in trials], kind="stable")]
    finalists = [np.zeros(outline.p)]
    for trial in trials:
        is_new = all(np.abs((trial - other) / spread).max() > 1 for other in finalists)
        finalists += [trial] * (is_new and len(finalists) <= _FINALISTS)
    match = _Match(outline, rows, spread)
    shift = match.settled(max(map(few.settled, finalists), key=match.merit))
    members = match.members(shift)
    offsets = members @ (rows - shift) - members.sum(axis=1, keepdims=True) * outline.mu
    return shift, within_reach(outline, offsets / (members.sum(axis=1, keepdims=True) + _FEW_ROWS))


def within_reach(outline: Mixture, departures: Array) -> Array:
    """Each population's departure, shortened if it goes too far."""
    distances = np.linalg.norm((outline.mu - outline.mu[:, None]) @ outline.whitening.mT, axis=2)
    np.fill_diagonal(distances, np.inf)
    reach = np.clip(_LARGEST_WAY * distances.min(axis=1), 1e-9, _LARGEST_DEPARTURE)
    return np.asarray(
        departures * (reach / np.maximum(lengths(outline, departures), reach))[:, None]
    )


def lengths(outline: Mixture, departures: Array) -> Array:
    """In units of each population's own spread."""
    return np.asarray(np.linalg.norm(outline.whitening @ departures[:, :, None], axis=(1, 2)))


def _complete(draw: Block, outline: Mixture) -> Array:
    """A hole is filled in only if few rows have none."""
    weights = np.ones(len(draw)) if draw.weights is None else draw.weights
    is_whole = ~np.isnan(draw.rows).any(axis=1)
    if weights[is_whole].sum() > 0.1 * weights.sum():
        weights = weights * is_whole
    rows = draw.rows[
        evenly_by_weight(weights, min(int(np.count_nonzero(weights)), REGISTERED_ROWS))
    ]
    if (holes := np.isnan(rows)).any():
        gaps = (rows[:, None] - outline.mu) ** 2 / outline.sigma_diagonal
        rows = np.where(holes, outline.mu[np.nansum(gaps, axis=2).argmin(axis=1)], rows)
    return np.asarray(np.clip(rows, -1e15, 1e15))


class _Match:
    """How some rows lie on the populations. Their weights play no part, since those differ."""

    def __init__(self, outline: Mixture, rows: Array, spread: Array) -> None:
        self._whitening, self._spread = outline.whitening, spread
        self._z = (rows - outline.mu[:, None]) @ outline.whitening.mT  # (populations, n, p)
        peaks = np.log(np.diagonal(outline.whitening, axis1=1, axis2=2)).sum(axis=1)
        self._usual_gain = _FOREIGN * math.sqrt(2 * outline.p) / 2
        floor = np.median(peaks) - outline.p / 2 - self._usual_gain
        self._unshifted = (peaks - floor)[:, None] - (self._z**2).sum(axis=2) / 2

    def merit(self, shift: Array) -> float:
        gains, nearest = self._gains(shift)
        shares = np.bincount(nearest, np.minimum(gains / self._usual_gain, 1)) / len(gains)
        cost = _COST * ((shift / self._spread) ** 2).sum()
        return float(np.log1p(shares / _TELLING_SHARE).sum() - cost)

    def settled(self, shift: Array) -> Array:
        """Least squares for the rows that are of some population, until those stay the same."""
        whitening = self._whitening
        for _ in range(_STEPS):
            if not (members := self.members(shift)).any():
                break
            totals = members[:, None] @ self._z
            precision = np.tensordot(members.sum(axis=1), whitening.mT @ whitening, 1)
            last, shift = shift, np.linalg.solve(precision, (totals @ whitening).sum(axis=0)[0])
            if (last == shift).all():
                break
        return shift

    def members(self, shift: Array) -> Array:
        """(populations, n) 1 where the row is of that population."""
        gains, nearest = self._gains(shift)
        return np.asarray((nearest == np.arange(len(self._z))[:, None]) & (gains > 0), np.float64)

    def _gains(self, shift: Array) -> tuple[Array, Integers]:
        """Each row's log-density above the floor, and the population that gives it."""
        moved = (self._whitening @ shift)[:, :, None]
        gains = self._unshifted + (self._z @ moved)[:, :, 0] - (moved**2).sum(axis=1) / 2
        return np.maximum(gains.max(axis=0), 0), gains.argmax(axis=0)
