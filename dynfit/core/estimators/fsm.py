"""The forward sensitivity method: integrate the outputs' derivatives with the model, and correct by least squares."""

from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.fsm_published import estimate_as_published
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.search import Search
from dynfit.core.optimise.second_order import SecondOrderTrustRegion
from dynfit.core.optimise.trust_region import TrustRegion
from dynfit.core.problem import Problem
from dynfit.core.spec.shooting import FsmSettings


def estimate(problem: Problem, settings: FsmSettings, driver: Driver) -> Outcome:
    if settings.as_published:
        return estimate_as_published(problem, settings, driver)
    search = Search(problem, settings, driver, TrustRegion if settings.order == 1 else SecondOrderTrustRegion)
    return search.run_starts("fsm", settings.starts)
