"""The ensemble Kalman filter, with the parameters carried as states.

Each member moves by the gain times its own innovation, from a perturbed observation (Burgers, van Leeuwen and
Evensen, 1998). The perturbations are drawn with exactly the noise's covariance, and exactly uncorrelated with the
members, so the update adds no sampling error to the mean or the covariance. An ensemble too small for that gets the
symmetric square-root update. Both work in the singular vectors of the predictions, scaled by their noise.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from dynfit.core.analysis.uncertainty import Uncertainty
from dynfit.core.data.record import Floats
from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.recursion import Recursion, run_recursion
from dynfit.core.filtering import journal as cells
from dynfit.core.filtering.members import MemberFilter
from dynfit.core.filtering.source import COLUMN, SHARED
from dynfit.core.problem import Problem
from dynfit.core.spec.filters import EnkfSettings

# With fewer members than this the sample's own 2.5% quantile is too rough.
_FEWEST_FOR_QUANTILES = 200


class EnsembleKalmanFilter(MemberFilter):
    def __init__(self, problem: Problem, settings: EnkfSettings, report_work: Callable[[int], None]) -> None:
        super().__init__(problem, settings, report_work)
        self._inflation = settings.inflation

    def normals(self, weights: Floats, columns: int) -> Floats:
        """Centred, so that noise does not move the mean."""
        draws = super().normals(weights, columns)
        return draws - weights @ draws

    def replace(self, members: Floats, weights: Floats, failed: np.ndarray) -> np.ndarray:
        sources = np.arange(len(members))
        sources[failed] = self.random.choice(sources[~failed], np.count_nonzero(failed))
        return sources

    def update(self, members: Floats, weights: Floats, observed: Floats, stated_sd: Floats) -> None:
        seen, journal, scale = np.flatnonzero(~np.isnan(observed)), self.journal, math.sqrt(len(members) - 1)
        if self._inflation > 1:
            members += (self._inflation - 1) * (members - weights @ members)
            self.reflect(members)
        means, spreads = self.predict(members, weights, seen)
        values, cost = self.readings(observed, seen)
        prediction = weights @ means
        errors, anomalies = values - prediction, (means - prediction) / scale
        variances = np.einsum("ij,ij->j", anomalies, anomalies)
        sds = self._noise_sds(prediction, np.sqrt(weights @ spreads**2), stated_sd[seen], errors, variances, seen)

        basis, singular, directions = np.linalg.svd(anomalies / sds, full_matrices=False)
        standard, deviations = errors / sds, members - weights @ members
        along, damping, pulls = directions @ standard, 1 / (1 + singular**2), basis.T @ deviations
        # A member's innovation along each direction, over the ensemble's scale, and how far it moves the member.
        perturbations = self._perturbations(np.hstack([deviations, anomalies]), len(singular))
        if perturbations is None:
            moves = basis * (np.sqrt(damping) - 1) + along * singular * damping / scale
        else:
            moves = (along / scale + perturbations - basis * singular) * (singular * damping)
        members += moves @ pulls
        self.reflect(members)

        scores = standard + (along * (np.sqrt(damping) - 1)) @ directions
        journal.errors[seen], journal.sds[seen], journal.scores[seen] = errors, np.sqrt(variances + sds**2), scores
        cost += np.log(sds).sum() + 0.5 * (scores @ scores - np.log(damping).sum() + len(seen) * math.log(math.tau))
        journal.totals[cells.COST] += cost

    def _noise_sds(
        self, prediction: Floats, spreads: Floats, stated: Floats, errors: Floats, variances: Floats, seen: np.ndarray
    ) -> Floats:
        origins = self.source.origins[seen]
        sds = np.where(origins == COLUMN, stated, self.count_sds(prediction, spreads, seen))
        for place in np.flatnonzero(origins == SHARED):
            shared = cells.learn_shared_sd(self.journal, errors[place], variances[place], abs(prediction[place]))
            sds[origins == SHARED] = shared
        # The update divides by the noise, so an exact value gets a trace of it.
        return np.maximum(sds, np.maximum(1e-8 * np.sqrt(variances), 1e-100))

    def _perturbations(self, deviations: Floats, count: int) -> Floats | None:
        """Orthonormal random columns that sum to zero and are orthogonal to the deviations, if there is room."""
        size = len(deviations)
        columns = np.hstack([np.ones((size, 1)), deviations])
        columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        self.report_work(size * columns.shape[1] * min(columns.shape))
        basis, singular, _ = np.linalg.svd(columns, full_matrices=False)
        basis = basis[:, singular > 1e-9]
        if basis.shape[1] + count > size:
            return None
        draws = self.random.standard_normal((size, count))
        left, _, right = np.linalg.svd(draws - basis @ (basis.T @ draws), full_matrices=False)
        return np.asarray(left @ right)

    def posterior(self) -> tuple[Floats, Uncertainty]:
        values, uncertainty = super().posterior()
        if len(self.members) < _FEWEST_FOR_QUANTILES or self.shares_sd:
            coordinates = self.members[:, self.unknowns]
            reach = np.outer([-1, 1], coordinates.std(axis=0, ddof=1))
            quantile = special.stdtrit(min(len(coordinates) - 1, self.freedom()), 0.975)
            uncertainty.intervals = self.start.values(self.centre() + quantile * reach).T
        return values, uncertainty


def recursion(problem: Problem, settings: EnkfSettings, report_work: Callable[[int], None]) -> Recursion:
    return EnsembleKalmanFilter(problem, settings, report_work)


def estimate(problem: Problem, settings: EnkfSettings, driver: Driver) -> Outcome:
    return run_recursion(recursion(problem, settings, driver.report_work), driver)
