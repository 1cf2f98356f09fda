"""The noise distributions of `statistics/noise.py`, one observation at a time, for the compiled passes."""

import math

from dynfit.core.native.jit import inner

NORMAL, LOGNORMAL, STUDENT_T, POISSON, NEGATIVE_BINOMIAL = range(5)
FAMILIES = {
    "normal": NORMAL,
    "lognormal": LOGNORMAL,
    "student_t": STUDENT_T,
    "poisson": POISSON,
    "negative_binomial": NEGATIVE_BINOMIAL,
}
_LOG_ROOT_TAU = 0.5 * math.log(math.tau)

# The negative log density; its slope and curvature by the mean; the same by the spread; the residual; and the
# residual's square on a scale on which it averages 1.
Terms = tuple[float, float, float, float, float, float, float]


@inner
def terms_of(family: int, y: float, mean: float, spread: float, dof: float, limit: float) -> Terms:
    """The cost is not finite where the noise cannot produce `y`. A censored value has a residual of NaN."""
    if not spread > 0.0:
        return math.nan, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    if family >= POISSON:
        return _count_terms(family, y, mean, spread)
    censored, y, slope, constant = y <= limit, max(y, limit), 1.0, 0.0
    if family == LOGNORMAL:
        if censored and mean <= 0.0:
            return 0.0, 0.0, 0.0, 0.0, 0.0, math.nan, 0.0
        y, mean, slope = math.log(y), math.log(mean), 1.0 / mean
        constant = y
    z, slope = (mean - y) / spread, slope / spread
    if censored:
        # Far out the tail underflows, and its asymptotic form takes over.
        log_density = -0.5 * z * z - _LOG_ROOT_TAU
        log_tail = math.log(0.5 * math.erfc(z / math.sqrt(2.0))) if z < 30.0 else log_density - math.log(z + 1.0 / z)
        hazard = math.exp(log_density - log_tail)
        curvature = min(max(hazard * (hazard - z), 0.0), 1.0)
        return -log_tail, hazard * slope, curvature * slope * slope, -hazard * z / spread, 0.0, math.nan, 0.0
    weight, cost = 1.0, 0.5 * z * z + _LOG_ROOT_TAU
    if family == STUDENT_T:
        weight = (dof + 1.0) / (dof + z * z)
        constant = math.lgamma(0.5 * dof) - math.lgamma(0.5 * dof + 0.5) + 0.5 * math.log(dof * math.pi)
        cost = 0.5 * (dof + 1.0) * math.log1p(z * z / dof)
    square = weight * z * z
    cost += constant + math.log(spread)
    return cost, weight * z * slope, weight * slope * slope, (1.0 - square) / spread, 2.0 / spread**2, mean - y, square


@inner
def _count_terms(family: int, y: float, mean: float, dispersion: float) -> Terms:
    """A dispersion is held while the path is sought, so it needs no slope."""
    if not mean > (0.0 if y > 0.0 else -1e-6):
        return math.nan, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    mean = max(mean, 1e-100)
    cost, variance = math.lgamma(y + 1.0) - y * math.log(mean), mean
    if family == POISSON:
        cost += mean
    else:
        variance += mean * mean / dispersion
        cost += math.lgamma(dispersion) - math.lgamma(y + dispersion) + y * math.log(dispersion)
        cost += (y + dispersion) * math.log1p(mean / dispersion)
    return cost, (mean - y) / variance, 1.0 / max(variance, 1e-6), 0.0, 0.0, mean - y, (mean - y) ** 2 / variance
