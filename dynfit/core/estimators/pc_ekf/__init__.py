"""The polynomial-chaos Kalman filter of Blanchard, Sandu and Sandu, with intervals that can be trusted by default."""

from collections.abc import Callable

from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.pc_ekf.batch import IteratedFit, estimate_as_published
from dynfit.core.estimators.pc_ekf.sequential import SequentialFilter
from dynfit.core.estimators.pc_ekf.states import RandomStates
from dynfit.core.estimators.recursion import Recursion, run_recursion
from dynfit.core.problem import Problem
from dynfit.core.spec.pc_ekf import PcEkfSettings


def recursion(problem: Problem, settings: PcEkfSettings, report_work: Callable[[int], None]) -> Recursion:
    return SequentialFilter(problem, settings, report_work)


def estimate(problem: Problem, settings: PcEkfSettings, driver: Driver) -> Outcome:
    if settings.is_sequential(noisy=bool(len(RandomStates.of(problem).driven))):
        return run_recursion(recursion(problem, settings, driver.report_work), driver)
    if settings.as_published:
        return estimate_as_published(problem, settings, driver)
    return IteratedFit(problem, settings, driver).outcome()
