"""Simulates every experiment of a record for given parameters, in buffers that it reuses."""

import functools
from collections.abc import Callable

import numpy as np

from dynfit.core.data.inputs import fill_gaps, input_pieces
from dynfit.core.data.record import Floats, Series
from dynfit.core.faults import quoted
from dynfit.core.native.jit import address_of
from dynfit.core.native.memory import LANES, padded
from dynfit.core.problem import Problem
from dynfit.core.solve.explicit import CURRENT_RATES
from dynfit.core.solve.march import adopt_peaks, simulate
from dynfit.core.solve.run import Course, Run, Status
from dynfit.core.solve.stiff import DIFFERENCES

DEFAULT_STEPS = 2_000_000
_STEPS_FOR_EACH_ROW = 200
# Arithmetic operations between two chances to cancel: some milliseconds' worth.
_WORK_BETWEEN_PAUSES = 20_000_000
# The default absolute tolerance, as a share of rtol times the state's magnitude. Logarithms magnify small values.
_ATOL_SHARE, _LOGARITHMIC_ATOL_SHARE = 1e-3, 1e-9

_CAUSES = {
    Status.NOT_FINITE: "the states, their rates or their derivatives are not finite",
    Status.STEP_TOO_SMALL: "the solution blows up or leaves the domain of the equations",
    Status.TOO_MANY_STEPS: "the simulation used up its {steps:,} steps (solver.max_steps)",
    Status.CHATTERS: "a switch or an event fires without end; smooth it, such as with tanh(v/0.001) for sign(v)",
    Status.BAD_SCHEDULE: "an event's time is not finite, or its period is not positive",
}


class ModelFailure(Exception):
    """The model cannot be computed at these parameters. For an optimiser this is only a rejected step."""


def new_run(problem: Problem, lanes: list[int], spare_lanes: int = 0) -> Run:
    """A simulation's working memory, with a sensitivity lane for each of the listed free parameters."""
    model, solver = problem.model, problem.solver
    kernels = model.kernels
    blocks = padded(len(lanes) + spare_lanes) // LANES if kernels.states else 0
    first_block = padded(kernels.states)
    size = first_block + blocks * LANES * kernels.states
    lane_of = np.full(kernels.parameters, -1, np.int64)
    lane_of[lanes] = np.arange(len(lanes))
    timings = max(schedule.timings for schedule in model.schedules.values())
    lengths = {
        **dict.fromkeys(("y", "y_before", "trial", "spare", "weights"), size + LANES),
        **dict.fromkeys(("scratch", "jacobian", "event_times"), model.scratch_size),
        **dict.fromkeys(("repeats", "due"), timings),
        "context": model.context_size,
        "peaks": first_block,
        "stages": (CURRENT_RATES + 1) * size,
        "differences": DIFFERENCES * size,
        "mixing": 36,
        "factors": len(kernels.elimination.columns),
        "held": kernels.conditions.size,
        "time_shifts": blocks * LANES * (kernels.wanted.size + 1),
        "output_lanes": blocks * LANES * kernels.outputs.size,
    }
    logarithmic = any(noise.distribution == "lognormal" for noise in problem.noises)
    run = Run(
        model=kernels,
        simulate=address_of(simulate),
        blocks=blocks,
        first_block=first_block,
        size=size,
        lane_of=lane_of,
        lane_scales=np.ones(padded(len(lanes) + spare_lanes)),
        rtol=solver.rtol,
        atol=solver.atol or 0.0,
        atol_share=solver.rtol * (_LOGARITHMIC_ATOL_SHARE if logarithmic else _ATOL_SHARE),
        tolerances=np.ones(size),
        # The step that accuracy alone would ask for is far shorter than this many time constants of the fastest mode.
        stiff_threshold=min(3.0, 25 * solver.rtol**0.2),
        crossing=np.zeros(kernels.wanted.size, np.int64),
    )
    run.allocate(lengths)
    return run


def new_course(problem: Problem, series: Series) -> Course:
    model, times = problem.model, problem.record.times[series.rows]
    filled = fill_gaps(times, problem.record.inputs[series.rows], model.equations.linear_inputs)
    pieces = input_pieces(series.t0, times, filled, model.equations.linear_inputs, model.driving_inputs)
    return Course(
        t0=series.t0,
        rows=len(times),
        times=times,
        row_inputs=filled,
        piece_count=len(pieces),
        pieces=pieces,
        schedule=problem.schedule_of(series),
        magnitudes=np.ones(model.kernels.states),
    )


class Simulator:
    """After `simulate`, `outputs[row, k]` holds the model's output k, and `derivatives[row, k, j]` its derivative by
    the model's free parameter j. `report_work` hears of the work done every few milliseconds, and may raise to stop.
    """

    def __init__(
        self, problem: Problem, report_work: Callable[[int], None], differentiate: bool, keep_states: bool = False
    ) -> None:
        self.problem, self._report_work = problem, report_work
        kernels, rows = problem.model.kernels, len(problem.record.times)
        self._lanes = problem.model.dynamic_parameters if differentiate else []
        self.run = run = new_run(problem, self._lanes)
        run.differentiate, run.keep_states = differentiate, keep_states
        self.outputs = run.outputs = np.empty((rows, kernels.outputs.size))
        self.derivatives = run.output_derivatives = np.empty(
            (rows * differentiate, *self.outputs.shape[1:], kernels.parameters)
        )
        self.states = run.states = np.empty((rows * keep_states, kernels.states))
        self._courses = [new_course(problem, series) for series in problem.record.series]
        self._lane_columns = problem.space.columns[:, self._lanes]
        self._step_work = 100 + (kernels.rates.length + len(run.factors)) * (4 + run.blocks) + 4 * run.size
        self._adapts_magnitudes = bool(kernels.states) and not kernels.step and problem.solver.atol is None
        self.steps = self.stiff_steps = 0
        # The very array of values that the buffers belong to.
        self.simulated: Floats | None = None

    def forget_magnitudes(self) -> None:
        """Makes the simulations that follow independent of those before, to the last digit."""
        for course in self._courses:
            course.magnitudes[:] = 1.0

    def simulate(self, values: Floats, most_steps: int | None = None) -> None:
        """`most_steps` lowers the budget of each experiment, for a trial point that is not worth a long wait."""
        run = self.run
        sizes = self.problem.space.sizes(values) if self._lanes else values
        self.steps, self.stiff_steps, self.simulated = 0, 0, None
        for index, series in enumerate(self.problem.record.series):
            self.select(index, values, most_steps)
            run.lane_scales[: len(self._lanes)] = sizes[self._lane_columns[index]]
            march = functools.partial(self.march, index)
            status = self.complete(march)
            if self._adapts_magnitudes and status == Status.FINISHED:
                status = self._correct_magnitudes(march)
            if status != Status.FINISHED:
                where = "" if series.label is None else f" in experiment {quoted(series.label)}"
                raise ModelFailure(f"at t = {run.t:.6g}{where}, {self._cause(Status(status))}")
            self.steps += run.steps
            self.stiff_steps += run.stiff_steps
        self.simulated = values

    def select(self, experiment: int, values: Floats, most_steps: int | None = None) -> None:
        """Point the run at one experiment, with these values of the unknowns."""
        problem, run = self.problem, self.run
        run.course, run.first_row = self._courses[experiment], problem.record.series[experiment].rows.start
        parameters = problem.parameters_in(experiment, values)
        run.context[: len(parameters)] = parameters
        budget = problem.solver.max_steps or self._default_budget(run.course)
        run.most_steps = min(budget, most_steps or budget)

    def march(self, experiment: int, resume: bool) -> int:
        return simulate(self.run, int(resume))

    def _cause(self, status: Status) -> str:
        run = self.run
        names, rates = self.problem.model.equations.state_names, run.stages[CURRENT_RATES * run.size :]
        for subject, numbers in (("the state", run.y), ("the rate of", rates)):
            broken = np.flatnonzero(~np.isfinite(numbers[: len(names)]))
            if status == Status.NOT_FINITE and len(broken):
                return f"{subject} {quoted(names[broken[0]])} is not finite"
        return _CAUSES[status].format(steps=run.most_steps)

    def _default_budget(self, course: Course) -> int:
        step = self.problem.model.kernels.step
        needed = 2 * (course.times[-1] - course.t0) / step if step else _STEPS_FOR_EACH_ROW * course.rows
        return DEFAULT_STEPS + int(min(needed, 1e10))

    def complete(self, march: Callable[[bool], int]) -> int:
        """Call a compiled loop again after each of its pauses."""
        run, status, done = self.run, None, 0
        while status is None or status == Status.PAUSED:
            run.pause_at = done + 1 + _WORK_BETWEEN_PAUSES // self._step_work
            status = march(status is not None)
            self._report_work((run.steps - done) * self._step_work)
            done = run.steps
        return status

    def _correct_magnitudes(self, march: Callable[[bool], int]) -> int:
        """A state that starts at zero shows its size only afterwards. If it was overrated, simulate again."""
        run, course = self.run, self.run.course
        for _ in range(3):
            previous = course.magnitudes.copy()
            if not adopt_peaks(run):
                break
            run.most_steps, budget = min(run.most_steps, 20 * run.steps + 1000), run.most_steps
            status, run.most_steps = self.complete(march), budget
            if status != Status.FINISHED:
                # The state is mere rounding noise, which no tolerance can resolve.
                course.magnitudes[:] = previous
                return self.complete(march)
        return Status.FINISHED
