"""What the sweep needs of a mixture beyond its factors."""

import math

from em_shared import special
from em_shared.integral import MAX_EXACT_SKEW_RANK
from em_shared.kernels import layout
from em_shared.kernels.compiling import Vector, kernel, separate
from em_shared.kernels.layout import Terms
from em_shared.kernels.matrices import log_determinant, product, times
from em_shared.kernels.scratch import take
from em_shared.kernels.t_tail import TERMS, mills_coefficients
from em_shared.kernels.values import SIGMA_WHITENING, WHITENING, Factored

stirling_error = kernel(special.stirling_error)
log_t_peak = kernel(special.log_t_peak)
digamma_gap = kernel(special.digamma_gap)

# Beyond this V is 1 to within 1e-4, and its density cannot be told from rounding.
_LEAST_KAPPA = 1e-9
# E[U] grows without bound as nu + p falls to 1; below 2.5 it is given that of 2.5.
_LEAST_FREEDOM = 0.5


@kernel
def take_terms(work: Vector, mixture: Factored, unweighted: bool) -> tuple[Terms, Vector]:
    """With `unweighted`, the sweep's E[WU]/E[W] is E[U], and its other results are void."""
    g, p, q = mixture.delta.shape
    scalars, work = take(work, (g, layout.SCALARS))
    skew, work = take(work, (g, q, p))
    u_scale, work = take(work, (g, q))
    correlation, work = take(work, (g, q, q))
    precision, work = take(work, (g, q, q))
    tables, work = take(work, (g, 2, TERMS))
    terms = Terms(scalars, skew, u_scale, correlation, precision, tables)
    for k in range(g):
        nu, weight = mixture.nu[k], mixture.weights[k]
        log_scale = math.log(weight if weight > 1e-300 else 1e-300)  # a weight of 0 stays finite
        log_scale += log_determinant(mixture.factors[k, SIGMA_WHITENING])
        scalars[k, layout.LOG_SCALE] = log_scale + log_t_peak(nu, p)
        scalars[k, layout.INVERSE_NU] = 1.0 / nu
        scalars[k, layout.LOG_PEAK_RATIO] = math.log1p(p / nu)
        scalars[k, layout.MEAN_LOG_V] = -digamma_gap((nu + p) / 2)
        if q:
            _add_skewness(work, mixture, k, unweighted, terms)
    return terms, work


@separate
def _add_skewness(work: Vector, mixture: Factored, k: int, unweighted: bool, terms: Terms) -> None:
    (p, q), nu, scalars = mixture.delta.shape[1:], mixture.nu[k], terms.scalars[k]
    freedom, stretch = nu + p if 1.0 / (nu + p) > _LEAST_KAPPA else math.inf, 1.0
    if unweighted and freedom < math.inf:
        # Weighting by W adds 1 to the gamma shape a, so the integral is run at a - 1.
        freedom = freedom - 2.0 if freedom - 2.0 > _LEAST_FREEDOM else _LEAST_FREEDOM
        stretch = math.sqrt((nu + p) / freedom)
    scalars[layout.KAPPA] = 1.0 / freedom
    scalars[layout.T_PEAK] = math.exp(log_t_peak(freedom, 1))
    log_gamma_peak = 0.5 * math.log(freedom / (4.0 * math.pi)) - stirling_error(freedom / 2.0)
    scalars[layout.LOG_GAMMA_PEAK] = log_gamma_peak
    if q <= MAX_EXACT_SKEW_RANK:
        mills_coefficients(work, scalars[layout.KAPPA], scalars[layout.T_PEAK], terms.tables[k])

    latent, strength, skew = mixture.latent[k], mixture.strength[k], terms.skew[k]
    spread, precision, scale = terms.correlation[k], terms.precision[k], terms.u_scale[k]
    product(0.0, spread, 1.0, latent.T, latent)
    product(0.0, precision, 1.0, strength.T, strength)
    directions, work = take(work, (p, q))
    if mixture.sigma.shape[2] == p:
        times(mixture.factors[k, WHITENING], mixture.delta[k], directions)
    else:  # Ω⁻¹Δ = Σ⁻¹ΔΛ
        product(0.0, directions, 1.0, strength, spread)
        times(mixture.factors[k, SIGMA_WHITENING], directions, directions)
    log_shrinkage = log_determinant(latent)
    scalars[layout.LOG_SCALE] += q * math.log(2.0) + log_shrinkage
    scalars[layout.ENTROPY_BOUND] = log_t_peak(freedom, q) + q - log_shrinkage
    for i in range(q):
        precision[i, i] += 1.0
        scalars[layout.ENTROPY_BOUND] -= 0.5 * math.log(precision[i, i])
        scale[i] = math.sqrt(spread[i, i])
        for j in range(p):
            skew[i, j] = directions[j, i] / (scale[i] * stretch)
    for i in range(q):
        for j in range(q):
            spread[i, j] /= scale[i] * scale[j]
            precision[i, j] *= scale[i] * scale[j]
    for i in range(q):
        scale[i] *= stretch
