"""The simultaneous method (M. R. Osborne, "The Bock iteration for the ODE estimation problem").

The states at the nodes of a grid are unknowns beside the parameters, and the discretised equations are constraints.
Nothing is ever integrated from the initial values, so errors cannot grow along the record as they do in shooting.

    grid, stops                        where the nodes lie
    links, transcription, curvature    the constraints and the outputs, with their first and second derivatives
    criteria, quadratic                the objective
    system, assembly, border           the linear algebra of a step
    iteration, relaxed, safeguarded    the published iteration, the continuation, and the iteration with safeguards
    start, attempt, strategy           from starting paths to a fine enough grid
    summary                            the uncertainty and the diagnostics
"""

from dynfit.core.estimators.bock.strategy import fit, obstacle
from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.problem import Problem
from dynfit.core.spec.bock import BockSettings

__all__ = ["estimate", "fit", "obstacle"]


def estimate(problem: Problem, settings: BockSettings, driver: Driver) -> Outcome:
    return fit(problem, settings, driver)
