"""The forward sensitivity method: integrate the outputs' derivatives with the model, and correct by least squares."""

from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.search import Search
from dynfit.core.problem import Problem
from dynfit.core.spec.shooting import FsmSettings


def estimate(problem: Problem, settings: FsmSettings, driver: Driver) -> Outcome:
    search = Search(problem, settings, driver)
    with search.until_time_is_up():
        search.fit(problem.space.guess, "guess")
        search.fit_many(settings.starts or 1)
    return search.outcome("fsm")
