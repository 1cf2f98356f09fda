"""One run that steers the client's simulator. There is no second copy, so candidates take turns."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dynfit.core.data.record import Floats
from dynfit.core.estimators.driver import Iterate
from dynfit.core.estimators.rcpe.candidates import MOST_RUNS, list_candidates
from dynfit.core.estimators.rcpe.kernel import BLOWN_UP, COUNT, RUNNING, SQUARES
from dynfit.core.estimators.rcpe.windows import WindowedRuns
from dynfit.core.problem import Problem
from dynfit.core.spec.rcpe import RcpeSettings

# A run that had converged is lost once its error is so many times the best, and this share of the data's spread.
_LOST, _LOST_SHARE = 10.0, 0.2
# A candidate's turn ends when its error has not halved in so many times the length of its memory.
_PATIENCE = 15.0
# A window that has not converged stops counting once there are so many times the rows that there were at its end.
_OUTLIVED = 4
_TURN, _ERROR_AT_BASE, _MARK, _MARKED_AT, _KEPT_SPREAD = range(5)


class Steering(WindowedRuns):
    def __init__(self, problem: Problem, settings: RcpeSettings, report_work: Callable[[int], None]) -> None:
        super().__init__(problem, settings, report_work, list_candidates(settings, problem.space, MOST_RUNS), None)
        self._progress = self.state["progress"] = np.array([-1, 1, math.inf, 0, 0], float)
        if self.candidates[0].relative:
            # With no covariance the run stays at the base, and only measures the error there.
            self.bank.status[0], self.bank.forgetting[0] = RUNNING, 1.0
        else:
            self._next_turn(0)

    def to_apply(self) -> Floats:
        """The parameters for the simulator's next step. After a blow-up they are the best that are known."""
        values: Floats = self.bank.current[0] if self.bank.status[0] == RUNNING else self.values()
        return values

    def _next_turn(self, row: int) -> None:
        progress = self._progress
        progress[_TURN], progress[_MARK], progress[_MARKED_AT] = progress[_TURN] + 1, math.inf, row
        self.start_run(0, self.candidates[int(progress[_TURN])], progress[_ERROR_AT_BASE])

    def _may_move_on(self) -> bool:
        return bool(self._progress[_TURN] + 1 < len(self.candidates)) and not self.verdict().converged

    def close_window(self, means: Floats, changes: Floats) -> None:
        bank, progress, row = self.bank, self._progress, int(self.window[1])
        if bank.status[0] != RUNNING:
            if self._may_move_on():
                self._next_turn(row)
            return
        error, spread = math.sqrt(bank.tallies[0, SQUARES] / bank.tallies[0, COUNT]), self.spread(in_window=True)
        if progress[_TURN] < 0:
            if error > 1e-150:
                progress[_ERROR_AT_BASE] = error
                self._next_turn(row)
            return
        if self.settings.as_published or self._beats_kept(error, spread, row):
            self.note(self.kept, 0, int(progress[_TURN]), means[0], changes[0])
            progress[_KEPT_SPREAD] = spread
        elif error > max(_LOST * self.kept.error, _LOST_SHARE * self.spread()) and self._had_converged():
            bank.status[0], bank.ended_at[0] = BLOWN_UP, row
        if error < progress[_MARK] / 2:
            progress[_MARK], progress[_MARKED_AT] = error, row
        elif (row - progress[_MARKED_AT]) * max(1 - bank.forgetting[0], 1e-5) > _PATIENCE and self._may_move_on():
            self._next_turn(row)

    def _beats_kept(self, error: float, spread: float, row: int) -> bool:
        kept, kept_spread = self.kept, self._progress[_KEPT_SPREAD]
        # A short window may be lucky in its noise.
        doubts = [1 + 2 / math.sqrt(max(tally[COUNT], 1)) for tally in (self.bank.tallies[0], kept.tally)]
        if error * doubts[0] < kept.error * doubts[1]:
            return True
        # A system at rest has a small error whatever its parameters, and so has a simulator that has only just left
        # the true state.
        was_at_rest = kept_spread < 0.1 * spread and error * kept_spread <= kept.error * spread
        return bool(was_at_rest or (row > _OUTLIVED * kept.source[2] and not self._had_converged()))

    def _had_converged(self) -> bool:
        return self.verdict().converged and bool(self._progress[_KEPT_SPREAD] >= 0.1 * self.spread())

    def blown_up_at(self) -> int | None:
        return int(self.bank.ended_at[0]) if self.bank.status[0] == BLOWN_UP else None

    def iterate(self) -> Iterate:
        objective, values, details = super().iterate()
        applied: dict[str, Any] = dict(zip(self.problem.space.names, self.to_apply().tolist(), strict=True))
        return Iterate(objective, values, details | {"apply": applied})
