"""The filter: expand the unknowns and the states together, forecast at the collocation points, and update at each row.

The published filter drops what the polynomials miss at every refit. This one keeps those residuals as further terms,
which the update corrects like the others, so that the truncation error widens the intervals instead of biasing them.
As in batch mode, the outputs' leave-one-out error is added to the noise.

Process noise brings new variables at every row. To keep their number fixed, the expansion is then made linear again
after each update, with the same mean and covariance and one variable for each unknown and each state.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from dynfit.core.data.record import Floats
from dynfit.core.estimators.driver import Iterate, Stop
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.pc_ekf import kalman
from dynfit.core.estimators.pc_ekf.posterior import describe_basis, filtered_outcome, published_outcome
from dynfit.core.estimators.pc_ekf.priors import Priors
from dynfit.core.estimators.pc_ekf.process_noise import ProcessNoise
from dynfit.core.estimators.pc_ekf.states import RandomStates, collocation_of
from dynfit.core.estimators.recursion import Recursion, Rows
from dynfit.core.problem import Problem
from dynfit.core.solve.ensemble import Ensemble
from dynfit.core.solve.stepper import select_experiment
from dynfit.core.spec.pc_ekf import PcEkfSettings
from dynfit.core.spec.result import FitQuality, ResultWarning

_OBSERVATIONS, _SSR, _CHI2, _NEG_LOG_LIKELIHOOD, _FAILED, _DIVERGED_AT = range(6)
_WORK_IN_A_ROW = 200_000


class _Diverged(Exception):
    pass


class SequentialFilter(Recursion):
    """The expansion has a column for each unknown's coordinate and each state, and a row for each term and point."""

    def __init__(self, problem: Problem, settings: PcEkfSettings, report_work: Callable[[int], None]) -> None:
        super().__init__(problem, report_work)
        self._settings, self._size = settings, problem.space.size
        self._random = random = RandomStates.of(problem)
        states, noisy = problem.model.kernels.states, bool(len(random.driven))
        self._priors = Priors(problem.space, own_families=True)
        self._ranges = np.transpose([marginal.own_range for marginal in self._priors.marginals])
        further = states if noisy else len(random.uncertain)
        self._collocation = collocation_of(settings, self._priors.families, further, noisy)
        self._terms = self._collocation.basis.terms
        self._ensemble = Ensemble(problem, report_work)
        self._noise = ProcessNoise(problem, report_work) if noisy else None
        self._ensembles = [self._ensemble, *([self._noise.ensemble] if self._noise else [])]

        equations = problem.model.equations
        spreads = [equations.spreads.get(name) for name in equations.output_names]
        self._logged = np.array([noise.distribution == "lognormal" for noise in problem.noises])
        self._fixed_sds = np.array([spread if isinstance(spread, float) else np.nan for spread in spreads])
        self._sd_columns = np.array([spread if isinstance(spread, int) else -1 for spread in spreads])

        self._expansion = np.zeros((self._terms + self._collocation.count, self._size + states))
        self._expansion[1 : self._size + 1, : self._size] = np.eye(self._size)
        self._totals = np.array([*np.zeros(_DIVERGED_AT), np.nan])
        self.state |= {"expansion": self._expansion, "totals": self._totals}

    def halted(self) -> bool:
        return not math.isnan(self._totals[_DIVERGED_AT])

    def take(self, rows: Rows) -> None:
        for ensemble in self._ensembles:
            select_experiment(ensemble.stepper, self.problem, self.experiment, self.t0)
        before, inputs_before, opening = self.last_time, self.last_inputs, self.opening
        for t, inputs, observed, stated_sd in zip(rows.times, rows.inputs, rows.observed, rows.stated_sd, strict=True):
            if self.halted():
                return
            self.report_work(_WORK_IN_A_ROW + self._terms * self._expansion.size)
            for ensemble in self._ensembles:
                ensemble.set_inputs(before, inputs_before, t, inputs)
            try:
                with np.errstate(all="ignore"):
                    expansion, gains = self._take_row(before, t, opening, observed, stated_sd)
            except (_Diverged, np.linalg.LinAlgError):
                self._totals[_DIVERGED_AT] = t
                return
            self._expansion[:] = expansion
            self._totals[:_DIVERGED_AT] += gains
            before, inputs_before, opening = t, inputs, False

    def _take_row(
        self, start: float, end: float, opening: bool, observed: Floats, stated_sd: Floats
    ) -> tuple[Floats, Floats]:
        """The new expansion, and what the row adds to the totals."""
        gains, size = np.zeros(_DIVERGED_AT), self._size
        origin = self._opening_points() if opening else self._points(self._expansion)
        forecast = functools.partial(self._ensemble.forecast, start=start, end=end, opening=opening)
        points = np.hstack([origin[:, :size], self._within_bounds(forecast, origin)])
        if self._noise is not None:
            gains[_FAILED] += np.sum(~np.isfinite(points).all(axis=1))
            points = self._points(self._with_noise(self._noise, origin, points, start, end, opening))

        seen, outputs = np.flatnonzero(~np.isnan(observed)), self._within_bounds(self._ensemble.observe, points)
        logged = self._logged[seen]
        predicted = np.where(logged, np.log(outputs[:, seen]), outputs[:, seen])
        joint, error, failed = self._refit(np.hstack([points, predicted]))
        expansion, predicted = np.hsplit(joint, [points.shape[1]])
        gains[_FAILED] += failed
        if len(seen):
            variances = self._variances(outputs, stated_sd)[seen]
            measured = np.where(logged, np.log(observed[seen]), observed[seen])
            sd = np.sqrt(variances + (0 if self._settings.as_published else error[points.shape[1] :]))
            expansion, chi2, volume = kalman.update(expansion, predicted, measured, sd, self._settings.as_published)
            constant = np.log(math.sqrt(math.tau) * sd).sum() + measured[logged].sum()
            gains[:_FAILED] = len(seen), np.sum((measured - predicted[0]) ** 2), chi2, (chi2 + volume) / 2 + constant
        if not (np.isfinite(expansion).all() and np.isfinite(gains).all()):
            raise _Diverged
        return expansion if self._noise is None else self._linear(expansion[0], expansion[1:]), gains

    def _variances(self, outputs: Floats, stated_sd: Floats) -> Floats:
        """An sd that the model computes is averaged over the points."""
        variances = np.where(np.isnan(self._fixed_sds), stated_sd, self._fixed_sds) ** 2
        if (modelled := self._sd_columns >= 0).any():
            variances[modelled] = _mean_square(outputs[:, self._sd_columns[modelled]])
        return variances

    def _points(self, expansion: Floats) -> Floats:
        """The coordinates and states at the collocation points."""
        return self._collocation.values(expansion[: self._terms], expansion[self._terms :])

    def _parameters(self, points: Floats) -> Floats:
        return self._priors.values(points)[:, self.problem.space.columns[self.experiment]]

    def _within_bounds(self, function: Callable[[Floats, Floats], Floats], points: Floats) -> Floats:
        """A function of the free parameters and the states, at points that may lie past a bound.

        There it is continued by reflection, and so never computed outside. Merely holding a point at the bound would
        make the model look flat, and a filter that had strayed there could never come back.
        """
        coordinates, states = np.hsplit(points, [self._size])
        values, held = function(self._parameters(coordinates), states), np.clip(coordinates, *self._ranges)
        if (outside := (held != coordinates).any(axis=1)).any():
            mirrored = function(self._parameters((2 * held - coordinates)[outside]), states[outside])
            values[outside] = 2 * values[outside] - mirrored
        return values

    def _opening_points(self) -> Floats:
        size, expansion, uncertain = self._size, self._expansion, self._random.uncertain
        if len(uncertain):
            # The last experiment has tied the unknowns to its deviates, of which this one's must be independent.
            expansion = self._linear(expansion[0], expansion[1:, :size])
        points, deviates = self._points(expansion), self._collocation.points[:, size:]
        drawn = np.hstack([points[:, :size], deviates if self._noise is None else deviates[:, uncertain]])
        points[:, size:] = self._within_bounds(functools.partial(self._random.initial, self._ensemble), drawn)
        return points

    def _refit(self, values: Floats) -> tuple[Floats, Floats, int]:
        if (fit := self._collocation.fit(values)) is None:
            raise _Diverged
        residuals = np.zeros_like(fit.residuals) if self._settings.as_published else fit.residuals
        return np.vstack([fit.coefficients, residuals]), fit.error, fit.failed

    def _linear(self, mean: Floats, spread: Floats) -> Floats:
        """The linear expansion whose first columns have the covariance spreadᵀ spread."""
        expansion, width = np.zeros_like(self._expansion), spread.shape[1]
        expansion[0], expansion[1 : width + 1, :width] = mean, np.linalg.qr(spread, mode="r")
        return expansion

    def _with_noise(
        self, noise: ProcessNoise, origin: Floats, forecast: Floats, start: float, end: float, opening: bool
    ) -> Floats:
        size, states = self._size, origin.shape[1] - self._size
        expansion, centre = self._refit(forecast)[0], self._refit(origin)[0][:1]
        variances = _mean_square(self._ensemble.state_noise(self._parameters(origin))[:, :states])
        added = noise.covariance(self._parameters(centre), centre[:, size:], variances, self.t0, start, end, opening)
        if not np.isfinite(added).all():
            raise _Diverged
        # As correlations, so that a state in small units is not lost in the rounding of a large one.
        scales = np.sqrt(np.where(np.diag(added) > 0, np.diag(added), 1.0))
        sizes, directions = np.linalg.eigh(added / np.outer(scales, scales))
        root = (directions * np.sqrt(np.maximum(sizes, 0))).T * scales
        return self._linear(expansion[0], np.vstack([expansion[1:], np.hstack([np.zeros((states, size)), root])]))

    def iterate(self) -> Iterate:
        details = {"chi2": float(self._totals[_CHI2])}
        return Iterate(float(self._totals[_NEG_LOG_LIKELIHOOD]), self._described().values, details)

    def _described(self) -> Outcome:
        stop = Stop(True, "all rows taken")
        if self.halted():
            stop = Stop(False, f"the filter diverged at t = {self._totals[_DIVERGED_AT]:.6g}")
        with np.errstate(all="ignore"):
            unknowns = self._expansion[:, : self._size]
            if self._settings.as_published:
                return published_outcome(stop, self._priors, self._collocation, unknowns, self._settings.seed)
            return filtered_outcome(stop, self._priors, unknowns, self._settings.seed)

    def outcome(self) -> Outcome:
        outcome, totals = self._described(), self._totals.tolist()
        count, cost = int(totals[_OBSERVATIONS]), totals[_NEG_LOG_LIKELIHOOD]
        outcome.fit = FitQuality(observations=count, ssr=totals[_SSR], chi2=totals[_CHI2], neg_log_likelihood=cost)
        outcome.diagnostics |= {"basis": describe_basis(self._collocation), "failed_runs": int(totals[_FAILED])}
        outcome.warnings += self._priors.warnings()
        outcome.warnings += kalman.chi_square_warnings(totals[_CHI2], count, "innovations")
        if self.halted():
            message = (
                "The model or its noise could not be computed at most of the filter's points. These are the last sound "
                "estimates, without intervals. Try narrower priors."
            )
            outcome.warnings.append(ResultWarning(code="diverged", message=message))
            outcome.uncertainty = None
            del outcome.diagnostics["posterior"]
        return outcome


def _mean_square(values: Floats) -> Floats:
    finite = np.isfinite(values)
    return np.asarray(np.sum(values**2, axis=0, where=finite) / finite.sum(axis=0))
