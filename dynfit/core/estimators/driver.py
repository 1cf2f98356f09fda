"""The one loop that runs every method. It owns the limits, the trace and cancellation."""

import abc
import contextlib
import math
from collections.abc import Iterator
from time import monotonic
from typing import Any, NamedTuple

from dynfit.core.data.record import Floats
from dynfit.core.monitor import Monitor
from dynfit.core.spec.result import TraceEntry
from dynfit.errors import JobCancelled

# After this many entries the trace takes every second iteration, after as many more every fourth, and so on.
_ENTRIES_FOR_EACH_STRIDE = 200


class Stop(NamedTuple):
    converged: bool
    reason: str


def limit_reached(iterations: int) -> Stop:
    return Stop(False, f"limit of {iterations} iteration{'s' * (iterations > 1)} reached")


class Iterate(NamedTuple):
    objective: float
    values: Floats
    details: dict[str, Any]


class Iteration(abc.ABC):
    """A method's state, and the step that moves it on. Building one does the work of iteration 0."""

    @abc.abstractmethod
    def verdict(self) -> Stop | None:
        """Why to stop at the current state, if there is a reason."""

    @abc.abstractmethod
    def step(self) -> bool:
        """Move on by one iteration. False if there was no move to make, in which case `verdict` says why."""

    @abc.abstractmethod
    def iterate(self) -> Iterate:
        """The current state, for the trace."""


class TimeUp(Exception):
    """The time limit has passed. It unwinds the work in hand; what was finished before stays valid."""


class Driver:
    """`iterations` counts steps over all stages. `work` counts arithmetic, so budgets set in it are reproducible."""

    def __init__(self, names: list[str], monitor: Monitor, time_limit: float | None) -> None:
        self.iterations = 0
        self.work = 0
        self.timed_out = Stop(False, f"time limit of {time_limit or 0:g} s reached")
        self._names, self._monitor = names, monitor
        self._deadline = monotonic() + (time_limit or math.inf)
        self._number = self._entries = self._next_recorded = 0
        self._unrecorded: tuple[int, Iterate, str] | None = None

    def report_work(self, work: int = 0) -> None:
        """Long computations call this often. It raises once the job is cancelled or its time is up."""
        self.work += work
        if self._monitor.cancelled():
            raise JobCancelled("the job was cancelled")
        if monotonic() > self._deadline:
            raise TimeUp

    @contextlib.contextmanager
    def overtime(self) -> Iterator[None]:
        """Lifts the time limit, for the one evaluation that describes the best point."""
        deadline, self._deadline = self._deadline, math.inf
        try:
            yield
        finally:
            self._deadline = deadline

    def run(self, iteration: Iteration, max_iterations: int, stage: str = "") -> Stop:
        self.trace(iteration.iterate(), stage)
        last = self.iterations + max_iterations
        try:
            while (stop := iteration.verdict()) is None:
                if self.iterations >= last:
                    return limit_reached(max_iterations)
                self.report_work()
                if iteration.step():
                    self.iterations += 1
                    self.trace(iteration.iterate(), stage)
        except TimeUp:
            return self.timed_out
        return stop

    def trace(self, iterate: Iterate, stage: str = "") -> None:
        self._unrecorded = (self._number, iterate, stage)
        if self._number >= self._next_recorded:
            self._next_recorded = self._number + 2 ** (self._entries // _ENTRIES_FOR_EACH_STRIDE)
            self.flush_trace()
        self._number += 1

    def flush_trace(self) -> None:
        """Record the latest iterate even if thinning would skip it, so that the trace ends where the fit did."""
        if self._unrecorded is not None:
            number, (objective, values, details), stage = self._unrecorded
            parameters: dict[str, float | None] = dict(zip(self._names, values.tolist(), strict=True))
            entry = TraceEntry(
                iteration=number, objective=objective, parameters=parameters, stage=stage, details=details
            )
            self._unrecorded, self._entries = None, self._entries + 1
            self._monitor.record(entry)
