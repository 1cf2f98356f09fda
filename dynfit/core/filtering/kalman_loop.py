"""The square-root Kalman filter, row by row. No covariance is ever formed.

A forecast triangularises the root of (parameters, f(belief)) beside the roots of the noise. An update triangularises

    | slopes of the outputs   noise sds |        | S  0  |
    | L                       0         |   to   | G  L+ |,

so that the standard innovations are u = inverse(S) (y - prediction), and the mean moves by G u.
"""

import math

from dynfit.core.filtering import journal as cells
from dynfit.core.filtering.journal import history_due, keep_row, learn_shared_sd, normal_cost, note_row, shared_sd
from dynfit.core.filtering.nodes import begin_gap, needs_pace, next_node, pace_at
from dynfit.core.filtering.roots import dot, fill, transfer, triangularise
from dynfit.core.filtering.source import LOGARITHMIC, SHARED, enter_row, noise_sd, reading
from dynfit.core.filtering.transform import (
    FORECAST,
    INITIAL,
    OBSERVE,
    OPENING,
    Kalman,
    evaluate,
    place_centre,
    transform,
    use_parameters,
)
from dynfit.core.native.jit import entry, inner
from dynfit.core.native.memory import LANES, offset
from dynfit.core.solve.stepper import state_noise

_WORK_BETWEEN_PAUSES = 10_000_000
_HALVINGS = 8


@entry
def run_kalman(k: Kalman) -> bool:
    """Take the source's rows. False if it paused and must be called again."""
    source, journal, nodes, stepper = k.source, k.journal, k.nodes, k.stepper
    while source.row < source.rows and not journal.totals[cells.FAILED]:
        if stepper.work > _WORK_BETWEEN_PAUSES:
            return False
        if not k.moving:
            sound = _begin_row(k)
        elif not nodes.last:
            sound = _pass_node(k)
        else:
            sound = _update(k)
            if sound:
                _end_row(k)
        if not sound:
            journal.totals[cells.FAILED], journal.totals[cells.TIME] = 1.0, source.end
    return True


@inner
def _begin_row(k: Kalman) -> bool:
    source, states, noisy = k.source, k.size - k.carried, False
    enter_row(source, k.stepper)
    place_centre(k)
    use_parameters(k, k.centre)
    state_noise(k.stepper, k.state_sds, k.derivatives)
    for state in range(states):
        if k.extra_sds[state]:
            k.state_sds[state] = math.hypot(k.state_sds[state], k.extra_sds[state])
        noisy |= k.state_sds[state] != 0.0
    for index in range(k.carried):
        noisy |= k.drifts[index] != 0.0
    begin_gap(k.nodes, source.start, source.end, noisy)
    k.moving, k.t_from, k.t_to = True, source.start, source.start
    if not source.opening or source.row or not states:
        return True
    fill(offset(k.mean, k.carried), 0.0, states)
    fill(offset(k.root, k.carried * k.size), 0.0, states * k.size)
    return _move(k, INITIAL, 1.0) and _move(k, OPENING, 0.0)


@inner
def _pass_node(k: Kalman) -> bool:
    nodes, pace = k.nodes, 0.0
    if needs_pace(nodes, k.stepper):
        place_centre(k)
        use_parameters(k, k.centre)
        pace = pace_at(nodes, k.forecaster, offset(k.centre, k.carried), k.state_sds, k.derivatives)
    k.t_from = nodes.time
    next_node(nodes, k.stepper, pace)
    k.t_to = nodes.time
    return _move(k, FORECAST, math.sqrt(nodes.weight))


@inner
def _whole_lanes(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@inner
def _move(k: Kalman, task: int, noise: float) -> bool:
    """Replace the states by their image, and add `noise` times the task's sds."""
    size, carried, states, columns = k.size, k.carried, k.size - k.carried, k.columns
    if states and not transform(k, task):
        return False
    length = _whole_lanes(columns + size if noise else columns)
    sds = offset(k.state_sds, states if task == INITIAL else 0)
    fill(k.stack, 0.0, size * length)
    for index in range(size):
        row = offset(k.stack, index * length)
        if index < carried:
            transfer(offset(k.root, index * size), row, index + 1)
        else:
            transfer(offset(k.slopes, (index - carried) * columns), row, columns)
        if noise and (index >= carried or task == FORECAST):
            row[columns + index] = noise * (k.drifts[index] if index < carried else sds[index - carried])
    triangularise(k.stack, size, length, k.joint)
    k.stepper.work += 100 + size * size * length // 4
    if not _finite_root(k, size):
        return False
    transfer(k.image, offset(k.mean, carried), states)
    transfer(k.joint, k.root, size * size)
    return True


@inner
def _finite_root(k: Kalman, size: int) -> bool:
    trace = 0.0
    for index in range(size):
        trace += k.joint[index * size + index]
    return trace < math.inf


@inner
def _update(k: Kalman) -> bool:
    source, journal, size, count = k.source, k.journal, k.size, 0
    for output in range(source.outputs):
        journal.errors[output] = reading(source, output)
        if not math.isnan(journal.errors[output]):
            k.seen[count], count = output, count + 1
    if count == 0:
        return True
    if not transform(k, OBSERVE):
        return False
    length, whole = _whole_lanes(k.columns + count), count + size
    fill(k.stack, 0.0, whole * length)
    _stack_outputs(k, count, length)
    for index in range(size):
        transfer(offset(k.root, index * size), offset(k.stack, (count + index) * length), index + 1)
    triangularise(k.stack, whole, length, k.joint)
    k.stepper.work += 200 + whole * whole * length // 4
    if not (_finite_root(k, whole) and _score(k, count) and _correct(k, count)):
        return False
    for index in range(size):
        transfer(offset(k.joint, (count + index) * whole + count), offset(k.root, index * size), size)
    return True


@inner
def _stack_outputs(k: Kalman, count: int, length: int) -> None:
    source, journal = k.source, k.journal
    for place in range(count):
        output, row = k.seen[place], offset(k.stack, place * length)
        transfer(offset(k.slopes, output * k.columns), row, k.columns)
        journal.errors[output] -= k.image[output]
        journal.sds[output] = dot(row, row, length)
        if source.origins[output] == SHARED and not k.given_sd:
            learn_shared_sd(journal, journal.errors[output], journal.sds[output], abs(k.image[output]))
    shared = k.given_sd if k.given_sd else shared_sd(journal)
    for place in range(count):
        output = k.seen[place]
        sd = k.stack[place * length + k.columns + place] = noise_sd(source, output, k.image, shared)
        journal.sds[output] = math.sqrt(journal.sds[output] + sd * sd)


@inner
def _score(k: Kalman, count: int) -> bool:
    """Write the standard innovations to the journal, and in the order seen to `below`."""
    journal, whole, cost = k.journal, count + k.size, 0.0
    for place in range(count):
        output, row = k.seen[place], offset(k.joint, place * whole)
        error, scale = journal.errors[output], row[place]
        for earlier in range(place):
            error -= row[earlier] * k.below[earlier]
        # A value that is predicted exactly, with no noise at all, says nothing.
        score = k.below[place] = journal.scores[output] = error / scale if error else 0.0
        journal.scales[output] = scale = scale if scale else 1.0
        cost += normal_cost(score, scale)
        if k.source.kinds[output] == LOGARITHMIC:
            cost += reading(k.source, output)
        if k.listing:
            k.scores[2 * k.listed], k.scores[2 * k.listed + 1] = score, scale
            k.listed += 1
    journal.totals[cells.COST] += cost
    return abs(cost) < math.inf


@inner
def _correct(k: Kalman, count: int) -> bool:
    """Move the mean. A move to where the outputs cannot be computed, such as below zero for a logarithm, is halved."""
    size, whole, share = k.size, count + k.size, 1.0
    transfer(k.mean, k.point, size)
    for _ in range(_HALVINGS):
        for index in range(size):
            change = 0.0
            for place in range(count):
                change += k.joint[(count + index) * whole + place] * k.below[place]
            k.mean[index] = k.point[index] + share * change
        place_centre(k)
        if k.carried:
            use_parameters(k, k.centre)
        if evaluate(k, OBSERVE, k.centre, k.above):
            return True
        share /= 2
    transfer(k.point, k.mean, size)
    return False


@inner
def _end_row(k: Kalman) -> None:
    journal, size = k.journal, k.size
    if note_row(journal, k.source.end):
        transfer(k.mean, k.sound, k.carried)
    if history_due(journal):
        line = keep_row(journal)
        for index in range(size):
            variance = 0.0
            for column in range(index + 1):
                variance += k.root[index * size + column] ** 2
            line[index], line[size + index] = k.mean[index], math.sqrt(variance)
    k.moving = False
    k.source.row += 1
    k.stepper.work += 100
