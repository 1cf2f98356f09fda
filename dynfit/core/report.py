"""An outcome in the user's names, with a warning for each thing that is missing or should not be trusted."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from dynfit import __version__
from dynfit.core.analysis.residuals import fit_quality
from dynfit.core.analysis.uncertainty import bounds_reached
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.problem import Problem
from dynfit.core.spec.result import Covariance, ParameterEstimate, Provenance, Result, ResultWarning

_MOST_NAMED = 12


def make_result(problem: Problem, outcome: Outcome, iterations: int, seconds: float, seed: int) -> Result:
    space, uncertainty, assessment = problem.space, outcome.uncertainty, outcome.assessment
    at_bound = bounds_reached(space, outcome.values) if uncertainty is None else uncertainty.at_bound
    parameters = {}
    for index, name in enumerate(space.names):
        known = uncertainty is not None and math.isfinite(uncertainty.covariance[index, index])
        parameters[name] = ParameterEstimate(
            estimate=outcome.values[index],
            sd=math.sqrt(uncertainty.covariance[index, index]) if uncertainty and known else None,
            interval=tuple(uncertainty.intervals[index]) if uncertainty and known else None,
            identifiable=bool(uncertainty.identifiable[index]) if uncertainty else None,
            at_bound=bool(at_bound[index]),
        )
    diagnostics = dict(outcome.diagnostics)
    if assessment is not None and assessment.shared_sd is not None:
        diagnostics["shared_sd"] = assessment.shared_sd
    if space.fixed:
        diagnostics["fixed"] = space.fixed
    return Result(
        method=outcome.method,
        converged=outcome.stop.converged,
        reason=outcome.stop.reason,
        iterations=iterations,
        seconds=seconds,
        parameters=parameters,
        covariance=Covariance(names=space.names, matrix=uncertainty.covariance.tolist()) if uncertainty else None,
        fit=outcome.fit or fit_quality(problem, assessment),
        warnings=[*_warnings(problem, outcome, parameters), *outcome.warnings],
        diagnostics=diagnostics,
        provenance=Provenance(version=__version__, seed=seed),
    )


def listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _warnings(problem: Problem, outcome: Outcome, parameters: dict[str, ParameterEstimate]) -> Iterator[ResultWarning]:
    if not outcome.stop.converged and outcome.method != "evaluate":
        message = f"The fit did not converge ({outcome.stop.reason}). These are the best estimates so far."
        yield ResultWarning(code="not_converged", message=message)
    if outcome.uncertainty is None:
        return
    if names := listed(name for name, one in parameters.items() if not one.identifiable):
        message = f"The data do not determine {names}: other values fit equally well. Fix a parameter, or give a prior."
        yield ResultWarning(code="not_identifiable", message=message)
    if names := listed(name for name, one in parameters.items() if one.at_bound):
        message = f"At a bound, and so without an interval: {names}. The other intervals take such values as known."
        yield ResultWarning(code="at_bound", message=message)
    if any(one.sd is None and one.identifiable and not one.at_bound for one in parameters.values()):
        message = "There are too few observations to estimate the noise, so there are no intervals. State the sd."
        yield ResultWarning(code="too_few_observations", message=message)
    # A parameter that cannot change sign, with an sd above its size, is far from the linear theory of intervals.
    one_sided = (problem.space.lower_values >= 0) | (problem.space.upper_values <= 0)
    vague = one_sided & (np.sqrt(np.diag(outcome.uncertainty.covariance)) > np.abs(outcome.values))
    if names := listed(np.array(problem.space.names)[vague]):
        message = f"The standard error exceeds the estimate for {names}. Take those intervals as rough."
        yield ResultWarning(code="poorly_determined", message=message)
