"""The default method: fit from the guess, judge the answer, and search further only where it is doubtful."""

import math

from dynfit.core.analysis.residuals import weigh_residuals
from dynfit.core.analysis.uncertainty import bounds_reached
from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.search import Search
from dynfit.core.optimise.steps import decompose
from dynfit.core.problem import Problem
from dynfit.core.spec.result import ResultWarning
from dynfit.core.spec.shooting import AutoSettings

_AGREEING_STARTS = 3
_STARTS_IN_A_ROUND = 4
_CANDIDATES_FOR_A_START = 6
# How many powers of ten each round of starts reaches from the guess.
_ROUNDS = (1.0, 2.0, 1.0, 3.0, 0.5, 2.0, 4.0, 1.0, 3.0, 2.0)
# In the driver's units of work: some seconds' worth.
_SEARCH_WORK = 2e10


def estimate(problem: Problem, settings: AutoSettings, driver: Driver) -> Outcome:
    search = Search(problem, settings, driver)
    doubts: list[str] = []
    with search.until_time_is_up():
        search.fit(problem.space.guess, "guess")
        doubts = _doubts(search)
        if settings.starts is not None:
            search.fit_many(settings.starts)
        elif doubts:
            _search_further(search)
    outcome = search.outcome("fsm")
    outcome.diagnostics["doubts"] = doubts
    if search.starts > 1 and search.optima[0].found == 1 and _doubts(search):
        message = f"Only one of {search.starts} starts reached this fit, so a better one may exist. Try more starts."
        outcome.warnings.append(ResultWarning(code="may_be_local", message=message))
    return outcome


def _doubts(search: Search) -> list[str]:
    if search.best is None:
        return ["the model fails at the guess"]
    best, evidence = search.best, weigh_residuals(search.best.assessment)
    norms = best.local.column_norms
    weak = (norms * search.space.sizes(best.values) / search.space.stretch(best.values) < 1).any()
    signs = {
        "the fit did not converge": not search.optima[0].stop.converged,
        "the residuals are large beside the data": evidence.unexplained > 0.1,
        "the residuals are larger than the stated sd": evidence.excess > 1 + 4 * math.sqrt(2 / max(evidence.rows, 1)),
        "the residuals are correlated": evidence.correlation > min(0.5, 0.1 + 3 / math.sqrt(max(evidence.rows, 1))),
        "a parameter is at a bound": bounds_reached(search.space, best.values).any(),
        "a parameter is hardly determined": weak or decompose(best.local.root / norms)[0][-1] < 1e-4,
    }
    return [sign for sign, seen in signs.items() if seen]


def _search_further(search: Search) -> None:
    budget = search.driver.work + _SEARCH_WORK
    for decades in _ROUNDS:
        candidates = search.spread(_STARTS_IN_A_ROUND * _CANDIDATES_FOR_A_START, decades)
        for start in search.screened(candidates, _STARTS_IN_A_ROUND):
            search.fit(start, f"start {search.starts + 1}")
            if search.driver.work > budget:
                return
        if search.best is not None:
            good = weigh_residuals(search.best.assessment).unexplained < 0.1
            if good and search.optima[0].stop.converged and search.optima[0].found >= _AGREEING_STARTS:
                return
