"""Local fits from many starts, and the distinct optima that they reach."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from dynfit.core.data.record import Floats
from dynfit.core.estimators.driver import Driver, Iterate, Stop, TimeUp, limit_reached
from dynfit.core.estimators.outcome import Outcome, outcome_at
from dynfit.core.estimators.starts import spread_starts
from dynfit.core.optimise.trust_region import TrustRegion
from dynfit.core.problem import Problem
from dynfit.core.solve.simulator import ModelFailure
from dynfit.core.spec.result import ResultWarning
from dynfit.core.spec.settings import SearchSettings
from dynfit.core.statistics.objective import Objective, Point

DEFAULT_ITERATIONS = 300
# Objectives this close are the same to the data: it is a likelihood ratio of 1.01.
SAME_OBJECTIVE = 0.01
_MOST_LISTED = 20
_TRIAL_STEPS = 20_000


@dataclass(eq=False)
class Optimum:
    values: Floats
    objective: float
    exact: bool
    stop: Stop
    stage: str
    iterations: int
    found: int

    def matches(self, other: "Optimum") -> bool:
        # In an exact fit the objective is the logarithm of integration error, which differs from run to run.
        return abs(self.objective - other.objective) < SAME_OBJECTIVE or (self.exact and other.exact)


class Search:
    """Keeps every end point, and in full only the best, since a point holds as much as the record."""

    def __init__(
        self,
        problem: Problem,
        settings: SearchSettings,
        driver: Driver,
        local_method: Callable[[Objective, Floats], TrustRegion] = TrustRegion,
    ) -> None:
        self.problem, self.driver, self.space = problem, driver, problem.space
        self.objective = Objective(problem, driver.report_work)
        self.random = np.random.default_rng(settings.seed)
        self.max_iterations = settings.max_iterations or DEFAULT_ITERATIONS
        self.optima: list[Optimum] = []
        self._best: TrustRegion | None = None
        self.starts = 0
        self.failures: list[str] = []
        self.out_of_time = False
        self._local_method = local_method

    @property
    def best(self) -> Point | None:
        return None if self._best is None else self._best.point

    @contextlib.contextmanager
    def until_time_is_up(self) -> Iterator[None]:
        try:
            yield
        except TimeUp:
            if self.best is None:
                raise
            self.out_of_time = True

    def fit(self, start: Floats, stage: str, first_iterations: int | None = None) -> None:
        """`first_iterations` stops a slow start early. `finish_best` gives it the rest if it proves the best."""
        self.starts += 1
        self.objective.simulator.forget_magnitudes()
        try:
            local = self._local_method(self.objective, start)
        except ModelFailure as failure:
            self.failures.append(str(failure))
            return
        self._run(local, min(self.max_iterations, first_iterations or self.max_iterations), stage, found=1)

    def finish_best(self) -> None:
        if self._best is None or self._best.verdict() is not None:
            return
        best, others, self.optima = self.optima[0], self.optima[1:], []
        try:
            self._run(self._best, self.max_iterations - best.iterations, best.stage, best.found, best.iterations)
        finally:
            self.optima += others

    def _run(self, local: TrustRegion, iterations: int, stage: str, found: int, earlier: int = 0) -> None:
        before = self.driver.iterations
        stop = self.driver.run(local, iterations, stage)
        point, taken = local.point, earlier + self.driver.iterations - before
        if earlier and taken == self.max_iterations and not stop.converged:
            stop = limit_reached(taken)
        exact = point.local.misfit < 100 * self.problem.accuracy * point.local.signal
        self._note(Optimum(point.values, point.objective, exact, stop, stage, taken, found), local)
        if stop is self.driver.timed_out:
            raise TimeUp

    def _note(self, end: Optimum, local: TrustRegion) -> None:
        same = next((known for known in self.optima if known.matches(end)), None)
        if same is not None:
            same.found = end.found = same.found + end.found
            # The first to converge stands, so that among equal fits the one that the guess led to is kept.
            if same.stop.converged or not (end.stop.converged or end.objective < same.objective):
                return
        leads = not self.optima or same is self.optima[0] or end.objective < self.optima[0].objective
        others = [known for known in self.optima if known is not same]
        if leads:
            self.optima, self._best = [end, *others], local
        else:
            self.optima = [others[0], *sorted([end, *others[1:]], key=lambda optimum: optimum.objective)]

    def centre(self) -> Floats:
        """The guess, with the best fit standing in where the guess is zero and so has no size."""
        guess = self.space.guess_values
        return guess if self.best is None else np.where(guess != 0, guess, self.best.values)

    def spread(self, count: int, decades: float, centre: Floats | None = None) -> Floats:
        widths = decades * self.random.uniform(0.3, 1.0, count)
        return spread_starts(self.space, self.random, count, self.centre() if centre is None else centre, widths)

    def screened(self, candidates: Floats, budget: float) -> list[Floats]:
        """The candidates in order of their fit as they stand. One simulation is far cheaper than one fit."""
        values = np.full(len(candidates), math.inf)
        most_steps = _TRIAL_STEPS + (10 * self.best.steps if self.best else 50 * len(self.problem.record.times))
        for index, candidate in enumerate(candidates):
            if self.driver.work > budget:
                break
            with contextlib.suppress(ModelFailure):
                values[index] = self.objective.value(candidate, most_steps)
        return [candidates[index] for index in np.argsort(values) if values[index] < math.inf]

    def simplex_start(self, budget: float) -> Floats:
        """Where Nelder and Mead's search gets to from the best point. It needs no slopes, so it can cross a jump."""
        assert self._best is not None
        start, most_steps = self._best.point.coordinates, _TRIAL_STEPS + 10 * self._best.point.steps

        def value(change: Floats) -> float:
            coordinates = np.clip(start + change * scale, self.space.lower, self.space.upper)
            with contextlib.suppress(ModelFailure):
                return self.objective.value(coordinates, most_steps) if self.driver.work < budget else math.inf
            return math.inf

        scale, corners = self._best.scale, np.vstack([np.zeros(len(start)), 0.3 * np.eye(len(start))])
        found = optimize.minimize(value, corners[0], method="Nelder-Mead", options={"initial_simplex": corners})
        return np.asarray(np.clip(start + found.x * scale, self.space.lower, self.space.upper))

    def fit_many(self, count: int) -> None:
        """Starts 2 to `count`. They fill the space, unscreened, so the counts of the optima mean something."""
        for start in self.spread(count - 1, decades=2.0) if count > 1 else ():
            self.fit(start, f"start {self.starts + 1}")

    def run_starts(self, method: str, count: int | None) -> Outcome:
        with self.until_time_is_up():
            self.fit(self.space.guess, "guess")
            self.fit_many(count or 1)
        return self.outcome(method)

    def outcome(self, method: str) -> Outcome:
        if self.best is None:
            others = f"; it also fails at {self.starts - 1} other starts" if self.starts > 1 else ""
            raise ModelFailure(self.failures[0] + others)
        best = self.optima[0]
        outcome = outcome_at(method, best.stop, self.best, self.objective, self.driver)
        if self.starts > 1:
            self.driver.trace(Iterate(best.objective, best.values, {}), f"kept: {best.stage}")
            outcome.diagnostics |= {
                "starts": self.starts,
                "failed_starts": len(self.failures),
                "optima": self._listed(),
            }
        if self.out_of_time and best.stop.converged:
            message = "The time limit ended the search early. This is the best fit so far, and a better one may exist."
            outcome.warnings.append(ResultWarning(code="time_limit", message=message))
        return outcome

    def _listed(self) -> list[dict[str, Any]]:
        return [
            {
                "objective": optimum.objective,
                "found": optimum.found,
                "converged": optimum.stop.converged,
                "parameters": dict(zip(self.space.names, optimum.values, strict=True)),
            }
            for optimum in self.optima[:_MOST_LISTED]
        ]
