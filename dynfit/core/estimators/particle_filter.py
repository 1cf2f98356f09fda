"""A bootstrap particle filter, with the parameters carried as states and a move step after each resampling.

Resampling alone would leave ever fewer distinct parameters. The move shrinks each particle towards the mean and adds
normal noise, in amounts that keep the mean and covariance of parameters and states together (Liu and West, 2001).
It needs no past rows, so a stream's state stays small. A row that would leave few effective particles is taken in
stages, each a power of its likelihood, with a move between them (Musso, Oudjane and Le Gland, 2001).

Where outputs state no sd, each particle carries the logarithm of its own.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from dynfit.core.data.record import Floats
from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.recursion import Recursion, run_recursion
from dynfit.core.filtering import journal as cells
from dynfit.core.filtering.members import Diverged, MemberFilter
from dynfit.core.filtering.source import COLUMN, LOGARITHMIC, SHARED, new_source
from dynfit.core.problem import Problem
from dynfit.core.spec.filters import ParticleFilterSettings
from dynfit.core.spec.result import ResultWarning
from dynfit.core.statistics.local_model import triangular_root
from dynfit.core.statistics.noise import Poisson, Standard, distribution_named

# Shares of the particles that are effective: resample below the first, and let no stage go below the second.
_RESAMPLE_BELOW, _STAGE_LEAVES = 0.5, 0.3
_MOST_STAGES = 60
_FEWEST_EFFECTIVE = 10
# Each resampling adds 1 / effective to a static parameter's sampling variance, as a share of its posterior's.
_MOST_SAMPLING_VARIANCE = 0.25
# The prior of the shared sd's logarithm, relative to the first innovation's.
_SHARED_BELOW, _SHARED_SPREAD = 1.0, 2.0
_RESAMPLINGS, _LEAST_EFFECTIVE, _SHARED_STARTED, _SAMPLING_VARIANCE = range(4)


def _effective(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


class ParticleFilter(MemberFilter):
    def __init__(self, problem: Problem, settings: ParticleFilterSettings, report_work: Callable[[int], None]) -> None:
        super().__init__(problem, settings, report_work, extra=int(SHARED in new_source(problem).origins))
        self._distributions = [distribution_named(noise.distribution, noise.dof) for noise in problem.noises]
        self._limits = np.array([-math.inf if n.detection_limit is None else n.detection_limit for n in problem.noises])
        self._counts = np.array([0.0, settings.particles, 0.0, 0.0])
        self.state |= {"weights": self.weights, "counts": self._counts}

    def replace(self, members: Floats, weights: Floats, failed: np.ndarray) -> np.ndarray:
        """A failed particle becomes a copy of a sound one, and shares its weight."""
        weights[failed] = 0.0
        sources = np.arange(len(members))
        sources[failed] = self.random.choice(sources, np.count_nonzero(failed), p=weights / weights.sum())
        weights[:] = weights[sources] / np.bincount(sources)[sources] / weights.sum()
        return sources

    def update(self, members: Floats, weights: Floats, observed: Floats, stated_sd: Floats) -> None:
        seen = np.flatnonzero(~np.isnan(observed))
        censored = observed[seen] <= self._limits[seen]
        values, _ = self.readings(np.maximum(observed, self._limits), seen)
        cost, left = float(values[(self.source.kinds[seen] == LOGARITHMIC) & ~censored].sum()), 1.0
        for stage in range(_MOST_STAGES):
            means, spreads = self.predict(members, weights, seen)
            origins = self.source.origins[seen]
            spreads[:, origins == COLUMN] = stated_sd[seen][origins == COLUMN]
            if (shared := origins == SHARED).any():
                spreads[:, shared] = self._shared_sds(members, weights, (values - means)[:, shared])
            if stage == 0:
                self._note_innovations(weights, means, spreads, values, seen, censored)
            costs = np.zeros(len(weights))
            for k, output in enumerate(seen.tolist()):
                costs += self._costs(output, means[:, k], spreads[:, k], values[k], censored[k])
            costs = np.where(np.isnan(costs) | (weights == 0), np.inf, costs)
            if (least := costs.min()) == math.inf:
                raise Diverged
            power = left if stage == _MOST_STAGES - 1 else self._power(weights, costs - least, left)
            weights *= np.exp(-power * (costs - least))
            cost, left = cost + power * least - math.log(weights.sum()), left - power
            weights /= weights.sum()
            effective = _effective(weights)
            self._counts[_LEAST_EFFECTIVE] = min(self._counts[_LEAST_EFFECTIVE], effective)
            if left > 0 or effective < _RESAMPLE_BELOW * len(weights):
                self._resample_and_move(members, weights)
            if left <= 0:
                break
        self.journal.totals[cells.COST] += cost

    def _shared_sds(self, members: Floats, weights: Floats, errors: Floats) -> Floats:
        if not self._counts[_SHARED_STARTED]:
            size = math.sqrt((weights @ errors**2).mean())
            # Until a prediction misses, nothing tells how large the noise might be.
            if size == 0:
                return np.ones((len(members), 1))
            members[:, -1] = math.log(size) - _SHARED_BELOW + _SHARED_SPREAD * self.random.standard_normal(len(members))
            self._counts[_SHARED_STARTED] = 1
        return np.exp(members[:, -1:])

    def _costs(self, output: int, means: Floats, spreads: Floats, value: float, censored: bool) -> Floats:
        distribution = self._distributions[output]
        if isinstance(distribution, Poisson):
            means, counts = np.maximum(means, 1e-100), range(math.floor(value) + 1) if censored else [value]
            chances = np.full(len(means), -np.inf)
            for count in counts:
                chances = np.logaddexp(chances, -distribution.parts(means, spreads, np.array(float(count)))[0])
                self.report_work(100 * len(means))
            return -chances
        standard = (means - value) / spreads
        return -distribution.log_tail(standard) if censored else distribution.cost(standard) + np.log(spreads)

    def _note_innovations(
        self, weights: Floats, means: Floats, spreads: Floats, values: Floats, seen: np.ndarray, censored: np.ndarray
    ) -> None:
        journal, prediction = self.journal, weights @ means
        errors = values - prediction
        sds = np.sqrt(weights @ ((means - prediction) ** 2 + self.count_sds(means, spreads, seen) ** 2))
        scores = errors / sds
        for k, output in enumerate(seen):
            distribution = self._distributions[output]
            if isinstance(distribution, Standard) and type(distribution) is not Standard:
                # Heavy tails may have no variance. The normal score with the same probability beyond it stands in.
                side = math.copysign(1.0, errors[k])
                beyond = weights @ np.exp(distribution.log_tail(side * (values[k] - means[:, k]) / spreads[:, k]))
                scores[k] = -side * special.ndtri(max(beyond, 1e-300))
        journal.errors[seen] = np.where(censored, np.nan, errors)
        journal.sds[seen], journal.scores[seen] = sds, scores
        journal.totals[cells.OBSERVATIONS] += np.count_nonzero(censored)

    @staticmethod
    def _power(weights: Floats, costs: Floats, left: float) -> float:
        """The greatest power of the likelihood, to within a fifth, that leaves enough effective particles."""
        wanted = _STAGE_LEAVES * _effective(weights * (costs < np.inf))

        def bearable(power: float) -> bool:
            return _effective(weights * np.exp(-power * costs)) >= wanted

        if bearable(left):
            return left
        low, high = -64.0, 0.0
        while high - low > 0.25:
            middle = (low + high) / 2
            low, high = (middle, high) if bearable(left * 2**middle) else (low, middle)
        return float(left * 2**low)

    def _resample_and_move(self, members: Floats, weights: Floats) -> None:
        count, size = members.shape
        mean = weights @ members
        # A weighted sample understates its variance by this share, which hundreds of resamplings would compound.
        missing = min(float(weights @ weights), 0.5)
        deviations = (members - mean) / math.sqrt(1 - missing)
        root = triangular_root(np.sqrt(weights)[:, None] * deviations)
        places = (self.random.random() + np.arange(count)) / count
        chosen = deviations[np.minimum(np.searchsorted(np.cumsum(weights), places), count - 1)]
        # Silverman's bandwidth for a normal kernel.
        width = (4 / (count * (size + 2))) ** (1 / (size + 4))
        noise = self.random.standard_normal((count, len(root))) @ root
        members[:] = (
            mean + math.sqrt(1 - width**2) * (chosen - chosen.mean(axis=0)) + width * (noise - noise.mean(axis=0))
        )
        self.reflect(members)
        weights[:] = 1 / count
        self._counts[_RESAMPLINGS] += 1
        self._counts[_SAMPLING_VARIANCE] += missing
        self.report_work(count * size * (size + 30))

    def shared_sd(self) -> float:
        return float(self.weights @ np.exp(self.members[:, -1])) if self._counts[_SHARED_STARTED] else math.nan

    def outcome(self) -> Outcome:
        outcome, fewest = super().outcome(), float(self._counts[_LEAST_EFFECTIVE])
        outcome.diagnostics |= {"resamplings": int(self._counts[_RESAMPLINGS]), "fewest_effective": fewest}
        if fewest < _FEWEST_EFFECTIVE:
            message = (
                f"At one row only {fewest:.1f} particles were effective, so the intervals cannot be trusted. "
                "Use more particles, or check that the priors and noise levels allow the data."
            )
            outcome.warnings.append(ResultWarning(code="small_effective_sample", message=message))
        elif self._counts[_SAMPLING_VARIANCE] > _MOST_SAMPLING_VARIANCE and not self.start.drifts.all():
            wanted = len(self.weights) * self._counts[_SAMPLING_VARIANCE] / _MOST_SAMPLING_VARIANCE
            message = (
                "Over this many resamplings the sampling error has grown too large for the intervals to be trusted. "
                f"Use more than {wanted:,.0f} particles."
            )
            outcome.warnings.append(ResultWarning(code="small_effective_sample", message=message))
        return outcome


def recursion(problem: Problem, settings: ParticleFilterSettings, report_work: Callable[[int], None]) -> Recursion:
    return ParticleFilter(problem, settings, report_work)


def estimate(problem: Problem, settings: ParticleFilterSettings, driver: Driver) -> Outcome:
    return run_recursion(recursion(problem, settings, driver.report_work), driver)
