"""Least squares row by row, on the sensitivities W = dx/dp of one running simulation.

Each value y, with the prediction m and its gradient J at the estimate p, adds the equation J q = y - m + J p. The
equations are kept as triangular factors of [J, right side]: one for values with a stated sd, and one for those that
share an unknown sd, so that the two can be weighed again whenever that sd's estimate changes. Nothing is inverted,
so the start can be truly diffuse. After a step d the states move by W d, which is exact for a linear model.
"""

import math

from dynfit.core.filtering import journal as cells
from dynfit.core.filtering.forecaster import Forecaster, move_on
from dynfit.core.filtering.journal import Journal, history_due, keep_row, normal_cost, note_row
from dynfit.core.filtering.roots import fill, transfer
from dynfit.core.filtering.source import LOGARITHMIC, SHARED, Source, enter_row, noise_sd, on_step, reading
from dynfit.core.native.jit import entry, inner
from dynfit.core.native.memory import offset
from dynfit.core.native.struct import Floats, Ints, Struct
from dynfit.core.solve.stepper import initial_states, observe, set_parameters

# The factors, in order. The last two forget twice as fast, and give the estimate's variance.
STATED_ROWS, SHARED_ROWS, STATED_SQUARED, SHARED_SQUARED = range(4)
# The cells of `sums`: the rows seen, the weight of the values that share an sd, and that sd.
ROWS, WEIGHT, SD = range(3)

_WORK_BETWEEN_PAUSES = 10_000_000
_STEPS_BETWEEN_PAUSES = 10_000
# Without a stated forgetting, a row's weight grows as this power of its number.
_FADING = 2.0
_LONGEST_STEP = 0.1
_DIFFUSE = 1e-9


class Regression(Struct):
    forecaster: Forecaster
    source: Source
    journal: Journal
    # A linear problem starts diffuse, and takes full steps whatever the bounds.
    linear: int
    # Or 0, to fade.
    forgetting: float

    size: int
    estimate: Floats
    sound: Floats
    slots: Ints
    logged: Ints
    lower: Floats
    upper: Floats
    sizes: Floats
    prior_means: Floats
    prior_weights: Floats
    factors: Floats
    sums: Floats
    states: Floats
    sensitivities: Floats

    moving: int
    t: float
    # The factor of all that is known, with the damping that keeps the next step finite.
    combined: Floats
    parameters: Floats
    outputs: Floats
    derivatives: Floats
    chained: Floats
    line: Floats
    spare: Floats


@entry
def run_regression(r: Regression) -> bool:
    """Take the source's rows. False if it paused and must be called again."""
    source, journal, stepper = r.source, r.journal, r.forecaster.stepper
    while source.row < source.rows and not journal.totals[cells.FAILED]:
        if stepper.work > _WORK_BETWEEN_PAUSES:
            return False
        if not r.moving:
            sound = _begin_row(r)
        elif r.t < source.end:
            step = stepper.run.model.step
            stop = on_step(r.t + _STEPS_BETWEEN_PAUSES * step, stepper.run.course.t0, step) if step else source.end
            sound = _forecast(r, min(stop, source.end), False)
        else:
            sound = _update(r)
        if not sound:
            journal.totals[cells.FAILED], journal.totals[cells.TIME] = 1.0, source.end
    return True


@inner
def _begin_row(r: Regression) -> bool:
    stepper, source = r.forecaster.stepper, r.source
    model = stepper.run.model
    enter_row(source, stepper)
    for index in range(model.parameters):
        slot = r.slots[index]
        r.parameters[index] = math.exp(r.estimate[slot]) if r.logged[slot] else r.estimate[slot]
    set_parameters(stepper, r.parameters)
    r.moving, r.t = True, source.start if model.states else source.end
    if not source.opening or source.row:
        return True
    fill(r.sensitivities, 0.0, model.states * r.size)
    initial_states(stepper, r.states, r.derivatives)
    _chain(r, model.states)
    transfer(r.chained, r.sensitivities, model.states * r.size)
    return _forecast(r, r.t, True)


@inner
def _forecast(r: Regression, end: float, opening: bool) -> bool:
    states = r.forecaster.stepper.run.model.states
    sound = move_on(r.forecaster, r.t, end, opening, r.states, r.derivatives)
    _chain(r, states)
    transfer(r.chained, r.sensitivities, states * r.size)
    r.t = end
    return sound


@inner
def _chain(r: Regression, count: int) -> None:
    """From derivatives by states and parameters to those by the coordinates."""
    model, size = r.forecaster.stepper.run.model, r.size
    fill(r.chained, 0.0, count * size)
    for index in range(count):
        given, out = offset(r.derivatives, index * (model.states + model.parameters)), offset(r.chained, index * size)
        for state in range(model.states):
            for slot in range(size if given[state] else 0):
                out[slot] += given[state] * r.sensitivities[state * size + slot]
        for parameter in range(model.parameters):
            slot = r.slots[parameter]
            out[slot] += given[model.states + parameter] * (r.parameters[parameter] if r.logged[slot] else 1.0)
    r.forecaster.stepper.work += count * size * (1 + model.states)


@inner
def _absorb(factor: Floats, line: Floats, width: int) -> None:
    """Rotate one more equation into an upper triangular factor. The line is lost."""
    for pivot in range(width):
        if line[pivot] == 0.0:
            continue
        row = offset(factor, pivot * width)
        norm = math.sqrt(row[pivot] ** 2 + line[pivot] ** 2)
        cosine, sine = (row[pivot] / norm, line[pivot] / norm) if norm else (1.0, 0.0)
        for column in range(pivot, width):
            row[column], line[column] = (
                cosine * row[column] + sine * line[column],
                cosine * line[column] - sine * row[column],
            )


@inner
def _combine(r: Regression) -> None:
    size, width = r.size, r.size + 1
    transfer(r.factors, r.combined, width * width)
    for row in range(size if r.sums[SD] else 0):
        for column in range(width):
            r.line[column] = r.factors[(SHARED_ROWS * width + row) * width + column] / r.sums[SD]
        _absorb(r.combined, r.line, width)
    for slot in range(size):
        prior = r.prior_weights[slot]
        damping = (_DIFFUSE if r.linear else 1.0) / r.sizes[slot]
        if r.linear:
            # Rounding must not look like information, however precise the data are.
            for row in range(slot + 1):
                damping = max(damping, _DIFFUSE * abs(r.combined[row * width + slot]))
        weight = math.sqrt(prior**2 + damping**2)
        fill(r.line, 0.0, width)
        r.line[slot] = weight
        r.line[size] = (prior**2 * r.prior_means[slot] + damping**2 * r.estimate[slot]) / weight
        _absorb(r.combined, r.line, width)
    r.forecaster.stepper.work += 200 + width**3


@inner
def _variance(r: Regression, gradient: Floats) -> float:
    """Of a quantity with this gradient."""
    width, variance = r.size + 1, 0.0
    for slot in range(r.size):
        rest = gradient[slot]
        for earlier in range(slot):
            rest -= r.combined[earlier * width + slot] * r.spare[earlier]
        r.spare[slot] = rest / r.combined[slot * width + slot]
        variance += r.spare[slot] ** 2
    return variance


@inner
def _update(r: Regression) -> bool:
    source, journal, width = r.source, r.journal, r.size + 1
    observe(r.forecaster.stepper, r.states, r.outputs, r.derivatives)
    _chain(r, source.outputs)
    seen = False
    for output in range(source.outputs):
        journal.errors[output] = reading(source, output)
        seen |= not math.isnan(journal.errors[output])
    if seen:
        r.sums[ROWS] += 1
        kept = r.forgetting if r.forgetting else r.sums[ROWS] / (r.sums[ROWS] + _FADING)
        r.sums[WEIGHT] *= kept
        shrink, half = math.sqrt(kept), 2 * width * width
        for cell in range(half if kept < 1.0 else 0):
            r.factors[cell] *= shrink
            r.factors[half + cell] *= kept
        for output in range(source.outputs):
            if not math.isnan(journal.errors[output]) and not _add_value(r, output):
                return False
        _combine(r)
        if not _step(r):
            return False
    _end_row(r)
    return True


@inner
def _add_value(r: Regression, output: int) -> bool:
    source, journal, size, width = r.source, r.journal, r.size, r.size + 1
    gradient, predicted, cost = offset(r.chained, output * size), r.outputs[output], 0.0
    if source.kinds[output] == LOGARITHMIC:
        for slot in range(size):
            gradient[slot] /= predicted
        predicted, cost = math.log(predicted), journal.errors[output]
    error = right = journal.errors[output] = journal.errors[output] - predicted
    for slot in range(size):
        right += gradient[slot] * r.estimate[slot]
    if not abs(right) < 1e150:
        return False
    shared, variance = source.origins[output] == SHARED, _variance(r, gradient) if r.sums[ROWS] > 1 else math.inf
    sd = noise_sd(source, output, r.outputs, r.sums[SD])
    # Until the parameters and the noise are roughly known, an innovation has no scale to be judged by.
    settled = sd > 0.0 and variance < 1e6 * sd * sd and (not shared or r.sums[WEIGHT] > size + 5)
    journal.sds[output] = math.sqrt(variance + sd * sd) if settled else math.nan
    journal.scores[output] = error / journal.sds[output] if settled else 0.0
    journal.totals[cells.COST] += cost + normal_cost(journal.scores[output], journal.sds[output]) if settled else 0.0
    for group in range(shared, 2 if r.forgetting == 1.0 else 4, 2):
        for slot in range(width):
            r.line[slot] = (gradient[slot] if slot < size else right) / (1.0 if shared else sd)
        _absorb(offset(r.factors, group * width * width), r.line, width)
    if shared:
        r.sums[WEIGHT] += 1
        _learn_sd(r, abs(error), abs(predicted))
    return True


@inner
def _learn_sd(r: Regression, error: float, size: float) -> None:
    """From the residual of the shared values' own best fit, once they outnumber the parameters."""
    width = r.size + 1
    residual, spare = r.factors[(SHARED_ROWS + 1) * width * width - 1], r.sums[WEIGHT] - r.size
    sd = residual / math.sqrt(spare) if spare > 2.0 else max(r.sums[SD] * math.sqrt(0.9), error)
    r.sums[SD] = max(sd, 1e-13 * size, 1e-100)


@inner
def _step(r: Regression) -> bool:
    """A parameter that would leave its bounds stops there, and those solved after it allow for that."""
    size, width, target, share = r.size, r.size + 1, r.line, 1.0
    for slot in range(size - 1, -1, -1):
        row = offset(r.combined, slot * width)
        rest = row[size]
        for later in range(slot + 1, size):
            rest -= row[later] * target[later]
        target[slot] = rest / row[slot]
        if not abs(target[slot]) < math.inf:
            return False
        if not r.linear:
            target[slot] = min(max(target[slot], r.lower[slot]), r.upper[slot])
            reach = _LONGEST_STEP * (1.0 if r.logged[slot] else max(r.sizes[slot], abs(r.estimate[slot])))
            share = min(share, reach / abs(target[slot] - r.estimate[slot]))
    for slot in range(size):
        change = share * (target[slot] - r.estimate[slot])
        r.estimate[slot] += change
        for state in range(r.forecaster.stepper.run.model.states):
            r.states[state] += r.sensitivities[state * size + slot] * change
    return True


@inner
def _end_row(r: Regression) -> None:
    journal, size = r.journal, r.size
    if note_row(journal, r.source.end):
        transfer(r.estimate, r.sound, size)
    if history_due(journal):
        line = keep_row(journal)
        for index in range(journal.size):
            fill(r.line, 0.0, size)
            r.line[min(index, size)] = 1.0
            gradient = r.line if index < size else offset(r.sensitivities, (index - size) * size)
            line[index] = r.estimate[index] if index < size else r.states[index - size]
            line[journal.size + index] = math.sqrt(_variance(r, gradient))
    r.moving = False
    r.source.row += 1
