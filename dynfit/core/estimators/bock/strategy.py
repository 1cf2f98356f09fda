"""A whole fit: attempts from different starting paths until one is convincing, within the limits."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from dynfit.core.analysis.residuals import weigh_residuals
from dynfit.core.estimators.bock.attempt import Attempt
from dynfit.core.estimators.bock.criteria import StandIn, objective_at
from dynfit.core.estimators.bock.grid import TooLarge, check_size, coarsest_grid, fewest_nodes
from dynfit.core.estimators.bock.iteration import PathIteration
from dynfit.core.estimators.bock.start import informed_start
from dynfit.core.estimators.bock.summary import contraction_factor, thinned_path
from dynfit.core.estimators.bock.transcription import Transcription
from dynfit.core.estimators.driver import Driver, Iterate, Stop, TimeUp
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.search import SAME_OBJECTIVE
from dynfit.core.model.equations import SYMBOLIC_LOCK
from dynfit.core.native.struct import Floats
from dynfit.core.problem import Problem
from dynfit.core.solve.simulator import ModelFailure
from dynfit.core.spec.bock import BockSettings, unsupported_features
from dynfit.core.spec.result import ResultWarning

# However few the rows, an experiment starts with this many links.
_FEWEST_LINKS = 40
# A path with larger defects than this share of its states says nothing about how well the model fits.
_NEARLY_FEASIBLE = 1e-6


class _LimitReached(Exception):
    """Unwinds the attempt in hand. The argument is the Stop."""


def obstacle(problem: Problem) -> str | None:
    """Why the method cannot run on this problem, if it cannot."""
    with SYMBOLIC_LOCK:
        for *_, feature in unsupported_features(problem.model.equations):
            return f"it cannot fit {feature}"
    try:
        check_size(problem, fewest_nodes(problem))
    except TooLarge as error:
        return str(error)
    return None


def fit(
    problem: Problem,
    settings: BockSettings,
    driver: Driver,
    start_values: Floats | None = None,
    work_limit: float | None = None,
) -> Outcome:
    """`work_limit` counts from the call. Raises ModelFailure if the model is not finite on any starting path.

    The outcome has an assessment only if its path obeys the equations, so it can be compared with a simulation's.
    """
    values = problem.space.guess_values if start_values is None else start_values
    return _Strategy(problem, settings, driver, work_limit).fit(values)


class _Strategy:
    def __init__(self, problem: Problem, settings: BockSettings, driver: Driver, work_limit: float | None) -> None:
        self.problem, self.settings, self.driver = problem, settings, driver
        self._last_work = driver.work + (math.inf if work_limit is None else work_limit)
        self._last_iteration = driver.iterations + (settings.max_iterations or 10**9)
        self._best: Attempt | None = None
        self._current: Attempt | None = None
        self._tried = 0
        self._failure = "the rates or the outputs are not finite on the starting path; give the states a guess"

    def _report_work(self, work: int) -> None:
        self.driver.report_work(work)
        if self.driver.work > self._last_work:
            raise _LimitReached(Stop(False, "the limit on work was reached"))

    def _run(self, iteration: PathIteration, steps: int, stage: str) -> Stop:
        left = self._last_iteration - self.driver.iterations
        stop = self.driver.run(iteration, min(steps, left), stage)
        if stop is self.driver.timed_out:
            raise TimeUp
        if iteration.stop is None and left <= steps:
            most = self.settings.max_iterations
            raise _LimitReached(Stop(False, f"limit of {most} iteration{'s' * (most != 1)} reached"))
        return stop

    def fit(self, values: Floats) -> Outcome:
        limit = None
        try:
            for attempt in self._attempts(self.problem.space.coordinates(values)):
                if self._best is None or not self._best.stop.converged or self._beats_best(attempt):
                    attempt.refine()
                self._keep(attempt)
                if self._best is not None and _is_convincing(self._best):
                    break
        except TooLarge as error:
            return Outcome("bock", Stop(False, f"the grid is too large: {error}; method 'fsm' needs far less"), values)
        except (TimeUp, _LimitReached) as error:
            limit = error.args[0] if error.args else self.driver.timed_out
            if self._current is not None:
                self._current.stop, self._current.uncertainty = limit, None
                self._keep(self._current)
        if self._best is None:
            if limit is None:
                raise ModelFailure(self._failure)
            return Outcome("bock", limit, values)
        self._last_work = math.inf
        with self.driver.overtime():
            return self._outcome(self._best, limit)

    def _attempts(self, coordinates: Floats) -> Iterator[Attempt]:
        """Each is yielded once it has been fitted on its first grid."""
        transcription = self._first_transcription(coordinates)
        point, scales = informed_start(transcription, coordinates)
        usable = StandIn(self.problem).value(point) < math.inf

        def begin(name: str) -> Attempt:
            self._current = Attempt(name, point, scales, self.settings, self._run)
            return self._current

        if self.settings.as_published:
            if usable:
                (attempt := begin("as published")).iterate_plainly()
                yield attempt
            return
        if usable and len(self.problem.model.equations.path_guesses) == len(scales):
            (attempt := begin("guessed path")).constrain()
            yield attempt
        if usable:
            (attempt := begin("continuation")).relax(first_memory=1.0)
            attempt.constrain()
            yield attempt
        try:
            (attempt := begin("simulation")).follow_simulation()
        except ModelFailure as failure:
            self._failure, self._current = str(failure), None
        else:
            attempt.constrain()
            yield attempt

    def _first_transcription(self, coordinates: Floats) -> Transcription:
        problem, settings = self.problem, self.settings
        grid = coarsest_grid(problem, problem.space.values(coordinates), self._report_work)
        if settings.substeps or settings.as_published:
            parts = np.full(len(grid), settings.substeps or 1)
        else:
            parts = np.maximum(np.ceil(_FEWEST_LINKS * grid.lengths / grid.durations - 1e-9), 1).astype(np.int64)
        if (nodes := grid.nodes_after(parts)) > len(grid):
            check_size(problem, nodes)
            grid = grid.split(parts)[0]
        rule = settings.rule or ("trapezoidal" if settings.as_published else "hermite_simpson")
        return Transcription(problem, grid, rule == "hermite_simpson", self._report_work)

    def _beats_best(self, attempt: Attempt) -> bool:
        if self._best is None:
            return True
        (rank, score), (best_rank, best_score) = _standing(attempt), _standing(self._best)
        return (rank, score + SAME_OBJECTIVE * (rank < 2)) < (best_rank, best_score)

    def _keep(self, attempt: Attempt) -> None:
        if self._beats_best(attempt):
            self._best = attempt
        self._current, self._tried = None, self._tried + 1

    def _outcome(self, best: Attempt, limit: Stop | None) -> Outcome:
        point, iteration = best.point, best.iteration
        stop = best.stop if best.stop.converged or limit is None else limit
        outcome = Outcome("bock", stop, point.values, uncertainty=best.uncertainty)
        defect = point.largest_defect(best.scales)
        outcome.diagnostics = {"start": best.name, "nodes": len(point.states), "largest_defect": defect}
        if stop.converged or (defect < _NEARLY_FEASIBLE and objective_at(point) < math.inf):
            outcome.assessment = self.problem.likelihood.assess(point.outputs)
        else:
            message = "The path does not obey the equations yet, so its distance from the data is not reported."
            outcome.warnings.append(ResultWarning(code="path_not_a_solution", message=message))
        if iteration is not None and best.uncertainty is not None:
            free = best.uncertainty.identifiable & ~best.uncertainty.at_bound
            with contextlib.suppress(np.linalg.LinAlgError):
                factor = contraction_factor(iteration.system, best.derivatives, iteration.multipliers, free)
                outcome.diagnostics["contraction_factor"] = factor
            outcome.diagnostics["largest_multiplier"] = float(np.abs(iteration.multipliers).max())
            outcome.warnings += _cautions(best, limit)
        if best.grid_shift is not None:
            outcome.diagnostics["grid_shift"] = best.grid_shift
        outcome.diagnostics["path"] = thinned_path(point)
        if self._tried > 1:
            self.driver.trace(Iterate(objective_at(point), point.values, {}), f"kept: {best.name}")
        return outcome


def _standing(attempt: Attempt) -> tuple[int, float]:
    """Lower is better: converged fits by their objective, then other solutions of the equations, then other paths."""
    defect, objective = attempt.point.largest_defect(attempt.scales), objective_at(attempt.point)
    if attempt.stop.converged:
        return 0, objective
    if defect < _NEARLY_FEASIBLE and objective < math.inf:
        return 1, objective
    return 2, defect if defect == defect else math.inf


def _is_convincing(attempt: Attempt) -> bool:
    """Converged, with residuals that look like noise."""
    if not attempt.stop.converged:
        return False
    evidence = weigh_residuals(attempt.problem.likelihood.assess(attempt.point.outputs))
    chance = 1 / math.sqrt(max(evidence.rows, 1))
    small = evidence.excess < 1 + 6 * chance if evidence.excess else evidence.unexplained < 0.1
    return small and evidence.correlation < min(0.5, 4 * chance)


def _cautions(best: Attempt, limit: Stop | None) -> Iterator[ResultWarning]:
    if best.unfinished is not None:
        shift = (
            "" if best.grid_shift is None else f" The last refinement moved an estimate by {best.grid_shift:.2g} sd."
        )
        message = f"The grid may be too coarse, which would bias the estimates: {best.unfinished}.{shift}"
        yield ResultWarning(code="grid_too_coarse", message=message)
    if limit is not None:
        message = f"The search for a better fit ended early ({limit.reason}). This is the best so far."
        yield ResultWarning(code="may_be_local", message=message)
