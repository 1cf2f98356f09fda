"""Recursive Gauss-Newton: recursive least squares on the sensitivities, with limited steps and a fading past."""

from collections.abc import Callable

from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.recursion import Recursion, run_recursion
from dynfit.core.filtering.regression import RegressionRecursion
from dynfit.core.problem import Problem
from dynfit.core.spec.filters import RecursiveGaussNewtonSettings


def recursion(
    problem: Problem, settings: RecursiveGaussNewtonSettings, report_work: Callable[[int], None]
) -> Recursion:
    return RegressionRecursion(problem, settings, report_work, linear=False)


def estimate(problem: Problem, settings: RecursiveGaussNewtonSettings, driver: Driver) -> Outcome:
    return run_recursion(recursion(problem, settings, driver.report_work), driver)
