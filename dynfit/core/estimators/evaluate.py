"""No fitting: the likelihood and its gradient at the guesses."""

from dynfit.core.estimators.driver import Driver, Iterate, Stop
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.problem import Problem
from dynfit.core.spec.result import ResultWarning
from dynfit.core.spec.shooting import EvaluateSettings
from dynfit.core.statistics.objective import Objective, assess


def estimate(problem: Problem, settings: EvaluateSettings, driver: Driver) -> Outcome:
    objective, space = Objective(problem, driver.report_work), problem.space
    values, simulator = space.guess_values, objective.simulator
    simulator.simulate(values)
    assessment = assess(problem, simulator.outputs)
    local = objective.lineariser.linearise(values, assessment, simulator.derivatives, smooth=True, priors=False)
    penalty = sum(density.penalty(values[index]).value for index, density in space.priors.items())
    driver.trace(Iterate(assessment.neg_log_likelihood + penalty, values, {}))
    gradient = dict(zip(space.names, local.gradient / space.stretch(values), strict=True))
    outcome = Outcome("evaluate", Stop(False, "evaluated at the guesses"), values, assessment)
    outcome.diagnostics["gradient"] = gradient
    outcome.warnings.append(
        ResultWarning(code="not_fitted", message="These are the guesses, so they have no intervals.")
    )
    if not local.is_finite():
        outcome.warnings.append(ResultWarning(code="no_gradient", message="Part of the gradient is not finite here."))
    return outcome
