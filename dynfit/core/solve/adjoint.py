"""The gradient of a weighted sum of outputs by one backward sweep, whatever the number of parameters.

With the adjoint a, the sweep solves  -a' = (df/dx)'a  and  -q' = (df/dp)'a  from the last row to the first. A row adds
its weights through the outputs' derivatives, and a map (an event, a discrete step, the initial values) multiplies by
its transposed derivatives. q ends as the gradient. No jump may move with the parameters.

The forward simulation leaves a log. Each entry holds a header, the changing part of the context, and the states: one
set before a map, or six samples of an integration step, which fix its interpolant exactly.
"""

import math

import numpy as np

from dynfit.core.model.machine_code import Map
from dynfit.core.native.jit import entry, inner
from dynfit.core.native.memory import call, call_loop, offset
from dynfit.core.native.struct import Floats, Struct
from dynfit.core.solve.explicit import COUPLING, ERROR, NODES
from dynfit.core.solve.march import begin
from dynfit.core.solve.run import EPSILON, Run, Status
from dynfit.core.solve.sparse_lu import factorise, solve_transposed
from dynfit.core.solve.switches import interpolate

SAMPLES, HEADER, STAGES = 6, 4, 7
_KIND, _START, _END, _ROWS_SEEN = range(HEADER)
# An event's kind is the number of its action.
_INITIAL, _DISCRETE, _EXPLICIT, _STIFF = -1, -2, -3, -4
_SAMPLE_AT = 0.5 - 0.5 * np.cos(np.pi * np.arange(SAMPLES) / (SAMPLES - 1))

# Where the forward step was explicit, the same pair serves. Else the L-stable SDIRK 4(3) of Hairer and Wanner, IV.6.
_COUPLINGS, _NODES, _ERRORS = np.zeros((2, STAGES, STAGES)), np.zeros((2, STAGES)), np.zeros((2, STAGES))
_COUPLINGS[0, :, :-1], _NODES[0], _ERRORS[0] = COUPLING, NODES, ERROR
_COUPLINGS[1, :5, :5] = [
    [1 / 4, 0, 0, 0, 0],
    [1 / 2, 1 / 4, 0, 0, 0],
    [17 / 50, -1 / 25, 1 / 4, 0, 0],
    [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
]
_NODES[1] = _COUPLINGS[1].sum(axis=1)
_ERRORS[1, :5] = _COUPLINGS[1, 4, :5] - [59 / 48, -17 / 96, 225 / 32, -85 / 12, 0]


class Sweep(Struct):
    """`adjoint` holds a, then q. `sizes` holds the size of each state, then of each parameter, to weigh errors by."""

    run: Run
    log: Floats
    stride: int
    capacity: int
    entries: int

    weights: Floats
    sizes: Floats
    adjoint: Floats
    largest: float
    tolerance: float
    first_entry: int
    entry: int
    t: float
    h: float
    stages: Floats
    point: Floats
    x: Floats


@inner
def _states_of(sweep: Sweep, logged: Floats) -> Floats:
    states: Floats = offset(logged, HEADER + sweep.run.model.prepared_at - sweep.run.model.pieces_at)
    return states


@inner
def _close_entry(sweep: Sweep, kind: int, start: float) -> None:
    run, logged = sweep.run, offset(sweep.log, sweep.entries * sweep.stride)
    logged[_KIND], logged[_START], logged[_END], logged[_ROWS_SEEN] = kind, start, run.t, run.row
    for index in range(run.model.prepared_at - run.model.pieces_at):
        logged[HEADER + index] = run.context[run.model.pieces_at + index]
    sweep.entries += 1


@entry
def simulate_and_log(sweep: Sweep, resume: bool) -> int:
    """`simulate`, one action or step at a time. It also pauses when the log is full."""
    run, status = sweep.run, Status.PAUSED.value
    count, pause_at = run.model.states, run.pause_at
    if not resume:
        if begin(run) != Status.RUNNING:
            return Status.BAD_SCHEDULE.value
        sweep.entries = sweep.first_entry
        _close_entry(sweep, _INITIAL, run.t)
    while status == Status.PAUSED.value and run.steps < pause_at and sweep.entries < sweep.capacity:
        t, states = run.t, _states_of(sweep, offset(sweep.log, sweep.entries * sweep.stride))
        for state in range(count):
            states[state] = run.y[state]
        run.pause_at, run.last_action = run.steps + 1, -1
        status = call_loop(run.simulate, run, True)
        if run.last_action >= 0 or (run.t > t and run.model.step):
            _close_entry(sweep, _DISCRETE if run.last_action < 0 else run.last_action, t)
        elif run.t > t and count:
            for sample in range(SAMPLES):
                interpolate(run, t + _SAMPLE_AT[sample] * (run.t - t), run.trial, run.first_block)
                for state in range(count):
                    states[sample * count + state] = run.trial[state]
            _close_entry(sweep, _STIFF if run.stiff else _EXPLICIT, t)
    return status


@inner
def _pull_back(sweep: Sweep, compiled: Map, weights: Floats, out: Floats) -> None:
    """Add the map's transposed derivatives, which are in the scratch, times the weights."""
    written, count = sweep.run.scratch, sweep.run.model.states
    starts, columns = compiled.row_starts, compiled.columns
    for row in range(compiled.size):
        # An output that is not observed has no weight, and need not be finite.
        for item in range(starts[row], starts[row + 1] if weights[row] else 0):
            out[columns[item]] += written[compiled.size + item] * weights[row]
    for item in range(compiled.parameter_entries):
        weight = weights[compiled.parameter_rows[item]]
        if weight:
            out[count + compiled.parameter_columns[item]] += written[compiled.parameter_start + item] * weight


@inner
def _take_row(sweep: Sweep) -> None:
    run, model = sweep.run, sweep.run.model
    run.row -= 1
    row = run.first_row + run.row
    for index in range(model.inputs):
        run.context[model.row_inputs_at + index] = run.course.row_inputs[run.row * model.inputs + index]
    x = offset(run.states, row * model.states)
    call(model.outputs.derivatives, run.course.times[run.row], x, run.context, run.scratch)
    _pull_back(sweep, model.outputs, offset(sweep.weights, row * model.outputs.size), sweep.adjoint)


@inner
def _through_map(sweep: Sweep, logged: Floats) -> None:
    run, model, kind = sweep.run, sweep.run.model, int(logged[_KIND])
    compiled = model.initial if kind == _INITIAL else model.rates if kind == _DISCRETE else model.actions[kind]
    call(compiled.derivatives, logged[_START], _states_of(sweep, logged), run.context, run.scratch)
    for state in range(model.states):
        sweep.point[state], sweep.adjoint[state] = sweep.adjoint[state], 0.0
    _pull_back(sweep, compiled, sweep.point, sweep.adjoint)


@inner
def _differentiate_at(sweep: Sweep, logged: Floats, t: float) -> None:
    run, states = sweep.run, _states_of(sweep, logged)
    count, share = run.model.states, (t - logged[_START]) / (logged[_END] - logged[_START])
    for state in range(count):
        sweep.x[state] = 0.0
    for sample in range(SAMPLES):
        weight = 1.0
        for other in range(SAMPLES):
            weight *= 1.0 if other == sample else (share - _SAMPLE_AT[other]) / (_SAMPLE_AT[sample] - _SAMPLE_AT[other])
        for state in range(count):
            sweep.x[state] += weight * states[sample * count + state]
    call(run.model.rates.derivatives, t, sweep.x, run.context, run.scratch)


@inner
def _try_step_back(sweep: Sweep, logged: Floats, until: float) -> None:
    """Both tableaux end on their last stage, so `point` is left holding the new adjoint."""
    run, model, point, stages = sweep.run, sweep.run.model, sweep.point, sweep.stages
    size, stiff = model.states + model.parameters, int(logged[_KIND] == _STIFF)
    cut_short = sweep.t - 1.01 * sweep.h <= until
    h, count = sweep.t - until if cut_short else sweep.h, 5 if stiff else STAGES
    for stage in range(count):
        slope, implicit = offset(stages, stage * size), h * _COUPLINGS[stiff, stage, stage]
        for index in range(size):
            point[index], slope[index] = sweep.adjoint[index], 0.0
            for earlier in range(stage):
                point[index] += h * _COUPLINGS[stiff, stage, earlier] * stages[earlier * size + index]
        _differentiate_at(sweep, logged, sweep.t - _NODES[stiff, stage] * h)
        if stiff:
            factorise(model.elimination, offset(run.scratch, model.states), implicit, run.factors, run.spare)
            solve_transposed(model.elimination, run.factors, point)
        _pull_back(sweep, model.rates, point, slope)
        for index in range(model.states, size):
            point[index] += implicit * slope[index]
    worst, largest = 0.0, sweep.largest
    for index in range(size):
        estimate = 0.0
        for stage in range(count):
            estimate += _ERRORS[stiff, stage] * stages[stage * size + index]
        worst += (h * estimate * sweep.sizes[index]) ** 2
        largest = max(largest, abs(point[index]) * sweep.sizes[index])
    error = math.sqrt(worst) / (sweep.tolerance * largest + 1e-300) if worst < math.inf else math.inf
    proposed = h * min(10.0, max(0.1, 0.9 * error ** (-0.25 if stiff else -0.2)))
    sweep.h = max(sweep.h, proposed) if cut_short and proposed > h else proposed
    if error <= 1.0:
        sweep.t, sweep.largest = until if cut_short else sweep.t - h, largest
        for index in range(size):
            sweep.adjoint[index] = point[index]


@entry
def sweep_back(sweep: Sweep, resume: bool) -> int:
    """From `sweep.entry` down to `sweep.first_entry`, for the course and parameters that the run holds."""
    run, model, times = sweep.run, sweep.run.model, sweep.run.course.times
    if not resume:
        call(model.prepare.values, run.t, run.y, run.context, offset(run.context, model.prepared_at))
        run.row, run.steps, sweep.largest = run.course.rows, 0, 0.0
        sweep.t, sweep.h = times[run.row - 1], math.inf
    while sweep.entry >= sweep.first_entry:
        if run.steps >= run.pause_at or run.steps > run.most_steps:
            return (Status.PAUSED if run.steps <= run.most_steps else Status.TOO_MANY_STEPS).value
        run.steps += 1
        logged = offset(sweep.log, sweep.entry * sweep.stride)
        for index in range(model.prepared_at - model.pieces_at):
            run.context[model.pieces_at + index] = logged[HEADER + index]
        while run.row > logged[_ROWS_SEEN]:
            _take_row(sweep)
        if logged[_KIND] > _EXPLICIT:
            _through_map(sweep, logged)
            sweep.entry -= 1
            continue
        # Rows at the step's very start wait for the entry before, which may be an event at that time.
        until = max(logged[_START], times[run.row - 1]) if run.row else logged[_START]
        if sweep.t > until:
            _try_step_back(sweep, logged, until)
            if sweep.h < EPSILON * abs(sweep.t) and sweep.t > until:
                return Status.STEP_TOO_SMALL.value
        elif until > logged[_START]:
            _take_row(sweep)
        else:
            sweep.entry -= 1
    return Status.FINISHED.value
