"""What the residuals say about a fit."""

import math
from typing import NamedTuple

import numpy as np

from dynfit.core.problem import Problem
from dynfit.core.spec.result import FitQuality
from dynfit.core.statistics.likelihood import Assessment, Comparison
from dynfit.core.statistics.noise import Poisson


def _measured(assessment: Assessment) -> list[Comparison]:
    """A censored value has no residual."""
    return [comparison for comparison in assessment.comparisons if not comparison.group.censored]


def _standardised(comparison: Comparison) -> np.ndarray:
    group, mean, spread, _ = comparison
    if isinstance(group.distribution, Poisson):
        spread = np.sqrt(group.distribution.variance(np.maximum(mean, 1e-100), spread))
    return np.asarray((group.y - mean) / spread)


def fit_quality(problem: Problem, assessment: Assessment | None) -> FitQuality:
    observations = problem.likelihood.observations
    if assessment is None:
        return FitQuality(observations=observations)
    measured, shared = _measured(assessment), assessment.shared_sd is not None
    return FitQuality(
        observations=observations,
        ssr=sum(float(np.sum((comparison.group.y - comparison.mean) ** 2)) for comparison in measured),
        chi2=None if shared else sum(float(np.sum(_standardised(comparison) ** 2)) for comparison in measured),
        neg_log_likelihood=assessment.neg_log_likelihood,
        aic=2 * assessment.neg_log_likelihood + 2 * (problem.space.size + shared),
    )


class Evidence(NamedTuple):
    """
    `unexplained` is the residuals' share of the data's variance, and `correlation` that between neighbouring
    residuals, each for the worst output. `excess` is the mean squared residual over the stated variance.
    """

    unexplained: float
    correlation: float
    excess: float
    rows: int


def weigh_residuals(assessment: Assessment) -> Evidence:
    unexplained = correlation = excess = 0.0
    count = 0
    for comparison in _measured(assessment):
        group, residuals = comparison.group, _standardised(comparison)
        deviations, errors = group.y - group.y.mean(), group.y - comparison.mean
        squares, variation, error = (float(vector @ vector) for vector in (residuals, deviations, errors))
        count = max(count, len(residuals))
        # What is left of an exact fit is integration error, which is smooth and means nothing.
        if error <= 1e-10 * variation or squares == 0:
            continue
        unexplained = max(unexplained, error / variation if variation else math.inf)
        correlation = max(correlation, float(residuals[1:] @ residuals[:-1]) / squares)
        if group.stated_spread is not None:
            excess = max(excess, squares / len(residuals))
    return Evidence(unexplained, correlation, excess, count)
