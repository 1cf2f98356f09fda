"""Forecasts from any state over one stretch of time, and outputs at one row: what recursive methods are built from.

A forecast depends on its arguments alone, so a stream fed in pieces repeats a job's arithmetic exactly. It applies
the events after its start, up to and including its end. A condition that is already true at the start does not fire.
"""

import math

import numpy as np

from dynfit.core.model.machine_code import Map
from dynfit.core.native.jit import inner
from dynfit.core.native.memory import call, call_loop, offset
from dynfit.core.native.struct import Floats, Ints, Struct
from dynfit.core.problem import Problem
from dynfit.core.solve.jumps import load_piece, next_piece_time, settle_modes, start_schedule
from dynfit.core.solve.march import FEWEST_STEPS_WITH_TIME, set_tolerances
from dynfit.core.solve.run import EPSILON, Course, Run, Status
from dynfit.core.solve.sensitivity import place
from dynfit.core.solve.simulator import DEFAULT_STEPS, new_run

_STEPS_IN_A_FORECAST = 100_000
# The size assumed for a state that is exactly zero when a forecast starts.
_SMALL_STATE = 1e-6


class Stepper(Struct):
    """Derivative matrices are dense, row by row, with a column for each state and then each free parameter.

    `work` adds up the arithmetic done, in the driver's units, for the caller to report and reset.
    """

    run: Run
    linear_inputs: Ints
    plain_steps: int
    work_in_a_step: int
    work: int


def new_stepper(problem: Problem, differentiate: bool) -> Stepper:
    """With `differentiate`, `forecast` and `observe` also write their derivatives. Call `select_experiment` next."""
    kernels = problem.model.kernels
    run = new_run(problem, list(range(kernels.parameters)) if differentiate else [], kernels.states * differentiate)
    run.differentiate, run.pause_at = differentiate, 2**62
    run.most_steps = problem.solver.max_steps or (DEFAULT_STEPS if kernels.step else _STEPS_IN_A_FORECAST)
    run.course = Course(rows=2, piece_count=2, magnitudes=np.full(kernels.states, _SMALL_STATE))
    run.course.allocate({"times": 2, "pieces": 2 * (2 * kernels.inputs + 1), "row_inputs": kernels.inputs})
    return Stepper(
        run=run,
        linear_inputs=np.array(problem.model.equations.linear_inputs, np.int64),
        plain_steps=bool(kernels.step) and not kernels.actions and not differentiate,
        work_in_a_step=10 + kernels.rates.length * (1 if kernels.step else 4) * (1 + run.blocks),
    )


def select_experiment(stepper: Stepper, problem: Problem, experiment: int, t0: float) -> None:
    parameters = problem.parameters_in(experiment, problem.space.guess_values)
    stepper.run.context[: len(parameters)] = parameters
    stepper.run.course.schedule = problem.schedule_of(problem.record.series[experiment])
    stepper.run.course.t0 = t0


@inner
def set_inputs(stepper: Stepper, t_before: float, before: Floats, t_row: float, at_row: Floats) -> None:
    """The inputs from the row before up to this one. For the first row, give t0 and its own inputs as those before."""
    course, count = stepper.run.course, stepper.run.model.inputs
    first, second = course.pieces, offset(course.pieces, 2 * count + 1)
    for index in range(count):
        ramps = stepper.linear_inputs[index] and t_row > t_before
        first[index] = before[index]
        first[count + index] = (at_row[index] - before[index]) / (t_row - t_before) if ramps else 0.0
        second[index] = course.row_inputs[index] = at_row[index]
    first[2 * count], second[2 * count] = t_before, t_row


@inner
def set_parameters(stepper: Stepper, parameters: Floats) -> None:
    """The model's free parameters, in the user's units, for the calls that follow."""
    run, model = stepper.run, stepper.run.model
    for index in range(model.parameters):
        run.context[index] = parameters[index]
    call(model.prepare.values, run.t, run.y, run.context, offset(run.context, model.prepared_at))


@inner
def _load_inputs(run: Run, t: float) -> None:
    run.piece = 0
    load_piece(run)
    if next_piece_time(run) <= t:
        load_piece(run)


@inner
def _evaluate(run: Run, compiled: Map, t: float, x: Floats, values: Floats, derivatives: Floats) -> None:
    written, states = run.scratch, run.model.states
    call(compiled.derivatives if run.differentiate else compiled.values, t, x, run.context, written)
    for row in range(compiled.size):
        values[row] = written[row]
    if not run.differentiate:
        return
    width = states + run.model.parameters
    for index in range(compiled.size * width):
        derivatives[index] = 0.0
    for row in range(compiled.size):
        for item in range(compiled.row_starts[row], compiled.row_starts[row + 1]):
            derivatives[row * width + compiled.columns[item]] = written[compiled.size + item]
    for item in range(compiled.parameter_entries):
        cell = compiled.parameter_rows[item] * width + states + compiled.parameter_columns[item]
        derivatives[cell] = written[compiled.parameter_start + item]


@inner
def initial_states(stepper: Stepper, x: Floats, derivatives: Floats) -> None:
    """The states at t0, before any event there. The first forecast must then be `opening`."""
    run = stepper.run
    _load_inputs(run, run.course.t0)
    _evaluate(run, run.model.initial, run.course.t0, run.y, x, derivatives)


@inner
def state_noise(stepper: Stepper, sds: Floats, derivatives: Floats) -> None:
    """Each state's `process_sd`, then each state's `initial_sd`, with 0 where the model states none."""
    run = stepper.run
    _evaluate(run, run.model.state_noise, run.t, run.y, sds, derivatives)


@inner
def observe(stepper: Stepper, x: Floats, outputs: Floats, derivatives: Floats) -> None:
    """The model's outputs, then its sds that are expressions, at the row given to `set_inputs`."""
    run, model = stepper.run, stepper.run.model
    for index in range(model.inputs):
        run.context[model.row_inputs_at + index] = run.course.row_inputs[index]
    _evaluate(run, model.outputs, run.course.pieces[4 * model.inputs + 1], x, outputs, derivatives)
    stepper.work += 10 + model.outputs.length


@inner
def forecast(stepper: Stepper, start: float, end: float, opening: bool, x: Floats, derivatives: Floats) -> bool:
    """Move `x` on, within the stretch given to `set_inputs`. False, with `x` undefined, if the model fails.

    An `opening` forecast starts at t0 and applies the events there too. In a discrete model both times lie on steps,
    computed as t0 + n * step.
    """
    run, model = stepper.run, stepper.run.model
    if model.states == 0:
        return True
    _load_inputs(run, start)
    if stepper.plain_steps:
        return _take_plain_steps(stepper, start, end, x)
    _seed(run, x)
    run.t = run.t_stop = run.course.times[0] = start
    run.t_end = run.course.times[1] = end
    run.h = end - start
    run.span = FEWEST_STEPS_WITH_TIME * run.h if end > start else 1.0
    run.row, run.steps, run.quick_roots, run.t_last_root = 2, 0, 0, -math.inf
    if model.wanted.size or model.conditions.size:
        settle_modes(run)
        call(model.conditions.values, start, run.y, run.context, run.held)
    after = start if opening else start + max(0.5 * model.step, EPSILON * abs(start), 1e-300)
    finished = start_schedule(run, after) and call_loop(run.simulate, run, True) == Status.FINISHED.value
    stepper.work += run.steps * stepper.work_in_a_step
    width = model.states + model.parameters
    for state in range(model.states):
        x[state] = run.y[state]
        for column in range(width if run.differentiate else 0):
            number = column + model.parameters if column < model.states else column - model.states
            derivatives[state * width + column] = run.y[run.first_block + place(model.states, state, number)]
    return finished


@inner
def _seed(run: Run, x: Floats) -> None:
    """The parameters have the first lanes. Each state's own lane follows, and starts as a unit vector."""
    states, parameters = run.model.states, run.model.parameters
    for index in range(run.first_block, run.size):
        run.y[index] = 0.0
    for state in range(states):
        run.y[state] = x[state]
    for number in range(parameters + states if run.blocks else 0):
        size = abs(run.context[number] if number < parameters else x[number - parameters])
        run.lane_scales[number] = size if size else 1.0
        if number >= parameters:
            run.y[run.first_block + place(states, number - parameters, number)] = 1.0
    if not run.model.step:
        set_tolerances(run)


@inner
def _take_plain_steps(stepper: Stepper, start: float, end: float, x: Floats) -> bool:
    """A discrete model without events, which is the inner loop of most filters."""
    run, model, t0 = stepper.run, stepper.run.model, stepper.run.course.t0
    first, last = math.floor((start - t0) / model.step + 0.5), math.floor((end - t0) / model.step + 0.5)
    if last - first > run.most_steps:
        return False
    new, zero = run.trial, 0.0
    for number in range(first, last):
        call(model.rates.values, t0 + number * model.step, x, run.context, new)
        for state in range(model.states):
            x[state] = new[state]
    for state in range(model.states):
        zero += 0.0 * x[state]
    stepper.work += (last - first) * stepper.work_in_a_step
    return zero == 0.0
