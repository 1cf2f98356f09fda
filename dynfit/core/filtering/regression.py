"""Recursive least squares and recursive Gauss-Newton, which differ in how far they trust one linearisation."""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from dynfit.core.analysis.uncertainty import Uncertainty
from dynfit.core.data.record import Floats
from dynfit.core.estimators.driver import Stop
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.recursion import Rows
from dynfit.core.filtering import regression_loop as loop
from dynfit.core.filtering.belief import Start
from dynfit.core.filtering.filter import Filter
from dynfit.core.filtering.forecaster import new_forecaster
from dynfit.core.filtering.information import invert_root
from dynfit.core.filtering.source import load_rows
from dynfit.core.problem import Problem
from dynfit.core.solve.stepper import new_stepper, select_experiment
from dynfit.core.spec.filters import RegressionSettings
from dynfit.core.spec.result import FitQuality, ResultWarning

_ROUNDS_FOR_SD = 20
# An estimate this many sds from the solution of its own equations is still on its way.
_SETTLED_WITHIN = 3.0


class RegressionRecursion(Filter):
    def __init__(
        self, problem: Problem, settings: RegressionSettings, report_work: Callable[[int], None], linear: bool
    ) -> None:
        super().__init__(problem, settings, report_work, Start(problem.space, logarithms=not linear))
        start, kernels, size = self.start, problem.model.kernels, problem.space.size
        longest, width = max(kernels.states, kernels.outputs.size), size + 1
        # A flat prior is wholly in the bounds.
        informed = [one.prior is not None and one.prior.distribution != "uniform" for one in problem.space.parameters]
        r = self._core = loop.Regression(
            forecaster=new_forecaster(new_stepper(problem, differentiate=True)),
            source=self.source,
            journal=self.journal,
            linear=linear,
            forgetting=settings.forgetting or float(linear),
            size=size,
            estimate=start.coordinates(problem.space.guess_values),
            sound=self.sound,
            logged=start.logged.astype(np.int64),
            lower=start.lower,
            upper=start.upper,
            sizes=start.sd,
            prior_means=start.mean,
            prior_weights=np.where(informed, 1 / start.sd, 0.0),
        )
        r.allocate(
            {
                **dict.fromkeys(("line", "spare"), width),
                "factors": 4 * width * width,
                "combined": width * width,
                "sums": 3,
                "states": kernels.states,
                "sensitivities": kernels.states * size,
                "parameters": kernels.parameters,
                "outputs": longest,
                "derivatives": longest * (kernels.states + kernels.parameters),
                "chained": longest * size,
            }
        )
        self._factors = r.factors.reshape(4, width, width)
        kept = ("estimate", "factors", "combined", "sums", "states", "sensitivities")
        self.state |= {name: getattr(r, name) for name in kept}

    def take(self, rows: Rows) -> None:
        r, stepper, finished = self._core, self._core.forecaster.stepper, False
        select_experiment(stepper, self.problem, self.experiment, self.t0)
        load_rows(self.source, rows, self.last_time, self.last_inputs, self.opening)
        r.slots, r.moving = self.problem.space.columns[self.experiment], False
        while not finished:
            stepper.work = 0
            finished = loop.run_regression(r)
            self.report_work(stepper.work)

    def centre(self) -> Floats:
        return self._core.estimate

    def own_warnings(self) -> list[ResultWarning]:
        return []

    def _equations(self, sd: float, squared: bool = False) -> Floats:
        r, first = self._core, 2 * (squared and self._core.forgetting != 1)
        priors = r.prior_weights[:, None] * np.column_stack([np.eye(r.size), r.prior_means])
        return np.vstack([self._factors[first], self._factors[first + 1] / sd, priors])

    def _best_fit(self, sd: float) -> Floats:
        """Within the bounds. What the equations leave open stays where the running estimate has it."""
        start, equations = self.start, self._equations(sd)
        matrix, centre = equations[:, :-1], np.clip(self.centre(), start.lower, start.upper)
        norms = np.linalg.norm(matrix, axis=0)
        norms, right = np.where(norms > 0, norms, 1.0), equations[:, -1] - matrix @ centre
        low, high = (start.lower - centre) * norms, (start.upper - centre) * norms
        change = np.linalg.lstsq(matrix / norms, right, rcond=self._cutoff)[0]
        if ((change < low) | (change > high)).any():
            change = optimize.lsq_linear(matrix / norms, right, (low, high), method="bvls").x
        return np.where(change <= low, start.lower, np.where(change >= high, start.upper, centre + change / norms))

    @property
    def _cutoff(self) -> float:
        return max(1e-10, 10 * self.problem.accuracy)

    def _solve(self) -> tuple[Floats, float, float]:
        """The best fit, the shared sd, and its degrees of freedom, each given the others."""
        sums, shared = self._core.sums, self._factors[loop.SHARED_ROWS]
        sd, everything = sums[loop.SD] or 1.0, np.ones(self._core.size, bool)
        if not sums[loop.WEIGHT]:
            return self._best_fit(sd), sd, 0.0 if self.shares_sd and not self._factors.any() else math.inf
        for _ in range(_ROUNDS_FOR_SD):
            best = self._best_fit(sd)
            inverse = invert_root(self._equations(sd)[:, :-1], everything, self._cutoff)[0]
            spare = sums[loop.WEIGHT] - float(np.sum((shared[:, :-1] @ inverse) * shared[:, :-1])) / sd**2
            if spare < 0.5:
                return best, sd, 0.0
            residual = float(np.linalg.norm(shared @ np.append(best, -1.0)))
            sd, before = max(residual, 1e-15 * float(np.abs(shared[:, -1]).max()), 1e-100) / math.sqrt(spare), sd
            if abs(sd - before) < 1e-9 * sd:
                break
        return best, sd, spare

    def posterior(self) -> tuple[Floats, Uncertainty]:
        start, (best, sd, freedom) = self.start, self._solve()
        at_bound = (best <= start.lower) | (best >= start.upper)
        inverse, identifiable, _ = invert_root(self._equations(sd)[:, :-1], ~at_bound, self._cutoff)
        # With forgetting the weights are not the inverse variances, which takes this sandwich.
        half = self._equations(sd, squared=True)[:, :-1] @ inverse
        covariance = half.T @ half * (1.0 if freedom or not self._core.sums[loop.WEIGHT] else math.nan)
        self._best, self._sd, self._covariance = best, sd if freedom else math.nan, covariance.copy()
        unknown, estimate = at_bound | ~identifiable, best if self._core.linear else self.centre()
        covariance[unknown] = covariance[:, unknown] = np.nan
        reach = np.outer([-1, 1], special.stdtrit(freedom or math.inf, 0.975) * np.sqrt(np.diag(covariance)))
        values = start.values(np.where(at_bound, best, estimate))
        stretch, intervals = np.where(start.logged, values, 1.0), start.values(estimate + reach).T
        return values, Uncertainty(covariance * np.outer(stretch, stretch), intervals, identifiable, at_bound)

    def current_states(self) -> tuple[Floats, Floats]:
        r = self._core
        slopes = r.sensitivities.reshape(-1, r.size)
        states = r.states + slopes @ (self._best - r.estimate) if r.linear else r.states
        return states, np.sqrt(np.abs(np.sum((slopes @ self._covariance) * slopes, axis=1)))

    def shared_sd(self) -> float:
        return self._sd

    def outcome(self) -> Outcome:
        outcome, r = super().outcome(), self._core
        if outcome.uncertainty is None or outcome.fit is None:
            return outcome
        # The first innovations of a diffuse start have no scale, so their sum is no likelihood.
        observations = outcome.fit.observations
        exact = r.linear and r.forgetting == 1
        outcome.fit = (
            self._batch_fit(observations) if exact else FitQuality(observations=observations, ssr=outcome.fit.ssr)
        )
        lag = np.abs(self._best - r.estimate) * outcome.uncertainty.identifiable
        allowed = np.maximum(_SETTLED_WITHIN * np.sqrt(np.diag(self._covariance)), 1e-6 * r.sizes)
        if not r.linear and r.sums[loop.ROWS] and (lag > allowed).any():
            outcome.stop, outcome.uncertainty = Stop(False, "the estimates were still moving at the last row"), None
        return outcome

    def _batch_fit(self, observations: int) -> FitQuality:
        """The factors hold the residuals' sums of squares at the final estimate, as a batch fit reports them."""
        stated, shared = (float(np.sum((factor @ np.append(self._best, -1.0)) ** 2)) for factor in self._factors[:2])
        if not self.shares_sd:
            return FitQuality(observations=observations, chi2=stated)
        if self._core.sums[loop.WEIGHT] < observations or not shared:
            return FitQuality(observations=observations)
        cost = 0.5 * observations * (1 + math.log(math.tau * shared / observations))
        aic = 2 * cost + 2 * (self._core.size + 1)
        return FitQuality(observations=observations, ssr=shared, neg_log_likelihood=cost, aic=aic)
