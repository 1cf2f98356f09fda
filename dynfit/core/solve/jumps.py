"""What happens at a stop: switches change mode, inputs move to their next piece, and events apply their actions.

When the time T of a jump depends on the parameters, so does how long each side of it lasts. The sensitivities S are
then carried across as Z = S + f dT/dp, the derivative of the state at the moving time:

    Z = S + f(before) dT/dp;    an action a(x, t) makes Z = a_x Z + a_p + a_t dT/dp;    S = Z - f(after) dT/dp.

For a timed event dT/dp comes from its schedule. For a switch with level g, dT/dp = -(g_x S + g_p) / (g_t + g_x f).
`run.time_shifts` holds dT/dp: one row of blocks for each switch, and a last for the jump being made.
"""

import math

from dynfit.core.native.jit import inner
from dynfit.core.native.memory import LANES, call, load, offset, store
from dynfit.core.native.struct import Floats
from dynfit.core.solve.run import EPSILON, Run, Status
from dynfit.core.solve.sensitivity import apply_map, chain, copy, place
from dynfit.core.solve.switches import differs

_MOST_CASCADES = 100


@inner
def _current_shift(run: Run) -> Floats:
    shift: Floats = offset(run.time_shifts, run.blocks * LANES * run.model.wanted.size)
    return shift


@inner
def _add_shift(run: Run, rates: Floats, sign: float) -> None:
    """Add sign * rates * dT/dp to the sensitivities."""
    states, shift = run.model.states, _current_shift(run)
    for number in range(LANES * run.blocks):
        if shift[number] != 0.0:
            for state in range(states):
                run.y[run.first_block + place(states, state, number)] += sign * rates[state] * shift[number]


@inner
def _move_with_time(run: Run, sign: float) -> None:
    if run.blocks and run.model.step == 0.0:
        call(run.model.rates.values, run.t, run.y, run.context, run.scratch)
        _add_shift(run, run.scratch, sign)


@inner
def _act(run: Run, number: int) -> None:
    action = run.model.actions[number]
    apply_map(run, action, run.t, run.y, run.trial)
    copy(run.trial, run.y, run.size)
    _add_shift(run, offset(run.scratch, action.time_start), 1.0)
    run.steps, run.last_action = run.steps + 1, number


@inner
def settle_modes(run: Run) -> None:
    """Give each switch its wanted mode, except those whose own crossing is still to come. Switches can be nested."""
    model, wanted = run.model, run.scratch
    modes = offset(run.context, model.modes_at)
    for _ in range(model.wanted.size):
        call(model.wanted.values, run.t, run.y, run.context, wanted)
        changed = False
        for switch in range(model.wanted.size):
            if not run.crossing[switch] and differs(modes[switch], wanted[switch]):
                modes[switch], changed = wanted[switch], True
        if not changed:
            return


@inner
def _follow_through(run: Run) -> bool:
    """Settle the modes and apply each event whose condition has become true. False if that never ends."""
    model, now = run.model, run.scratch
    for _ in range(_MOST_CASCADES + model.conditions.size):
        settle_modes(run)
        call(model.conditions.values, run.t, run.y, run.context, now)
        fired = -1
        for condition in range(model.conditions.size):
            if now[condition] == 0.0:
                run.held[condition] = 0.0
            elif fired < 0 and run.held[condition] == 0.0 and run.course.schedule.watched[condition]:
                fired = condition
        if fired < 0:
            return True
        run.held[fired] = 1.0
        _act(run, model.condition_actions[fired])
    return False


@inner
def _find_crossings(run: Run) -> bool:
    """Mark the switches that have reached their level, and work out dT/dp for each."""
    model, written = run.model, run.scratch
    levels, crossed = model.levels, False
    call(model.wanted.values, run.t, run.y, run.context, written)
    for switch in range(levels.size):
        run.crossing[switch] = differs(run.context[model.modes_at + switch], written[switch])
        crossed = crossed or run.crossing[switch] != 0
    if crossed and run.blocks:
        rates = run.spare
        call(model.rates.values, run.t, run.y, run.context, rates)
        call(levels.derivatives, run.t, run.y, run.context, written)
        chain(run, levels, written, run.y, run.time_shifts)
        for switch in range(levels.size):
            speed = written[levels.time_start + switch]
            for entry in range(levels.row_starts[switch], levels.row_starts[switch + 1]):
                speed += written[levels.size + entry] * rates[levels.columns[entry]]
            for block in range(run.blocks):
                index = LANES * (block * levels.size + switch)
                store(run.time_shifts, index, load(run.time_shifts, index) * (-1.0 / speed if speed else 0.0))
    return crossed


@inner
def load_piece(run: Run) -> None:
    width = 2 * run.model.inputs + 1
    for index in range(width):
        run.context[run.model.pieces_at + index] = run.course.pieces[run.piece * width + index]
    run.piece += 1


@inner
def next_piece_time(run: Run) -> float:
    if run.piece >= run.course.piece_count:
        return math.inf
    return float(run.course.pieces[(run.piece + 1) * (2 * run.model.inputs + 1) - 1])


@inner
def _cell(run: Run, index: int) -> float:
    schedule = run.course.schedule
    return float(schedule.numbers[index] if schedule.rows[index] < 0 else run.event_times[schedule.rows[index]])


@inner
def _due_time(run: Run, timing: int) -> float:
    """When the timing's next repeat falls. Rounding must not put it on the wrong side of a row, t0 or `until`."""
    course, step = run.course, run.model.step
    at, every, repeats = _cell(run, 3 * timing), _cell(run, 3 * timing + 1), run.repeats[timing]
    due = float(at + repeats * every)
    slack = 8 * EPSILON * max(abs(at), abs(due))
    if repeats > 0 and (every == 0.0 or due > _cell(run, 3 * timing + 2) + slack):
        return math.inf
    if step:
        return course.t0 + math.floor((due - course.t0) / step + 0.5) * step
    if abs(due - course.t0) <= slack:
        return course.t0
    low, high = 0, course.rows
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if course.times[middle] < due - slack else (low, middle)
    return float(course.times[low]) if low < course.rows and course.times[low] <= due + slack else due


@inner
def start_schedule(run: Run, after: float) -> bool:
    """Find each timing's first repeat from the time `after` on. False if a time or a period makes no sense."""
    schedule = run.course.schedule
    call(run.model.event_times.derivatives, run.t, run.y, run.context, run.event_times)
    run.next_due = math.inf
    for timing in range(schedule.timings):
        at, every = _cell(run, 3 * timing), _cell(run, 3 * timing + 1)
        if not abs(at) + abs(every) < math.inf or (schedule.rows[3 * timing + 1] >= 0 and every <= 0.0):
            return False
        run.repeats[timing] = max(0.0, (after - at) // every - 1.0) if every else 0.0
        run.due[timing] = _due_time(run, timing)
        for _ in range(3):
            if run.due[timing] < after:
                run.repeats[timing] += 1.0
                run.due[timing] = _due_time(run, timing)
        run.next_due = min(run.next_due, run.due[timing])
    return True


@inner
def _shift_of_timing(run: Run, timing: int) -> None:
    times, rows, shift = run.model.event_times, run.course.schedule.rows, _current_shift(run)
    for number in range(LANES * run.blocks):
        shift[number] = 0.0
    if timing < 0 or run.blocks == 0 or run.model.step:
        return
    for entry in range(times.parameter_entries):
        number, row = run.lane_of[times.parameter_columns[entry]], times.parameter_rows[entry]
        share = (row == rows[3 * timing]) + run.repeats[timing] * (row == rows[3 * timing + 1])
        if number >= 0 and share:
            shift[number] += share * run.event_times[times.parameter_start + entry]


@inner
def _jump(run: Run, action: int) -> bool:
    _move_with_time(run, 1.0)
    if action >= 0:
        _act(run, action)
    ended = _follow_through(run)
    _move_with_time(run, -1.0)
    return ended


@inner
def cross_stop(run: Run) -> Status:
    """Make every jump that falls at `run.t`."""
    model, schedule, shift = run.model, run.course.schedule, _current_shift(run)
    switches, ended = model.wanted.size, True
    if switches and _find_crossings(run):
        for switch in range(switches):
            if run.crossing[switch]:
                run.crossing[switch] = 0
                for block in range(run.blocks):
                    store(shift, LANES * block, load(run.time_shifts, LANES * (block * switches + switch)))
                ended &= _jump(run, -1)
    while next_piece_time(run) <= run.t:
        load_piece(run)
    if switches or model.conditions.size:
        _shift_of_timing(run, -1)
        ended &= _follow_through(run)
    if run.next_due <= run.t:
        run.next_due = math.inf
        for timing in range(schedule.timings):
            while run.due[timing] <= run.t:
                if run.steps > run.most_steps:
                    return Status.TOO_MANY_STEPS
                _shift_of_timing(run, timing)
                ended &= _jump(run, schedule.actions[timing])
                run.repeats[timing] += 1.0
                run.due[timing] = _due_time(run, timing)
                if run.steps >= run.pause_at:
                    run.next_due = run.t
                    return Status.PAUSED
            run.next_due = min(run.next_due, run.due[timing])
    return Status.RUNNING if ended else Status.CHATTERS
