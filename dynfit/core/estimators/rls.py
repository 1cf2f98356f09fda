"""Recursive least squares. With no forgetting it gives the batch answer exactly, standard errors included."""

from collections.abc import Callable

from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.recursion import Recursion, run_recursion
from dynfit.core.filtering.regression import RegressionRecursion
from dynfit.core.problem import Problem
from dynfit.core.spec.filters import RlsSettings


def recursion(problem: Problem, settings: RlsSettings, report_work: Callable[[int], None]) -> Recursion:
    return RegressionRecursion(problem, settings, report_work, linear=True)


def estimate(problem: Problem, settings: RlsSettings, driver: Driver) -> Outcome:
    return run_recursion(recursion(problem, settings, driver.report_work), driver)
