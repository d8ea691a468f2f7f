"""The orthant stage for q = 1, in closed form."""

from em_shared.kernels.compiling import separate
from em_shared.kernels.elementary import decay, exp, log
from em_shared.kernels.lanes import LANES, absolute, load, maximum, minimum, sqrt, store, where
from em_shared.kernels.layout import DRIFT, KAPPA, LOG_JOINT, MEAN_V, T_PEAK, Terms, Tile
from em_shared.kernels.t_tail import mills


@separate
def integrate_line(terms: Terms, tile: Tile, k: int, width: int) -> None:
    x, state, spread, table = tile.x[k], tile.state[k], tile.spread[k], terms.tables[k]
    kappa, peak = terms.scalars[k, KAPPA], terms.scalars[k, T_PEAK]
    for at in range(0, width, LANES):
        h = load(x, (1, at))
        log_u, drop = decay(h * h, kappa)
        root_u = sqrt(1.0 + kappa * h * h)
        factor, slope = mills(absolute(h), root_u, kappa, table)
        # In the short tail, everything is taken relative to the power S = exp(-drop).
        short = h < 0.0
        power = where(short, 1.0, exp(-drop))
        mass = where(short, factor, 1.0 - power * factor)
        scaled = power / (mass * root_u)
        gradient = peak * scaled
        mean_v = 1.0 + kappa * h * gradient
        step = gradient / mean_v
        log_p = log(mass) - where(short, drop, 0.0)
        drift = (slope - log_u * factor) * scaled * root_u
        store(state, (LOG_JOINT, at), load(state, (LOG_JOINT, at)) + log_p)
        store(state, (MEAN_V, at), mean_v)
        store(state, (DRIFT, at), where(short, drift, -drift))
        store(x, (1, at), maximum(h + step, 0.0))
        variance = maximum(1.0 - gradient * (h + step), 0.0)
        store(spread, (0, at), variance if kappa > 0.0 else minimum(variance, 1.0))
