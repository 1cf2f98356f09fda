"""Implicit sampling (Weir, Miller and Spitz 2013): find the likeliest path and parameters, then draw around them.

    x' = F(x, θ) + s ε,     y = g(x, θ) + noise,     J = ½ Σ|ε|² − ln p(y | x, θ) − ln p(θ)

`chain` and `elimination` are the compiled passes over a path, and `posterior` wraps them. `locate` finds the minimum
of J, `marginal` integrates the path out, and `sampling` draws and weighs the particles, from proposals that `bent`
and `powers` shape. `smoother` does this once for the whole record, and `windows` once for each window of rows.
"""

from collections.abc import Callable

from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.implicit.smoother import Smoother
from dynfit.core.estimators.implicit.windows import WindowFilter
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.recursion import Recursion, run_recursion
from dynfit.core.problem import Problem
from dynfit.core.spec.implicit import ImplicitSettings


def estimate(problem: Problem, settings: ImplicitSettings, driver: Driver) -> Outcome:
    if settings.mode == "filter":
        return run_recursion(recursion(problem, settings, driver.report_work), driver)
    return Smoother(problem, settings, driver).run()


def recursion(problem: Problem, settings: ImplicitSettings, report_work: Callable[[int], None]) -> Recursion:
    return WindowFilter(problem, settings, report_work)
