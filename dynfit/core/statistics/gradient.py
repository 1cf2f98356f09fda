"""The objective with its gradient alone: by the adjoint where the model has one, and else by forward sensitivities."""

from typing import NamedTuple

import numpy as np

from dynfit.core.data.record import Floats
from dynfit.core.solve.adjoint_simulator import AdjointSimulator, LogTooLong, has_adjoint
from dynfit.core.solve.simulator import ModelFailure
from dynfit.core.statistics.objective import Objective, assess, prior_penalty


class Sloped(NamedTuple):
    coordinates: Floats
    objective: float
    gradient: Floats
    steps: int


class Gradients:
    def __init__(self, objective: Objective) -> None:
        self._objective, self._problem = objective, objective.problem
        self.adjoint = AdjointSimulator(self._problem, objective.report_work) if has_adjoint(self._problem) else None

    def at(self, coordinates: Floats, most_steps: int | None = None) -> Sloped:
        if self.adjoint is not None:
            try:
                return self._by_adjoint(self.adjoint, coordinates, most_steps)
            except LogTooLong:
                self.adjoint = None
        point = self._objective.point(coordinates, most_steps)
        return Sloped(coordinates, point.objective, point.local.gradient, point.steps)

    def _by_adjoint(self, simulator: AdjointSimulator, coordinates: Floats, most_steps: int | None) -> Sloped:
        problem, space = self._problem, self._problem.space
        values = space.values(coordinates)
        penalty = prior_penalty(problem, values)
        simulator.simulate(values, most_steps)
        assessment, weights = assess(problem, simulator.outputs), np.zeros(simulator.outputs.size)
        for group, mean, _, terms in assessment.comparisons:
            weights[group.cells] = terms.mean_score * (np.exp(-mean) if group.logarithmic else 1.0)
            if group.spread_cells is not None:
                weights[group.spread_cells] = terms.spread_score
        gradient = simulator.gradient(weights)
        for index, density in space.priors.items():
            gradient[index] += density.penalty(values[index]).slope
        if not np.isfinite(gradient).all():
            raise ModelFailure("the gradient is not finite")
        objective = assessment.neg_log_likelihood + penalty
        return Sloped(coordinates, objective, gradient * space.stretch(values), simulator.steps)
