"""Retrospective cost parameter estimation (Goel and Bernstein): an adaptive integrator drives the output error of one
copy of the model to zero. It needs no derivative, no ensemble and no access to the states.
"""

import contextlib
from collections.abc import Callable

from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.rcpe.search import Search
from dynfit.core.estimators.recursion import run_recursion
from dynfit.core.problem import Problem
from dynfit.core.solve.simulator import ModelFailure, Simulator
from dynfit.core.spec.rcpe import RcpeSettings
from dynfit.errors import JobFailed


def recursion(problem: Problem, settings: RcpeSettings, report_work: Callable[[int], None]) -> Search:
    return Search(problem, settings, report_work)


def estimate(problem: Problem, settings: RcpeSettings, driver: Driver) -> Outcome:
    search = recursion(problem, settings, driver.report_work)
    outcome = run_recursion(search, driver)
    if failure := search.failure_at_base():
        raise JobFailed(failure)
    # A job has the whole record, so its fit is that of a plain simulation, as for the other methods.
    with driver.overtime(), contextlib.suppress(ModelFailure):
        simulator = Simulator(problem, driver.report_work, differentiate=False)
        simulator.simulate(outcome.values)
        outcome.assessment, outcome.fit = problem.likelihood.assess(simulator.outputs), None
    return outcome
