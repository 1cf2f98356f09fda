"""The minimax fit: the parameters for which the largest residual, over its stated sd, is least.

That is the maximum of the likelihood under uniform noise of unknown width, so the objective is n log(largest).
Each step is a linear program inside the trust region (Madsen, 1975), started from the least-squares fit.
"""

import dataclasses
import math

import numpy as np
from scipy import optimize

from dynfit.core.data.record import Floats
from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.search import Search
from dynfit.core.optimise.corners import BoxSteps
from dynfit.core.optimise.steps import Steps
from dynfit.core.optimise.trust_region import TrustRegion
from dynfit.core.problem import Problem
from dynfit.core.spec.result import ResultWarning
from dynfit.core.spec.shooting import MinimaxSettings
from dynfit.core.statistics.objective import Objective, Point


class LargestResidual(Objective):
    """Its local model's corners are the residuals over the largest one, and its corner rows their derivatives."""

    def point(self, coordinates: Floats, most_steps: int | None = None) -> Point:
        point = super().point(coordinates, most_steps)
        # An unknown sd weighs nothing here: it would move the objective's own scale from point to point.
        assessment = self.problem.likelihood.assess(self.simulator.outputs, shared_sd=1.0)
        residuals, rows = self.lineariser.residuals(point.values, assessment, self.simulator.derivatives)
        largest = max(float(np.abs(residuals).max()), 1e-300)
        signal = point.local.signal * (point.assessment.shared_sd or 1.0) / largest
        local = dataclasses.replace(
            point.local,
            root=rows[:0],
            corner_rows=rows / largest,
            corners=residuals / largest,
            signal=signal,
            misfit=1.0,
        )
        return dataclasses.replace(point, objective=len(residuals) * math.log(largest), local=local)


class MinimaxSteps(BoxSteps):
    def solve(self, lowest: Floats, highest: Floats) -> Floats:
        rows, residuals = self.local.corner_rows[:, self.moving] / self.norms, self.local.corners
        # The program is posed for a box of size 1, so that its tolerances stay small beside a short step.
        size = float(np.clip(np.maximum(-lowest, highest).max(), 1e-300, 1.0))
        sides = np.column_stack([np.vstack([rows, -rows]), np.full(2 * len(rows), -1.0)])
        room = (1 - np.concatenate([residuals, -residuals])) / size
        bounds = [*zip(lowest / size, highest / size, strict=True), (None, None)]
        program = optimize.linprog(np.eye(1, len(bounds), len(lowest))[0], sides, room, bounds=bounds)
        return np.asarray(size * program.x[:-1]) if program.success else np.full(len(lowest), np.nan)

    def gain(self, change: Floats) -> float:
        residuals = self.local.corner_rows @ change + self.local.corners
        return len(residuals) * (1 - float(np.abs(residuals).max()))


class MinimaxTrustRegion(TrustRegion):
    def steps_from(self, point: Point) -> Steps:
        return MinimaxSteps(point.local, self.scale, self.below, self.above)


def estimate(problem: Problem, settings: MinimaxSettings, driver: Driver) -> Outcome:
    search = Search(problem, settings, driver)
    start = problem.space.coordinates(search.run_starts("minimax", settings.starts).values)
    with driver.overtime():
        iteration = MinimaxTrustRegion(LargestResidual(problem, driver.report_work), start)
    stop = driver.run(iteration, search.max_iterations, "minimax")
    point = iteration.point
    outcome = Outcome("minimax", stop, point.values, point.assessment)
    outcome.diagnostics["largest_residual"] = math.exp(point.objective / len(point.local.corners))
    message = "A minimax fit rests on its few largest residuals, so it has no standard errors or intervals."
    outcome.warnings.append(ResultWarning(code="no_intervals", message=message))
    return outcome
