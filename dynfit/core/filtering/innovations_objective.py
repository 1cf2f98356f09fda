"""The Kalman filter's likelihood as a function of the parameters, in the form that the trust region minimises.

The filter turns the record into independent innovations e with sds s. The cost is the sum of (e/s)^2 / 2 + log s,
and its information is that of rows de/s and sqrt(2) d log s (Harvey, 1989, section 3.4). The derivatives are
central differences of whole passes.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from dynfit.core.data.inputs import fill_gaps
from dynfit.core.data.record import Floats
from dynfit.core.estimators.recursion import Rows
from dynfit.core.filtering import journal as cells
from dynfit.core.filtering.belief import Start
from dynfit.core.filtering.kalman import KalmanFilter
from dynfit.core.filtering.source import LOGARITHMIC, load_rows, new_source
from dynfit.core.filtering.suitability import bare_sds, noise_parameters
from dynfit.core.model.equations import SYMBOLIC_LOCK
from dynfit.core.problem import Problem
from dynfit.core.solve.simulator import ModelFailure
from dynfit.core.spec.model import Model, Parameter
from dynfit.core.statistics.likelihood import Assessment
from dynfit.core.statistics.local_model import LocalModel, triangular_root
from dynfit.core.statistics.objective import Objective, Point
from dynfit.core.statistics.space import Space

# With columns scaled to length 1, a singular value below this is the error of the differences.
RANK_CUTOFF = 2e-6
_PASS_WORK = 30_000


class InnovationsObjective(Objective):
    """Its space holds the unknowns that do not drift, then the shared sd if there is one. The filter carries the rest.

    `noise_only` marks those that only set a noise level.
    """

    def __init__(self, problem: Problem, report_work: Callable[[int], None]) -> None:
        super().__init__(problem, report_work)
        self.start, self.source = Start(problem.space), new_source(problem)
        self.carried, self.searched = np.flatnonzero(self.start.drifts), np.flatnonzero(self.start.drifts == 0)
        self.shares_sd = any(group.shares_sd for group in problem.likelihood.groups)
        self.space, self.noise_only = self._search_space()
        self.journal = cells.new_journal(problem, len(self.carried) + problem.model.kernels.states)
        self._rows_to_skip = self.journal.rows_to_skip
        self.filter = KalmanFilter(problem, self.start, self.carried, self.source, self.journal, unscented=False)
        self.filter.core.listing = True
        self.filter.core.scores = np.zeros((problem.likelihood.observations, 2))
        self._series = [Rows.of(problem.record, series.rows) for series in problem.record.series]
        linear = problem.model.equations.linear_inputs
        self._series = [rows._replace(inputs=fill_gaps(rows.times, rows.inputs, linear)) for rows in self._series]
        self._relative_step = max(1e-5, 0.1 * math.sqrt(problem.accuracy))

    def _search_space(self) -> tuple[Space, np.ndarray]:
        whole, equations = self.problem.space, self.problem.model.equations
        with SYMBOLIC_LOCK:
            noise_names, sd_names = noise_parameters(equations), bare_sds(equations)

        def marked(names: list[str]) -> np.ndarray:
            return np.isin(np.arange(whole.size), whole.columns[:, np.isin(equations.free_names, names)])

        noise_only, parameters = marked(noise_names), {}
        positive = marked(sd_names) & noise_only & (whole.lower_values < 0) & (whole.guess_values >= 0)
        for index in self.searched:
            changes = {"guess": float(whole.guess_values[index])}
            if positive[index] and whole.parameters[index].prior is None:
                changes["lower"] = 0.0
            parameters[whole.names[index]] = whole.parameters[index].model_copy(update=changes)
        if self.shares_sd:
            parameters["the shared sd"] = Parameter(guess=self._roughness(), lower=0)
        space = Space(Model.model_construct(parameters=parameters, outputs={}), [None])
        return space, np.append(noise_only[self.searched], [True] * self.shares_sd).astype(bool)

    def _roughness(self) -> float:
        """A first guess of the shared sd, from the differences between successive values."""
        values = np.concatenate([group.y for group in self.problem.likelihood.groups if group.shares_sd])
        return math.sqrt(np.mean(np.diff(values, append=values[-1]) ** 2) / 2) or float(np.abs(values).max()) or 1.0

    def whole_values(self, values: Floats) -> Floats:
        """All the problem's unknowns, with those that drift at their guesses."""
        whole = self.problem.space.guess_values.copy()
        whole[self.searched] = values[: len(self.searched)]
        return whole

    def run(self, values: Floats, history: bool = False) -> Floats:
        """One pass. Returns each value's standard innovation and its sd, in a buffer that the next pass reuses."""
        k, journal, whole = self.filter.core, self.journal, self.whole_values(values)
        self.filter.reset()
        journal.totals[:] = journal.tallies[:] = k.listed = 0
        journal.kept, journal.rows_to_skip = 0, self._rows_to_skip if history else 2**62
        k.given_sd = max(values[-1], 1e-100) if self.shares_sd else 0.0
        for experiment, (series, rows) in enumerate(zip(self.problem.record.series, self._series, strict=True)):
            self.filter.select(experiment, series.t0, whole)
            load_rows(self.source, rows, series.t0, rows.inputs[0], opening=True)
            self.filter.run(self.report_work)
            self.report_work(_PASS_WORK)
            if journal.totals[cells.FAILED]:
                t = journal.totals[cells.TIME]
                raise ModelFailure(f"on the way to t = {t:.6g}, a state, an output or an sd is not finite or possible")
        return k.scores

    def value(self, coordinates: Floats, most_steps: int | None = None) -> float:
        values = self.space.values(coordinates)
        self.run(values)
        penalty = sum(density.penalty(values[index]).value for index, density in self.space.priors.items())
        if not math.isfinite(penalty):
            raise ModelFailure("a prior is zero or infinite")
        return float(self.journal.totals[cells.COST] + penalty)

    def point(self, coordinates: Floats, most_steps: int | None = None) -> Point:
        objective, values = self.value(coordinates), self.space.values(coordinates)
        assessment = Assessment(float(self.journal.totals[cells.COST]), None, [])
        (scores, scales), signal = self.filter.core.scores.T.copy(), self._signal()
        by_errors, by_logs = np.zeros((2, len(scores), self.space.size))

        def innovations() -> Floats:
            moved = self.filter.core.scores
            return np.array([moved[:, 0] * moved[:, 1] / scales, np.log(moved[:, 1])])

        centre = innovations()
        for index in range(self.space.size):
            by_errors[:, index], by_logs[:, index] = self.slope(coordinates, index, innovations, centre)
        gradient, weights = scores @ by_errors + (1 - scores**2) @ by_logs, np.zeros(self.space.size)
        stretch = self.space.stretch(values)
        for index, density in self.space.priors.items():
            penalty = density.penalty(values[index])
            gradient[index] += penalty.slope * stretch[index]
            weights[index] = math.sqrt(penalty.curvature) * stretch[index]
        root = triangular_root(np.vstack([by_errors, math.sqrt(2) * by_logs, np.diag(weights)]))
        if not math.isfinite(root.sum() + gradient.sum()):
            raise ModelFailure("the derivatives of the filter's likelihood are not finite")
        corners, misfit = np.zeros((0, self.space.size)), float(np.linalg.norm(scores))
        local = LocalModel(*_without_noise(gradient, root), corners, np.zeros(0), signal, misfit)
        return Point(coordinates, values, objective, assessment, local, 0)

    def _signal(self) -> float:
        """The size of the data in units of their innovations' sds."""
        observed = self.problem.record.observed
        sizes = np.where(self.source.kinds == LOGARITHMIC, 1.0, observed)[~np.isnan(observed)]
        return float(np.linalg.norm(sizes / self.filter.core.scores[:, 1]))

    def slope(self, coordinates: Floats, index: int, read: Callable[[], Floats], centre: Floats) -> Floats:
        """The derivative of what `read` takes from a pass. It is one-sided beside a bound, or where the model fails."""
        space, here = self.space, coordinates[index]
        least = (1e-3 if self.noise_only[index] and here == 0 else 0.0 if self.noise_only[index] else 0.01) * (
            abs(space.guess[index])
        )
        size = 1.0 if space.logged[index] else max(abs(here), least) or 1.0
        step = self._relative_step * min(size, space.upper[index] - space.lower[index])
        ends = [(here, centre), (here, centre)]
        for side, there in enumerate((here - step, here + step)):
            moved = coordinates.copy()
            moved[index] = there
            if space.lower[index] <= there <= space.upper[index]:
                with contextlib.suppress(ModelFailure):
                    self.run(space.values(moved))
                    ends[side] = there, read()
        return np.asarray((ends[1][1] - ends[0][1]) / (ends[1][0] - ends[0][0]))


def _without_noise(gradient: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Remove the directions in which the differences show only their own error, so that no step follows them."""
    norms = np.linalg.norm(root, axis=0)
    norms = np.where(norms > 0, norms, 1.0)
    _, singular, directions = np.linalg.svd(root / norms, full_matrices=False)
    if (singular > RANK_CUTOFF).all():
        return gradient, root
    kept = directions[singular > RANK_CUTOFF]
    projection = (kept.T @ kept) * np.outer(1 / norms, norms) * root.any(axis=0)
    return gradient @ projection, root @ projection
