"""What a search on dynfit's model and the steering of a client's simulator share: runs, judged window by window."""

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dynfit.core.data.record import Floats
from dynfit.core.estimators.driver import Iterate, Stop
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.rcpe.candidates import Candidate, base_of, default_taps, ranges_of
from dynfit.core.estimators.rcpe.kernel import (
    BLOWN_UP,
    COUNT,
    ECHO,
    LAGGED,
    MOST_TRACE,
    RUNNING,
    SIGNAL,
    SQUARES,
    TALLIES,
    Bank,
    take_rows,
)
from dynfit.core.estimators.recursion import Recursion, Rows
from dynfit.core.problem import Problem
from dynfit.core.report import listed
from dynfit.core.solve.stepper import new_stepper, select_experiment
from dynfit.core.spec.rcpe import RcpeSettings
from dynfit.core.spec.result import FitQuality, ResultWarning

# A window is a share of the rows so far: short records get answers, and long ones average over more noise.
_SHORTEST_WINDOW, _LONGEST_WINDOW, _WINDOWS_IN_A_RECORD = 20, 2000, 30
# The rows spent at the base, to learn the size of the error, before runs with relative settings start.
CALIBRATION_ROWS = 60
# Forgetting stops while the trace of the covariance is above this over the data's variance.
_MOST_TRACE = 1000.0
# An error below this share of the data's spread needs no further evidence.
EXACT = 1e-3
# Parameters are compared with their average over about so many windows, so that a slow drift shows.
_WINDOWS_IN_A_TREND = 8
_STEADY, _UNCORRELATED, _NEAR_STATED_SD, _FEWEST_TO_TELL_NOISE = 0.02, 0.1, 1.2, 100

_NO_INTERVAL = ResultWarning(
    code="no_intervals",
    message="RCPE gives no sd, interval or likelihood of its own, and a small output error does not prove the "
    "parameters: others may fit as well. For intervals, start method 'fsm' or 'ukf' from these estimates.",
)


class Estimate:
    """A window's mean parameters, with the evidence for them, as views of one row of numbers."""

    def __init__(self, cells: Floats, count: int) -> None:
        self.cells = cells
        self.values, self.scale, self.tally = cells[:count], cells[count : 2 * count], cells[-TALLIES:]
        # The candidate's number and its weight, the rows taken at the window's end, and the relative change.
        self.source = cells[2 * count : -TALLIES]

    @staticmethod
    def length(count: int) -> int:
        return 2 * count + 4 + TALLIES

    @property
    def error(self) -> float:
        """The root mean square."""
        return math.sqrt(self.tally[SQUARES] / self.tally[COUNT]) if self.tally[COUNT] else math.inf


class WindowedRuns(Recursion):
    """`kept` is the estimate to report. It starts at the base, with no candidate as its source."""

    def __init__(
        self,
        problem: Problem,
        settings: RcpeSettings,
        report_work: Callable[[int], None],
        candidates: list[Candidate],
        fixed_copies: int | None,
    ) -> None:
        """With None for `fixed_copies` the model is the client's, so there is one run and no other copy."""
        super().__init__(problem, report_work)
        self.settings, self.candidates, self.ranges = settings, candidates, ranges_of(problem.space)
        n, q = problem.space.size, len(problem.noises)
        runs = 1 if fixed_copies is None else len(candidates)
        copies = runs + (fixed_copies or 0)
        taps = default_taps(n, q) if settings.taps is None else np.array(settings.taps, float).reshape(-1, q, n)
        sds = np.array([noise.sd or 1.0 for noise in problem.noises], float)
        # Stated sds weigh the outputs against each other, and leave the meaning of `weight` alone.
        typical_sd = float(np.exp(np.log(sds).mean()))
        self._stated_sd = None if problem.noises[0].sd is None else typical_sd
        shapes = {
            "scale": (runs, n),
            "forgetting": (runs,),
            "theta": (runs, n * q),
            "root": (runs, n * q, n * q),
            "phi": (runs, len(taps) + 1, q),
            "nu": (runs, len(taps) + 1, n),
            "sums": (runs, n),
            "x": (copies, problem.model.kernels.states),
            "applied": (copies, n),
            "current": (copies, n),
            "last_errors": (copies, q),
            "tallies": (copies, TALLIES),
            "moments": (2, q, 3),
            "gauges": (2,),
        }
        shared: dict[str, Any] = {name: np.zeros(shape) for name, shape in shapes.items()}
        shared |= {"order": np.zeros((runs, n), np.int64)}
        shared |= {name: np.zeros(copies, np.int64) for name in ("status", "ended_at")}
        self.bank = bank = Bank(
            stepper=new_stepper(problem, differentiate=False),
            external=fixed_copies is None,
            runs=runs,
            copies=copies,
            n=n,
            q=q,
            delays=len(taps),
            taps=taps,
            base=base_of(problem.space),
            upper=problem.space.upper_values.copy(),
            logged=problem.space.logged.astype(np.int64),
            output_weights=typical_sd / sds,
            logarithmic=np.array([noise.distribution == "lognormal" for noise in problem.noises], np.int64),
            inputs_before=self.last_inputs,
            **shared,
        )
        bank.allocate({"measured": q, "outputs": problem.model.kernels.outputs.size + q})
        bank.allocate({"regressor": n * q, "projected": n * q})
        bank.applied[:] = bank.current[:] = bank.base
        bank.gauges[MOST_TRACE] = math.inf
        # The rows taken at this window's start and at its end.
        self.window = np.array([0, CALIBRATION_ROWS if candidates[0].relative else _SHORTEST_WINDOW], np.int64)
        self.weights, self.means = np.zeros(runs), np.tile(bank.base, (runs, 1))
        self.kept = Estimate(np.zeros(Estimate.length(n)), n)
        self.kept.values[:], self.kept.source[:] = bank.base, (-1, 0, 0, math.inf)
        self.state |= shared | {"window": self.window, "weights": self.weights, "means": self.means}
        self.state["kept"] = self.kept.cells
        self._selected: tuple[int, float] | None = None

    @abc.abstractmethod
    def close_window(self, means: Floats, changes: Floats) -> None:
        """Judge the runs, given each one's mean parameters and their largest relative change from earlier windows."""

    @abc.abstractmethod
    def blown_up_at(self) -> int | None:
        """The row at which the run that matters blew up."""

    def start_run(self, run: int, candidate: Candidate, error_at_base: float) -> None:
        bank = self.bank
        for array in (bank.theta, bank.phi, bank.nu, bank.last_errors):
            array[run] = 0.0
        self.weights[run] = candidate.weight * (error_at_base**2 if candidate.relative else 1.0)
        bank.root[run] = np.eye(bank.n * bank.q) / math.sqrt(self.weights[run])
        bank.order[run], bank.forgetting[run], bank.status[run] = candidate.order, candidate.forgetting, RUNNING
        bank.applied[run] = bank.current[run] = bank.base
        given = self.settings.scale or 1.0
        bank.scale[run] = given if candidate.gains is None else candidate.gains * self.ranges / error_at_base

    def note(self, estimate: Estimate, run: int, candidate: int, values: Floats, change: float) -> None:
        estimate.values[:], estimate.scale[:] = np.clip(values, self.bank.base, self.bank.upper), self.bank.scale[run]
        estimate.source[:] = candidate, self.weights[run], self.window[1], change
        estimate.tally[:] = self.bank.tallies[run]

    def take(self, rows: Rows) -> None:
        bank, stepper, first = self.bank, self.bank.stepper, self.rows_taken
        if self._selected != (self.experiment, self.t0):
            select_experiment(stepper, self.problem, self.experiment, self.t0)
            self._selected = self.experiment, self.t0
        bank.times, bank.observed = rows.times, rows.observed
        bank.inputs = np.ascontiguousarray(rows.inputs)
        if bank.external:
            # The compiled loop checks no index, so a wrong shape must stop here.
            bank.simulated = np.asarray(rows.simulated).reshape(rows.observed.shape)
        bank.t_before, bank.opening, bank.first_number, bank.row, bank.copy = self.last_time, self.opening, first, 0, 0
        while bank.row < len(rows.times):
            bank.in_first_window, done = int(self.window[0] == 0), False
            while not done:
                stepper.work = 0
                done = take_rows(bank, min(len(rows.times), int(self.window[1]) - first))
                self.report_work(stepper.work)
            if first + bank.row == self.window[1]:
                self._turn_window()

    def _turn_window(self) -> None:
        bank, (start, end) = self.bank, self.window.tolist()
        if bank.moments[1, :, 0].any():
            means = bank.sums / (end - start)
            changes = np.max(np.abs(means - self.means) / np.maximum(np.abs(means), 0.01 * self.ranges), axis=1)
            self.close_window(means, changes)
            self.means += (means - self.means) / _WINDOWS_IN_A_TREND
        if not self.settings.as_published and (spread := self.spread()) > 0:
            bank.gauges[MOST_TRACE] = _MOST_TRACE / spread / spread
        bank.sums[:] = bank.tallies[:] = bank.moments[1] = 0.0
        self.window[:] = end, end + min(max(end // _WINDOWS_IN_A_RECORD, _SHORTEST_WINDOW), _LONGEST_WINDOW)

    def spread(self, in_window: bool = False) -> float:
        """The data's sd, pooled over the outputs. Data that never change get a small share of their level."""
        moments = self.bank.moments[int(in_window)].tolist()
        squares = sum(max(deviations, 1e-12 * count * mean * mean) for count, mean, deviations in moments)
        return math.sqrt(squares / max(sum(count for count, _, _ in moments), 1))

    def verdict(self) -> Stop:
        """Whether the kept estimate explains the data: exactly, or up to what looks like noise."""
        kept, spread = self.kept, self.spread()
        count, squares = kept.tally[COUNT], kept.tally[SQUARES]
        if kept.source[0] < 0 and not kept.error <= EXACT * spread:
            return Stop(False, "no run has improved on the base")
        if count >= _SHORTEST_WINDOW and kept.error < EXACT * spread:
            return Stop(True, "the output error has vanished")
        if self._stated_sd is not None:
            like_noise = kept.error <= _NEAR_STATED_SD * self._stated_sd
        else:
            limit = max(_UNCORRELATED, 2 / math.sqrt(max(count, 1)))
            white = abs(kept.tally[LAGGED]) <= limit * squares
            like_noise = white and abs(kept.tally[ECHO]) <= 2.5 * limit * math.sqrt(squares * kept.tally[SIGNAL])
        if not like_noise or kept.error > 0.7 * spread:
            return Stop(False, "the output error is more than noise")
        if count < _FEWEST_TO_TELL_NOISE or kept.source[3] > _STEADY:
            return Stop(False, "the estimates have not settled")
        return Stop(True, "the estimates have settled, and the output error looks like noise")

    def values(self) -> Floats:
        values: Floats = self.bank.current[0] if self.settings.as_published else self.kept.values
        return values.copy()

    def iterate(self) -> Iterate:
        details = {"rms_error": self.kept.error, "running": self._running()}
        return Iterate(math.nan, self.values(), details)

    def _running(self) -> int:
        return int(np.count_nonzero(self.bank.status[: self.bank.runs] == RUNNING))

    def outcome(self) -> Outcome:
        stop, row = self.verdict(), self.blown_up_at()
        if row is not None and (self.settings.as_published or not stop.converged):
            stop = Stop(False, f"the run blew up at row {row}")
        values, fit = self.values(), FitQuality(observations=int(self.bank.moments[0, :, 0].sum()))
        warnings = [_NO_INTERVAL, *self._warnings(stop, row, values)]
        return Outcome("rcpe", stop, values, fit=fit, warnings=warnings, diagnostics=self._diagnostics())

    def _warnings(self, stop: Stop, row: int | None, values: Floats) -> Iterator[ResultWarning]:
        if row is not None:
            which = "its last sound" if self.settings.as_published else "the best window's"
            yield ResultWarning(code="blew_up", message=f"The run blew up at row {row}. These are {which} estimates.")
        if self.kept.source[0] >= 0 and (near := values - self.bank.base <= 1e-3 * np.abs(values)).any():
            names = listed(name for name, flag in zip(self.problem.space.names, near, strict=True) if flag)
            message = f"RCPE cannot go below its base, which is lower or else 0, and has stayed there for {names}."
            yield ResultWarning(code="at_base", message=message)
        if not stop.converged and self.settings.permutation is None and not self.settings.as_published:
            tried = len({candidate.order for candidate in self.candidates})
            if tried < math.factorial(self.bank.n):
                message = (
                    f"The search holds only {tried} of the permutations of {self.bank.n} parameters. Another seed "
                    "tries others; method 'recursive_gauss_newton' needs none."
                )
                yield ResultWarning(code="search_incomplete", message=message)

    def _diagnostics(self) -> dict[str, Any]:
        kept, blown = self.kept, int(np.count_nonzero(self.bank.status[: self.bank.runs] == BLOWN_UP))
        diagnostics: dict[str, Any] = {"rms_error": kept.error, "candidates": len(self.candidates), "blown_up": blown}
        if kept.source[0] >= 0:
            candidate = self.candidates[int(kept.source[0])]
            diagnostics["window_end"] = int(kept.source[2])
            diagnostics["settings"] = {
                "forgetting": candidate.forgetting,
                "weight": float(kept.source[1]),
                "permutation": [place + 1 for place in candidate.order],
                "scale": kept.scale.tolist(),
            }
        return diagnostics
