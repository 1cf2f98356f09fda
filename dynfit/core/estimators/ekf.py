"""The extended Kalman filter in square-root form, with the parameters carried as states and exact derivatives."""

from collections.abc import Callable

from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.recursion import Recursion, run_recursion
from dynfit.core.filtering.kalman import KalmanRecursion
from dynfit.core.problem import Problem
from dynfit.core.spec.filters import EkfSettings


def recursion(problem: Problem, settings: EkfSettings, report_work: Callable[[int], None]) -> Recursion:
    return KalmanRecursion(problem, settings, report_work, unscented=False)


def estimate(problem: Problem, settings: EkfSettings, driver: Driver) -> Outcome:
    return run_recursion(recursion(problem, settings, driver.report_work), driver)
