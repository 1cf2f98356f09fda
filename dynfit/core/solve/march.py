"""The simulation loop: from stop to stop, by whichever method suits, observing the rows on the way."""

import math

from dynfit.core.native.jit import entry, inner
from dynfit.core.native.memory import LANES, call, larger_size, load, offset, store
from dynfit.core.native.struct import Floats
from dynfit.core.solve.explicit import CURRENT_RATES, restart_explicit, try_explicit_step
from dynfit.core.solve.jumps import cross_stop, load_piece, next_piece_time, settle_modes, start_schedule
from dynfit.core.solve.run import EPSILON, Run, Status
from dynfit.core.solve.sensitivity import all_finite, apply_map, chain, copy, place
from dynfit.core.solve.stiff import start_stiff, try_stiff_step
from dynfit.core.solve.switches import FINEST, first_root, interpolate, next_time_switch

# The stiff method starts at order 1, so it pays only where the explicit one would need many more steps.
_STIFF_SIGNS = 12
_STEPS_WORTH_SWITCHING = 100
# Rates that depend on time can hide a smooth bump from a long step.
FEWEST_STEPS_WITH_TIME = 50
_MOST_QUICK_ROOTS = 200
# What finding a root costs, as a charge on the budget of steps.
_STEPS_IN_A_ROOT = 20


@entry
def simulate(run: Run, resume: int) -> int:
    """Simulate `run.course` with the parameters in the context, until it ends, fails or reaches `run.pause_at`."""
    status = Status.RUNNING if resume else begin(run)
    return (advance(run) if status == Status.RUNNING else status).value


@inner
def begin(run: Run) -> Status:
    model, course = run.model, run.course
    run.t = run.t_stop = course.t0
    run.t_end = course.times[course.rows - 1]
    run.span = run.t_end - course.t0 if run.t_end > course.t0 else 1.0
    run.row = run.piece = run.steps = run.stiff_steps = run.quick_roots = 0
    run.h, run.t_last_root = 0.0, -math.inf
    call(model.prepare.values, run.t, run.y, run.context, offset(run.context, model.prepared_at))
    while next_piece_time(run) <= run.t:
        load_piece(run)
    apply_map(run, model.initial, run.t, run.trial, run.y)
    set_tolerances(run)
    # The modes are set for the instant before t0, so that a switch at t0 itself is crossed like any other.
    run.t -= max(FINEST * run.span, EPSILON * abs(run.t))
    settle_modes(run)
    call(model.conditions.values, run.t, run.y, run.context, run.held)
    run.t = course.t0
    return Status.RUNNING if start_schedule(run, run.t) else Status.BAD_SCHEDULE


@inner
def set_tolerances(run: Run) -> None:
    states = run.model.states
    for state in range(states):
        run.peaks[state] = math.inf if run.y[state] else 0.0
        magnitude = abs(run.y[state]) if run.y[state] else run.course.magnitudes[state]
        tolerance = run.tolerances[state] = run.atol if run.atol else max(run.atol_share * magnitude, 1e-150)
        for number in range(LANES * run.blocks):
            run.tolerances[run.first_block + place(states, state, number)] = tolerance / run.lane_scales[number]


@entry
def adopt_peaks(run: Run) -> bool:
    """Take each state's peak as its magnitude where the two are far apart. True if one had been overrated."""
    magnitudes, overrated = run.course.magnitudes, False
    for state in range(run.model.states):
        peak = run.peaks[state]
        if 0.0 < peak < math.inf and not 0.01 * magnitudes[state] < peak < 100.0 * magnitudes[state]:
            overrated |= peak < magnitudes[state]
            magnitudes[state] = peak
    return overrated


@inner
def advance(run: Run) -> Status:
    """Go on to `run.t_end`, and through the jumps there."""
    while run.steps < run.pause_at:
        if run.steps > run.most_steps:
            return Status.TOO_MANY_STEPS
        run.steps += 1
        status = _pass_stop(run) if run.t >= run.t_stop else _integrate(run)
        if status != Status.RUNNING:
            return status
    return Status.PAUSED


@inner
def _pass_stop(run: Run) -> Status:
    model, course = run.model, run.course
    status = cross_stop(run)
    if status != Status.RUNNING:
        return status
    if not all_finite(run.y, run.size):
        return Status.NOT_FINITE
    while run.row < course.rows and course.times[run.row] <= run.t:
        _observe(run, run.y)
    if run.t >= run.t_end:
        return Status.FINISHED
    if model.states == 0:
        run.t = run.t_stop = course.times[run.row]
    elif model.step:
        apply_map(run, model.rates, run.t, run.y, run.trial)
        copy(run.trial, run.y, run.size)
        run.t = run.t_stop = course.t0 + (math.floor((run.t - course.t0) / model.step + 0.5) + 1) * model.step
    else:
        return _leave_stop(run)
    return Status.RUNNING


@inner
def _leave_stop(run: Run) -> Status:
    run.t_stop = min(run.t_end, run.next_due, next_piece_time(run))
    if run.model.time_bounds.size:
        run.t_stop = next_time_switch(run, run.t_stop)
    restart_explicit(run)
    rates = offset(run.stages, CURRENT_RATES * run.size)
    if run.h == 0.0:
        run.h = 1e-3 * run.span
        for state in range(run.model.states):
            if run.y[state] and rates[state]:
                run.h = min(run.h, max(1e-9 * run.span, 0.02 * abs(run.y[state] / rates[state])))
    run.h = max(run.h, 64 * EPSILON * abs(run.t))
    return Status.RUNNING if all_finite(rates, run.size) else Status.NOT_FINITE


@inner
def _integrate(run: Run) -> Status:
    t, course = run.t, run.course
    shortest = max(8 * EPSILON * abs(t), FINEST * run.span)
    if run.model.uses_time:
        run.h = min(run.h, run.span / FEWEST_STEPS_WITH_TIME)
    if run.h < shortest:
        if run.stiff:
            return Status.STEP_TOO_SMALL
        run.h = 16 * shortest
        start_stiff(run)
    elif not run.stiff and run.stiff_signs >= _STIFF_SIGNS and run.t_stop - t > _STEPS_WORTH_SWITCHING * run.h:
        start_stiff(run)
    if run.stiff:
        try_stiff_step(run)
    else:
        try_explicit_step(run)
    if run.t == t:
        return Status.RUNNING

    root = first_root(run) if run.model.state_switches else math.inf
    while run.row < course.rows and course.times[run.row] < min(run.t, root):
        interpolate(run, course.times[run.row], run.trial, run.size)
        _observe(run, run.trial)
    for index in range(0, run.first_block, LANES):
        store(run.peaks, index, larger_size(load(run.peaks, index), load(run.y, index)))
    return _stop_at_root(run, root) if root <= run.t else Status.RUNNING


@inner
def _stop_at_root(run: Run, root: float) -> Status:
    interpolate(run, root, run.trial, run.size)
    copy(run.trial, run.y, run.size)
    run.t = run.t_stop = root
    run.steps += _STEPS_IN_A_ROOT
    # Set off slowly, since a long step could cross back over the same level unseen.
    run.h = max(1e-4 * run.h, min(run.h, 1e-9 * run.span))
    run.quick_roots = run.quick_roots + 1 if root - run.t_last_root < 1e-7 * run.span else 0
    run.t_last_root = root
    return Status.CHATTERS if run.quick_roots > _MOST_QUICK_ROOTS else Status.RUNNING


@inner
def _observe(run: Run, y: Floats) -> None:
    """Write the next row's outputs, given the states and sensitivities at its time."""
    model, row, written = run.model, run.row, run.scratch
    outputs, parameters, target = model.outputs, model.parameters, run.first_row + row
    for index in range(model.inputs):
        run.context[model.row_inputs_at + index] = run.course.row_inputs[row * model.inputs + index]
    call(outputs.derivatives if run.differentiate else outputs.values, run.course.times[row], y, run.context, written)
    for index in range(outputs.size):
        run.outputs[target * outputs.size + index] = written[index]
    for state in range(model.states if run.keep_states else 0):
        run.states[target * model.states + state] = y[state]
    run.row += 1
    if not run.differentiate:
        return
    derivatives, lanes = offset(run.output_derivatives, target * outputs.size * parameters), run.output_lanes
    chain(run, outputs, written, y, lanes)
    for parameter in range(parameters):
        number = run.lane_of[parameter]
        for index in range(outputs.size):
            derivatives[index * parameters + parameter] = (
                0.0 if number < 0 else lanes[place(outputs.size, index, number)]
            )
    for item in range(outputs.parameter_entries):
        parameter = outputs.parameter_columns[item]
        if run.lane_of[parameter] < 0:
            derivatives[outputs.parameter_rows[item] * parameters + parameter] = written[outputs.parameter_start + item]
