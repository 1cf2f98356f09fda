"""The forward sensitivity method as printed: full corrections, with nothing to hold them back.

The first-order correction b minimises |e - H b|^2. Where H lacks rank it is the shortest such
b, or with a Tikhonov weight l it is (H'H + l I)^-1 H'e. The second-order correction minimises
sum (e - H b - b'S b / 2)^2. The iteration ends with the first correction shorter than 1e-6, which is counted.
"""

import numpy as np

from dynfit.core.data.record import Floats
from dynfit.core.estimators.driver import Driver, Iterate, Iteration, Stop
from dynfit.core.estimators.outcome import Outcome, outcome_at
from dynfit.core.optimise.second_order import Curvatures, Expansion
from dynfit.core.optimise.steps import condition_of, decompose, length_of
from dynfit.core.optimise.trust_region import CONVERGED, TrustRegion, rank_cutoff
from dynfit.core.problem import Problem
from dynfit.core.solve.simulator import ModelFailure
from dynfit.core.spec.shooting import FsmSettings
from dynfit.core.statistics.objective import Objective

_DEFAULT_ITERATIONS = 100
_SHORTEST_CORRECTION = 1e-6


class PublishedFsm(Iteration):
    def __init__(self, objective: Objective, settings: FsmSettings) -> None:
        self.objective, self._tikhonov = objective, settings.tikhonov
        self._curvatures = Curvatures(objective) if settings.order == 2 else None
        self.point = self.best = objective.point(objective.space.guess)
        self._condition = condition_of(self.point.local)
        self.stop: Stop | None = None

    def verdict(self) -> Stop | None:
        return self.stop

    def iterate(self) -> Iterate:
        return Iterate(self.point.objective, self.point.values, {"condition": self._condition})

    def step(self) -> bool:
        space, before = self.objective.space, self.point
        try:
            self.point = self.objective.point(np.clip(self._corrected(), space.lower, space.upper))
        except ModelFailure as failure:
            self.point, self.stop = self.best, Stop(False, f"a full correction led to where the model fails: {failure}")
            return False
        self.best = min(self.best, self.point, key=lambda point: point.objective)
        if length_of(self.point.coordinates - before.coordinates) < _SHORTEST_CORRECTION:
            # The printed test is absolute, so small parameters pass it wherever they are.
            settled = TrustRegion(self.objective, self.point.coordinates).near_minimum()
            self.stop = CONVERGED if settled else Stop(False, "the correction fell below 1e-6 away from any minimum")
        return True

    def _corrected(self) -> Floats:
        point, space = self.point, self.objective.space
        if self._curvatures is not None:
            minimum, _ = Expansion(self.objective, self._curvatures, point).minimum(space.lower, space.upper)
            self._condition = condition_of(minimum.local)
            return minimum.coordinates
        self._condition = condition_of(point.local)
        singular, directions = decompose(point.local.root)
        pull = directions @ point.local.gradient
        if self._tikhonov is not None:
            # The weight is in the units of unweighted residuals, while the root is scaled by an unknown sd.
            shares = pull / (singular**2 + self._tikhonov / (point.assessment.shared_sd or 1.0) ** 2)
        else:
            shares = np.where(
                singular > rank_cutoff(self.objective.problem.accuracy) * singular[0], pull / singular**2, 0
            )
        return np.asarray(point.coordinates - shares @ directions)


def estimate_as_published(problem: Problem, settings: FsmSettings, driver: Driver) -> Outcome:
    iteration = PublishedFsm(Objective(problem, driver.report_work), settings)
    stop = driver.run(iteration, settings.max_iterations or _DEFAULT_ITERATIONS)
    # One step is a method in its own right, so its result stands even where it is worse than the guess.
    point = iteration.point if stop.converged or settings.max_iterations == 1 else iteration.best
    if point is not iteration.point or (iteration.stop and not stop.converged):
        driver.trace(Iterate(point.objective, point.values, {}), "best point")
    return outcome_at("fsm", stop, point, iteration.objective, driver)
