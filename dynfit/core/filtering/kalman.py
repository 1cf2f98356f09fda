"""The extended and unscented Kalman filters, which differ only in how they pass a belief through the model."""

from collections.abc import Callable

import numpy as np

from dynfit.core.analysis.uncertainty import Uncertainty
from dynfit.core.estimators.recursion import Rows
from dynfit.core.filtering.belief import Start
from dynfit.core.filtering.filter import Filter
from dynfit.core.filtering.forecaster import new_forecaster
from dynfit.core.filtering.journal import REPLACED, Journal
from dynfit.core.filtering.kalman_loop import run_kalman
from dynfit.core.filtering.nodes import new_nodes
from dynfit.core.filtering.source import Source, load_rows
from dynfit.core.filtering.transform import Kalman
from dynfit.core.native.memory import padded
from dynfit.core.native.struct import Floats, Ints
from dynfit.core.problem import Problem
from dynfit.core.solve.stepper import new_stepper, select_experiment
from dynfit.core.spec.filters import RecursiveSettings


class KalmanFilter:
    """Carries the listed unknowns beside the states. The others keep the values given to `select`."""

    def __init__(
        self, problem: Problem, start: Start, carried: Ints, source: Source, journal: Journal, unscented: bool
    ) -> None:
        self._problem, self._start, self._carried = problem, start, carried
        kernels, count = problem.model.kernels, len(carried)
        size, longest = count + kernels.states, max(kernels.outputs.size, 2 * kernels.states)
        whole, columns = size + source.outputs, size * (1 + unscented)
        self._slots = np.full(problem.space.size, -1, np.int64)
        self._slots[carried] = np.arange(count)
        stepper = new_stepper(problem, differentiate=not unscented)
        k = self.core = Kalman(
            stepper=stepper,
            forecaster=new_forecaster(stepper),
            source=source,
            journal=journal,
            nodes=new_nodes(kernels.states),
            unscented=unscented,
            carried=count,
            size=size,
            columns=columns,
            logged=start.logged[carried].astype(np.int64),
            lower=start.lower[carried],
            upper=start.upper[carried],
            seen=np.zeros(source.outputs, np.int64),
        )
        k.allocate(
            {
                **dict.fromkeys(("mean", "centre", "point", "shift"), size),
                **dict.fromkeys(("image", "above", "below", "curvature", "state_sds"), longest),
                **dict.fromkeys(("drifts", "sound"), count),
                "root": size * size,
                "extra_sds": kernels.states,
                "slopes": longest * columns,
                "derivatives": longest * (kernels.states + kernels.parameters),
                "stack": whole * padded(columns + whole),
                "joint": whole * whole,
            }
        )
        self.root = k.root.reshape(size, size)
        self.reset()

    def reset(self) -> None:
        k, count = self.core, self.core.carried
        k.mean[:count], k.root[:], k.moving = self._start.mean[self._carried], 0.0, False
        self.root[:count, :count] = np.diag(self._start.sd[self._carried])

    def select(self, experiment: int, t0: float, values: Floats) -> None:
        k, columns = self.core, self._problem.space.columns[experiment]
        select_experiment(k.stepper, self._problem, experiment, t0)
        k.slots, k.parameters = self._slots[columns], values[columns]
        # Another experiment's own parameters do not drift in this one's time.
        drifts = np.zeros(len(values))
        drifts[columns] = self._start.drifts[columns]
        k.drifts[:] = drifts[self._carried]

    def run(self, report_work: Callable[[int], None]) -> None:
        """Take the rows that the source holds."""
        finished, stepper = False, self.core.stepper
        while not finished:
            stepper.work = 0
            finished = run_kalman(self.core)
            report_work(stepper.work)

    def covariance(self) -> Floats:
        """Of the carried unknowns."""
        root = self.root[: self.core.carried]
        return root @ root.T

    def states(self) -> tuple[Floats, Floats]:
        count = self.core.carried
        return self.core.mean[count:], np.linalg.norm(self.root[count:], axis=1)


class KalmanRecursion(Filter):
    def __init__(
        self, problem: Problem, settings: RecursiveSettings, report_work: Callable[[int], None], unscented: bool
    ) -> None:
        super().__init__(problem, settings, report_work)
        everything = np.arange(problem.space.size)
        self._filter = KalmanFilter(problem, self.start, everything, self.source, self.journal, unscented)
        self._filter.core.sound = self.sound
        self._selected: tuple[int, float] | None = None
        self.state |= {"mean": self._filter.core.mean, "root": self._filter.root}

    def take(self, rows: Rows) -> None:
        if self._selected != (self.experiment, self.t0):
            self._selected = (self.experiment, self.t0)
            self._filter.select(self.experiment, self.t0, self.problem.space.guess_values)
        load_rows(self.source, rows, self.last_time, self.last_inputs, self.opening)
        self._filter.core.moving = False
        self._filter.run(self.report_work)

    def centre(self) -> Floats:
        return self._filter.core.mean[: self.problem.space.size]

    def posterior(self) -> tuple[Floats, Uncertainty]:
        return self.start.describe(self.centre(), self._filter.covariance(), self.freedom())

    def current_states(self) -> tuple[Floats, Floats]:
        return self._filter.states()

    def replaced(self) -> int | None:
        return int(self.journal.totals[REPLACED]) if self._filter.core.unscented else None
