"""The covariance that process noise adds between two rows, along the forecast from the filter's mean."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from dynfit.core.data.record import Floats
from dynfit.core.problem import Problem
from dynfit.core.solve.ensemble import Ensemble

# An interval is cut into this many parts, in each of which the rates' Jacobian is held fixed.
_PARTS = 4
# The share of a part over which a forecast measures that Jacobian.
_INSTANT = 1e-6


class ProcessNoise:
    """Exact for a linear model. Its `ensemble` needs the experiment and the inputs of the interval."""

    def __init__(self, problem: Problem, report_work: Callable[[int], None]) -> None:
        self.ensemble = Ensemble(problem, report_work, differentiate=True)
        self._step, self._states = problem.model.kernels.step, problem.model.kernels.states

    def covariance(
        self, parameters: Floats, state: Floats, variances: Floats, t0: float, start: float, end: float, opening: bool
    ) -> Floats:
        """`parameters` and `state` have one row each."""
        total = np.zeros((self._states, self._states))
        if self._step:
            first, last = (round((t - t0) / self._step) for t in (start, end))
            if last - first == 1:
                return np.diag(variances)
            times = t0 + self._step * np.arange(first, last + 1)
        else:
            times = np.linspace(start, end, _PARTS + 1 if end > start else 1)
        for part in range(len(times) - 1):
            before, after, opens = times[part], times[part + 1], opening and part == 0
            added = np.diag(variances) if self._step else self._diffused(parameters, state, variances, before, after)
            state, transition = self._forecast(parameters, state, before, after, opens)
            total = transition @ total @ transition.T + added
        return total

    def _forecast(
        self, parameters: Floats, state: Floats, start: float, end: float, opening: bool
    ) -> tuple[Floats, Floats]:
        moved = self.ensemble.forecast(parameters, state, start, end, opening)
        return moved, np.where(np.isfinite(moved), self.ensemble.derivatives[0, :, : self._states], np.nan)

    def _diffused(self, parameters: Floats, state: Floats, variances: Floats, start: float, end: float) -> Floats:
        """∫ exp(A s) Q exp(A s)ᵀ ds, by Simpson's rule on a short span, then doubling, which suits stiff rates."""
        soon = start + max(_INSTANT * (end - start), 1000 * math.ulp(start))
        transition = self._forecast(parameters, state, start, min(soon, end), False)[1]
        jacobian = (transition - np.eye(self._states)) / (min(soon, end) - start)
        if not np.isfinite(jacobian).all():
            return jacobian
        doublings = math.ceil(math.log2(1 + 8 * (end - start) * np.linalg.norm(jacobian, 1)))
        span = (end - start) / 2**doublings
        half = linalg.expm(jacobian * span / 2)
        whole = half @ half
        total = span / 6 * (np.diag(variances) + 4 * (half * variances) @ half.T + (whole * variances) @ whole.T)
        for _ in range(doublings):
            total, whole = whole @ total @ whole.T + total, whole @ whole
        return np.asarray(total)
