"""Every candidate runs on its own copy of the model, and their windows compete.

A run's own error flatters it, since its parameters chase the data, and errors from different windows hold different
noise. So the best runs' mean parameters are held fixed over the next window, beside the estimate kept so far, and
replace it only if they do clearly better on those same rows.
"""

import math
from collections.abc import Callable

import numpy as np

from dynfit.core.data.record import Floats
from dynfit.core.estimators.driver import Stop
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.rcpe.candidates import MOST_RUNS, list_candidates
from dynfit.core.estimators.rcpe.kernel import BLOWN_UP, COUNT, IDLE, RUNNING, SQUARES
from dynfit.core.estimators.rcpe.windows import EXACT, Estimate, WindowedRuns
from dynfit.core.problem import Problem
from dynfit.core.spec.rcpe import RcpeSettings

_MOST_CHALLENGERS = 6
# The numbers that all runs together may hold, which bounds a stream's state.
_MOST_NUMBERS = 2**18
# Twice the log of the likelihood ratio that a challenger needs.
_CLEARLY_BETTER = 2.0
# An estimate that has beaten the challengers of so many windows has settled, however its run moved on.
_WINDOWS_TO_SETTLE = 3
# Once the kept estimate is exact, runs with so many times its error cannot matter.
_HOPELESS = 100.0
# Data that come to vary so many times more than they did have outgrown the runs' units.
_OUTGROWN = 20.0


class Search(WindowedRuns):
    """The copy after the runs simulates the kept estimate, and those after it the challengers."""

    def __init__(self, problem: Problem, settings: RcpeSettings, report_work: Callable[[int], None]) -> None:
        n = problem.space.size
        numbers = (n * len(problem.noises)) ** 2 + problem.model.kernels.states
        candidates = list_candidates(settings, problem.space, min(MOST_RUNS, max(1, _MOST_NUMBERS // numbers)))
        count = 0 if settings.as_published else min(len(candidates), _MOST_CHALLENGERS)
        super().__init__(problem, settings, report_work, candidates, 1 + count)
        cells = self.state["challengers"] = np.zeros((count, Estimate.length(n)))
        self._challengers = [Estimate(row, n) for row in cells]
        # The data's spread when the runs started, or NaN before.
        self._calibrated = self.state["calibrated"] = np.full(1, math.nan)
        self.bank.status[self.bank.runs] = RUNNING
        if not candidates[0].relative:
            self._start_runs(1.0, math.inf)

    def _start_runs(self, error_at_base: float, spread: float) -> None:
        self._calibrated[0] = spread
        self.bank.x[: self.bank.runs] = self.bank.x[self.bank.runs]
        for run, candidate in enumerate(self.candidates):
            self.start_run(run, candidate, error_at_base)

    def close_window(self, means: Floats, changes: Floats) -> None:
        bank, holder = self.bank, self.bank.runs
        if self.settings.as_published:
            if bank.status[0] == RUNNING:
                self.note(self.kept, 0, 0, means[0], changes[0])
            bank.status[holder] = IDLE
            return
        if self.halted():
            return
        squares = np.where(bank.status == RUNNING, bank.tallies[:, SQUARES], math.inf)
        error_of_kept = math.sqrt(squares[holder] / max(bank.tallies[holder, COUNT], 1))
        self._keep_the_best(squares)
        if not self.spread(in_window=True) <= _OUTGROWN * self._calibrated[0] and 1e-150 < error_of_kept < math.inf:
            self._start_runs(error_of_kept, max(self.spread(in_window=True), error_of_kept))
            return
        leaders = np.argsort(squares[:holder], kind="stable").tolist()
        if len(leaders) > _MOST_CHALLENGERS and self.kept.error < 0.1 * EXACT * self.spread():
            hopeless = squares[:holder] > max(_HOPELESS**2 * squares[holder], squares[leaders[_MOST_CHALLENGERS]])
            bank.status[:holder][hopeless & (bank.status[:holder] == RUNNING)] = IDLE
        for copy, (challenger, run) in enumerate(zip(self._challengers, leaders, strict=False), holder + 1):
            if bank.status[run] == RUNNING:
                self.note(challenger, run, run, means[run], changes[run])
                self._hold(copy, challenger.values, run)

    def _keep_the_best(self, squares: Floats) -> None:
        bank, holder = self.bank, self.bank.runs
        best = holder + 1 + int(np.argmin(squares[holder + 1 :]))
        count = max(bank.tallies[holder:, COUNT].max(), 1)
        # Differences as small as rounding, as while the system rests, say nothing.
        margin = _CLEARLY_BETTER * squares[best] / count + count * (1e-14 * self.spread()) ** 2
        if squares[best] + margin < squares[holder]:
            self.kept.cells[:] = self._challengers[best - holder - 1].cells
            self.kept.tally[:] = bank.tallies[best]
            self._hold(holder, self.kept.values, best)
        elif bank.status[holder] == RUNNING:
            self.kept.tally += bank.tallies[holder]
            if self.kept.tally[COUNT] >= _WINDOWS_TO_SETTLE * count:
                self.kept.source[3] = 0.0
        else:
            self.kept.tally[:] = 0.0
        bank.status[holder + 1 :] = IDLE

    def _hold(self, copy: int, values: Floats, states_from: int) -> None:
        bank = self.bank
        bank.applied[copy], bank.x[copy], bank.status[copy] = values, bank.x[states_from], RUNNING
        bank.last_errors[copy] = 0.0

    def blown_up_at(self) -> int | None:
        """In a search most runs are expected to, so only the last one matters."""
        bank = self.bank
        return int(bank.ended_at[: bank.runs].max()) if (bank.status[: bank.runs] == BLOWN_UP).all() else None

    def halted(self) -> bool:
        bank = self.bank
        return not (bank.status[: 1 if self.settings.as_published else None] == RUNNING).any()

    def failure_at_base(self) -> str | None:
        bank = self.bank
        if not (self.kept.source[0] < 0 and bank.status[bank.runs] == BLOWN_UP and self.halted()):
            return None
        return (
            f"the model cannot be computed at row {bank.ended_at[bank.runs]} with each parameter at its lower bound "
            "(or 0), which is where rcpe starts; give lower bounds at which it can"
        )

    def outcome(self) -> Outcome:
        outcome = super().outcome()
        if failure := self.failure_at_base():
            outcome.stop = Stop(False, failure)
        return outcome
