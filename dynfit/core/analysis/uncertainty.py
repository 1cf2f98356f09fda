"""Standard errors, intervals and identifiability, from the information matrix at an optimum."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from dynfit.core.data.record import Floats
from dynfit.core.optimise.steps import decompose
from dynfit.core.optimise.trust_region import rank_cutoff
from dynfit.core.problem import Problem
from dynfit.core.statistics.likelihood import Assessment
from dynfit.core.statistics.local_model import Lineariser, LocalModel
from dynfit.core.statistics.space import Space

# A parameter with more than this share in a direction that the data cannot see is not determined.
_LEAST_SHARE = 1e-4


@dataclass
class Uncertainty:
    """In the user's units, with NaN for what cannot be stated."""

    covariance: Floats
    intervals: Floats
    identifiable: NDArray[np.bool_]
    at_bound: NDArray[np.bool_]


def sampled_uncertainty(samples: Floats, weights: Floats) -> tuple[Floats, Uncertainty]:
    """The mean and the uncertainty of weighted draws from a posterior, a row each, in the user's units."""
    weights = weights / weights.sum()
    mean = weights @ samples
    covariance = (samples - mean).T @ (weights[:, None] * (samples - mean)) / (1 - weights @ weights)
    intervals = np.quantile(samples, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf").T
    return mean, Uncertainty(covariance, intervals, np.ones(len(mean), bool), np.zeros(len(mean), bool))


def linearised_uncertainty(
    problem: Problem, values: Floats, assessment: Assessment, outputs: Floats, derivatives: Floats
) -> Uncertainty:
    likelihood, space, lineariser = problem.likelihood, problem.space, Lineariser(problem)

    def information(shared_sd: float | None) -> LocalModel:
        expected = likelihood.assess(outputs, expected=True, shared_sd=shared_sd)
        return lineariser.linearise(values, expected, derivatives, smooth=True)

    local = information(assessment.shared_sd)
    at_bound = bounds_reached(space, values, local)
    covariance, identifiable, rank = _invert(local, values, space, ~at_bound, problem.accuracy)
    spare = likelihood.observations - rank
    quantile = float(special.ndtri(0.975))
    estimated_spread = any(group.spread_cells is not None for group in likelihood.groups) and _spread_moves(problem)
    if assessment.shared_sd is not None or estimated_spread:
        # The residuals understate the noise, because the fit has used up some of it.
        inflation = math.sqrt(likelihood.observations / spare) if spare > 0 else math.nan
        quantile = float(special.stdtrit(spare, 0.975)) * (inflation if assessment.shared_sd is None else 1.0)
        if spare <= 0 or (likelihood.sharing_observations == likelihood.observations and not space.priors):
            covariance *= inflation**2
        elif assessment.shared_sd is not None:
            local = information(assessment.shared_sd * inflation)
            covariance, identifiable, _ = _invert(local, values, space, ~at_bound, problem.accuracy)
    half_widths, stretch = quantile * np.sqrt(np.diag(covariance)), space.stretch(values)
    ends = space.coordinates(values) + np.outer([-1, 1], half_widths)
    intervals = np.column_stack([space.values(end) for end in np.clip(ends, space.lower, space.upper)])
    return Uncertainty(covariance * np.outer(stretch, stretch), intervals, identifiable, at_bound)


def _spread_moves(problem: Problem) -> bool:
    """Whether a free parameter enters an sd directly, so that the noise level is itself an estimate."""
    return bool((problem.model.kernels.outputs.parameter_rows >= len(problem.model.equations.output_names)).any())


def bounds_reached(space: Space, values: Floats, local: LocalModel | None = None) -> NDArray[np.bool_]:
    """On a bound; or, given the local model, pressing on one from so close that the data cannot tell the difference."""
    reached: NDArray[np.bool_] = (values <= space.lower_values) | (values >= space.upper_values)
    if local is not None:
        distance = np.where(local.gradient > 0, values - space.lower_values, space.upper_values - values)
        sensitivity, slope = (
            local.column_norms / space.stretch(values),
            np.abs(local.gradient / space.stretch(values)),
        )
        reached |= (
            (distance * sensitivity < 1e-3)
            & (slope > 0.01 * sensitivity)
            & (distance < 1e-4 * np.abs(space.guess_values - values))
        )
    return reached


def _invert(
    local: LocalModel, values: Floats, space: Space, free: NDArray[np.bool_], accuracy: float
) -> tuple[Floats, NDArray[np.bool_], int]:
    """The covariance of the coordinates that are free and determined, which ones are determined, and the rank."""
    norms = local.column_norms
    # Changing a parameter by its whole size must move the outputs by more than their numerical error.
    sizes = np.where(space.logged, 1.0, np.where(values != 0, space.sizes(values), np.inf))
    matters = (norms > 0) & (
        (norms * sizes > 0.1 * accuracy * local.signal) | (norms * sizes > 0.01) | (space.guess == 0) & ~space.logged
    )
    used = free & matters
    singular, directions = decompose(local.root[:, used] / norms[used])
    seen = singular > rank_cutoff(accuracy)
    identifiable = matters.copy()
    identifiable[used] = np.linalg.norm(directions[~seen], axis=0) < _LEAST_SHARE
    half = directions[seen] / singular[seen, None] / norms[used]
    covariance = np.full((space.size, space.size), np.nan)
    covariance[np.ix_(used, used)] = half.T @ half
    covariance[~identifiable] = covariance[:, ~identifiable] = np.nan
    return covariance, identifiable, int(seen.sum())
