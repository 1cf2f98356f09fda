"""From a mode to a sample that can be trusted, or to the Laplace result where there is none."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from dynfit.core.analysis.uncertainty import Uncertainty, sampled_uncertainty
from dynfit.core.estimators.implicit.locate import Locator
from dynfit.core.estimators.implicit.marginal import Mode
from dynfit.core.estimators.implicit.sampling import WIDE, Draws, Mixture, Sampler, effective_size, normalised
from dynfit.core.estimators.implicit.unknowns import Gaussian, Unknowns
from dynfit.core.native.struct import Floats
from dynfit.core.spec.result import ResultWarning

# With a smaller effective sample the ends of a 95% interval rest on less than one particle each.
FEWEST_EFFECTIVE = 40
_GOOD_SHARE, _MOST_ROUNDS, _ROUNDS_WORK = 0.3, 6, 1e10
# What an answer rests on.
PARTICLES, LAPLACE_PATH, LAPLACE = "particles", "laplace_path", "laplace"


class Sample(NamedTuple):
    """`weights` go with the `basis`. For the Laplace result they are equal, and serve only to describe the states."""

    mode: Mode
    draws: Draws
    weights: Floats
    basis: str
    effective: float


def take_sample(sampler: Sampler, locator: Locator, mode: Mode) -> Sample:
    posterior, settings = sampler.posterior, locator.settings
    count, printed = settings.particles, settings.as_published
    wanted = max(_GOOD_SHARE * count, min(2 * FEWEST_EFFECTIVE, 0.8 * count))
    # With a long tail, a proposal is always fitted.
    long_tails = not printed and (np.linalg.norm(mode.laplace.root, axis=1)[posterior.prior.long_tailed] > WIDE).any()
    if not posterior.unknowns.noise.any():
        if not long_tails:
            draws = sampler.around(mode, count)
            if printed or effective_size(draws.log_weights) >= max(wanted, FEWEST_EFFECTIVE):
                return _judged(sampler, mode, draws, printed)
        if mode.path.dimension:
            marginal = locator.marginal(posterior, mode)
            mode = marginal if marginal.stop.converged else mode
            posterior.factorise(posterior.joint, mode.path)
    budget, mixture = posterior.workshop.work + _ROUNDS_WORK, Mixture(sampler, mode, count)
    for number in range(0 if printed or count < FEWEST_EFFECTIVE else _MOST_ROUNDS - 1):
        effective, smooth = map(effective_size, (mixture.draws.log_weights, mixture.draws.laplace_weights))
        # Where the paths are what spoils the weights, no better proposal for the unknowns will help.
        enough = smooth >= 2 * wanted and (effective >= wanted or smooth >= 8 * effective)
        if (enough and (mixture.adapted or not (number or long_tails))) or posterior.workshop.work > budget:
            break
        mixture.extend()
    return _judged(sampler, mode, mixture.draws, printed)


def _judged(sampler: Sampler, mode: Mode, draws: Draws, printed: bool) -> Sample:
    effective = effective_size(draws.log_weights)
    if effective >= FEWEST_EFFECTIVE or (printed and effective > 0):
        return Sample(mode, draws, normalised(draws.log_weights), PARTICLES, effective)
    if effective_size(draws.laplace_weights) >= FEWEST_EFFECTIVE:
        return Sample(mode, draws, normalised(draws.laplace_weights), LAPLACE_PATH, effective)
    draws = laplace_draws(sampler, mode)
    return Sample(mode, draws, normalised(np.where(np.isfinite(draws.log_weights), 0, -math.inf)), LAPLACE, effective)


def laplace_draws(sampler: Sampler, mode: Mode) -> Draws:
    return sampler.around(mode, 20 * (sampler.posterior.unknowns.size + sampler.posterior.states + 5), plain=True)


def summarise(unknowns: Unknowns, sample: Sample) -> tuple[Floats, Uncertainty]:
    if sample.basis == LAPLACE:
        return summarise_gaussian(unknowns, sample.mode.laplace)
    kept = sample.weights > 0
    return sampled_uncertainty(unknowns.values(sample.draws.z[kept]), sample.weights[kept])


def summarise_gaussian(unknowns: Unknowns, gaussian: Gaussian) -> tuple[Floats, Uncertainty]:
    """Intervals are made for the coordinates, so they stay inside the bounds."""
    (centre, root), size = gaussian, unknowns.space.size
    half = (unknowns.points(centre)[2][:, None] * root)[:size]
    ends = unknowns.values(centre + np.outer([-1, 1], special.ndtri(0.975) * np.linalg.norm(root, axis=1)))
    uncertainty = Uncertainty(half @ half.T, np.sort(ends.T), np.ones(size, bool), np.zeros(size, bool))
    return unknowns.values(centre), uncertainty


def small_sample_warning(basis: str, effective: float, advice: str) -> ResultWarning:
    consequence = {
        PARTICLES: "The intervals are too narrow; without as_published the Laplace result would stand in",
        LAPLACE_PATH: "The parameters are still sampled, but the path is integrated out by Laplace's approximation",
        LAPLACE: "This is the Laplace result instead: the mode, with intervals from the curvature there",
    }[basis]
    message = f"The effective sample size is only {effective:.1f}. {consequence}. {advice}"
    return ResultWarning(code="small_effective_sample", message=message)


def misfit_warning(squares: float, count: int) -> ResultWarning:
    message = (
        f"The residuals and the process noise have {squares / count:.3g} times the variance that their sds allow, so "
        "the intervals cannot be trusted. An sd is too small, the model does not suit the data, or a better fit exists."
    )
    return ResultWarning(code="chi_square", message=message)


def summary_warning(cause: str) -> ResultWarning:
    message = (
        f"The summary that one window hands to the next {cause}. The intervals may be misplaced or too narrow. "
        "Use a longer window, tighter priors, or mode 'smoother'."
    )
    return ResultWarning(code="poor_summary", message=message)


def coarse_warning() -> ResultWarning:
    message = (
        "The model has a mode that is faster than the steps at which the process noise is applied, so the noise in "
        "that mode is understated. Raise substeps and compare."
    )
    return ResultWarning(code="coarse_grid", message=message)
