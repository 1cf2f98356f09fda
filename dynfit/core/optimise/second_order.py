"""Steps that minimise the objective of the outputs' second-order Taylor expansion.

For least squares that objective is the quartic  sum (e - H b - b'S b / 2)^2  in the step b, where H and S are the
first- and second-order sensitivities. It costs no simulation, so it is minimised by the first-order method from b = 0.
"""

import numpy as np

from dynfit.core.data.record import Floats
from dynfit.core.estimators.driver import Iteration
from dynfit.core.model.second_order import extended_model
from dynfit.core.optimise.steps import Step, Steps, condition_of
from dynfit.core.optimise.trust_region import TrustRegion
from dynfit.core.solve.simulator import ModelFailure, Simulator
from dynfit.core.statistics.objective import Objective, Point

_INNER_ITERATIONS = 100


class Curvatures:
    """Simulates the exact second-order sensitivities."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        extended = objective.problem.with_model(extended_model(objective.problem.model))
        self._simulator = Simulator(extended, objective.report_work, differentiate=True)

    def at(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The outputs, and their first and second derivatives by the model's free parameters in the last axes."""
        simulator, width = self._simulator, self._objective.problem.likelihood.width
        simulator.simulate(values)
        rows, _, count = simulator.derivatives.shape
        second = simulator.derivatives[:, width:].reshape(rows, count, width, count).transpose(0, 2, 1, 3)
        return simulator.outputs[:, :width].copy(), simulator.derivatives[:, :width].copy(), second.copy()


class Expansion(Objective):
    """Stands in for the objective near one point."""

    def __init__(self, objective: Objective, curvatures: Curvatures, centre: Point) -> None:
        super().__init__(objective.problem, objective.report_work)
        self._centre = centre
        self._outputs, self._first, self._second = curvatures.at(centre.values)
        self._columns = self.space.columns[self.problem.record.experiment_of_rows()]

    def point(self, coordinates: Floats, most_steps: int | None = None) -> Point:
        self.report_work(self._second.size)
        values = self.space.values(coordinates)
        change = (values - self._centre.values)[self._columns]
        bend = np.einsum("rkij,rj->rki", self._second, change)
        outputs = self._outputs + np.einsum("rki,ri->rk", self._first + 0.5 * bend, change)
        return self.point_from(coordinates, values, outputs, self._first + bend, 0)

    def minimum(self, lower: Floats, upper: Floats) -> tuple[Point, float]:
        """The lowest point within the bounds, and how far it lies below the centre."""
        inner = TrustRegion(self, self._centre.coordinates, (lower, upper))
        start = inner.point.objective
        _run_untraced(inner)
        return inner.point, start - inner.point.objective


def _run_untraced(iteration: Iteration) -> None:
    for _ in range(_INNER_ITERATIONS):
        if iteration.verdict() is not None or not iteration.step():
            return


class SecondOrderSteps:
    """The trust region is a box. Convergence is judged by the first-order steps, which vanish at the same points."""

    def __init__(self, first_order: Steps, region: "SecondOrderTrustRegion") -> None:
        self.full, self.slope, self.condition = first_order.full, first_order.slope, first_order.condition
        self._first_order, self._region = first_order, region
        self._expansion: Expansion | None = None

    def within(self, radius: float, lowest: Floats, highest: Floats) -> Step:
        region, centre = self._region, self._region.point
        lowest, highest = np.maximum(lowest, -radius * region.scale), np.minimum(highest, radius * region.scale)
        lower, upper = centre.coordinates + lowest, centre.coordinates + highest
        try:
            self._expansion = self._expansion or Expansion(region.objective, region.curvatures, centre)
            best, gain = self._expansion.minimum(lower, upper)
        except ModelFailure:
            # A second derivative can be infinite where the first is not, as for x^1.5 at 0.
            gain = 0.0
        if not gain > 0:
            return self._first_order.within(radius, lowest, highest)
        self.condition = condition_of(best.local)
        change = np.select(
            [best.coordinates <= lower, best.coordinates >= upper],
            [lowest, highest],
            best.coordinates - centre.coordinates,
        )
        return Step(change, float(np.abs(change / region.scale).max()), gain)


class SecondOrderTrustRegion(TrustRegion):
    def __init__(self, objective: Objective, start: Floats) -> None:
        self.curvatures = Curvatures(objective)
        super().__init__(objective, start)

    def steps_from(self, point: Point) -> Steps:
        return SecondOrderSteps(super().steps_from(point), self)
