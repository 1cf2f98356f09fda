"""What a method hands back, before it is put in the user's names."""

from dataclasses import dataclass, field
from typing import Any

from dynfit.core.analysis.uncertainty import Uncertainty, linearised_uncertainty
from dynfit.core.data.record import Floats
from dynfit.core.estimators.driver import Driver, Stop
from dynfit.core.spec.result import FitQuality, ResultWarning
from dynfit.core.statistics.likelihood import Assessment
from dynfit.core.statistics.objective import Objective, Point


@dataclass
class Outcome:
    """`assessment` is None where the model was never simulated, and `uncertainty` where there is none to give."""

    method: str
    stop: Stop
    values: Floats
    assessment: Assessment | None = None
    uncertainty: Uncertainty | None = None
    # Stands in for the assessment's figures, for a method with a likelihood of its own.
    fit: FitQuality | None = None
    warnings: list[ResultWarning] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)


def outcome_at(method: str, stop: Stop, point: Point, objective: Objective, driver: Driver) -> Outcome:
    """The outcome of a fit by simulation. Standard errors describe a minimum, so only a converged fit has them."""
    outcome = Outcome(method, stop, point.values, point.assessment)
    if stop.converged:
        simulator = objective.simulator
        if simulator.simulated is not point.values:
            with driver.overtime():
                simulator.simulate(point.values)
        outcome.uncertainty = linearised_uncertainty(
            objective.problem, point.values, point.assessment, simulator.outputs, simulator.derivatives
        )
        if objective.problem.model.kernels.states and not objective.problem.model.kernels.step:
            outcome.diagnostics["integrator"] = {"steps": simulator.steps, "stiff_steps": simulator.stiff_steps}
    return outcome
